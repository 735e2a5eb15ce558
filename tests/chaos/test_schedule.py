from random import Random

import pytest

from tests.chaos.faults import FAULTS, LONG_OUTAGE
from tests.chaos.schedule import plan
from tests.chaos.signals import PROTOCOLS
from tests.chaos.source_faults import SOURCE_FAULTS


def names(rounds):
    return [name for round_ in rounds for name in round_.names]


@pytest.mark.parametrize("seed", range(10))
def test_a_short_run_has_each_fault_once_but_for_the_long_outage(seed):
    rounds = plan(25, Random(seed), PROTOCOLS)
    assert len(rounds) == 25
    assert sorted(names(rounds)) == sorted(fault.name for fault in FAULTS + SOURCE_FAULTS if fault is not LONG_OUTAGE)


@pytest.mark.parametrize("seed", range(10))
def test_no_channel_moves_while_a_subscription_is_silent(seed):
    rounds = plan(200, Random(seed), PROTOCOLS)
    assert len(names(rounds)) == 200
    silent = [round_ for round_ in rounds if any(fault.silent for fault in round_.source_faults)]
    assert silent and not any(round_.fault and round_.fault.moves_channels for round_ in silent)


def test_one_kind_of_fault_runs_by_itself():
    assert names(plan(3, Random(1), ["tango"], ["stall"])) == ["tango: stall"] * 3
