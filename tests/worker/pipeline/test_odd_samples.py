"""An odd sample is kept and flagged."""

import numpy as np
import pytest

from gapless_common.samples import NO_EVENT, Flag
from tests.worker.rig import SECOND, T0, Rig

EPICS_EPOCH = 631_152_000 * SECOND


@pytest.fixture
def rig():
    rig = Rig()
    rig.hold("x")
    return rig


@pytest.mark.parametrize("time", [EPICS_EPOCH, 0, -5, T0 + 86_400 * SECOND, 2**63 - 1])
def test_an_absurd_time_is_stored_under_the_arrival_and_kept(rig, time):
    rig.send("x", 1.5, time)
    [sample] = rig.stored("x")
    assert (sample.value, sample.time, sample.other_time, sample.flags) == (1.5, T0, time, Flag.RETIMED)


def test_a_time_beyond_64_bits_costs_nothing(rig):
    rig.send("x", 1, 10**30)
    assert [(sample.value, sample.time) for sample in rig.stored("x")] == [(1, T0)]


def test_a_frozen_clock_loses_no_change_and_keeps_the_order(rig):
    for value in (0, 1, 0, 1):
        rig.send("x", value, T0 - SECOND)
    stored = rig.stored("x")
    assert [sample.value for sample in stored] == [0, 1, 0, 1]
    assert [sample.flags for sample in stored] == [0, *[Flag.RETIMED] * 3]
    assert [sample.time for sample in stored] == sorted({sample.time for sample in stored})


def test_a_clock_that_steps_back_is_flagged_once_and_keeps_the_order(rig):
    for value, second in enumerate([-3, -2, -50, -49]):
        rig.send("x", value, T0 + second * SECOND)
    stored = rig.stored("x")
    assert [sample.flags for sample in stored] == [0, 0, Flag.OUT_OF_ORDER | Flag.RETIMED, Flag.RETIMED]
    assert [sample.value for sample in sorted(stored, key=lambda sample: sample.time)] == [0, 1, 2, 3]


def test_a_changed_type_is_flagged_across_batches(rig):
    for value in (1.0, "one", "two", np.arange(2, dtype="i4"), np.arange(3, dtype="i4"), np.arange(3.0)):
        rig.wait(1)
        rig.send("x", value)
    changed = [bool(sample.flags & Flag.TYPE_CHANGED) for sample in rig.stored("x")]
    assert changed == [False, True, False, True, False, True]


@pytest.mark.parametrize("time", [T0 - SECOND, EPICS_EPOCH])
def test_the_value_that_a_reconnection_repeats_is_not_a_new_sample(rig, time):
    for _ in range(2):
        rig.send("x", "same", time, flags=Flag.INITIAL)
        rig.wait(5)
    assert rig.values("x") == ["same"]


def test_an_initial_sample_notes_when_it_arrived(rig):
    rig.send("x", 1, T0 - 1000 * SECOND, flags=Flag.INITIAL)
    assert [(sample.time, sample.other_time) for sample in rig.stored("x")] == [(T0 - 1000 * SECOND, T0)]


@pytest.mark.parametrize("time", [None, T0])
def test_two_equal_messages_are_two_samples(time):
    rig = Rig()
    rig.hold("topic", protocol="mqtt")
    rig.send("topic", 7, time)
    rig.send("topic", 7, time)
    assert len({sample.time for sample in rig.stored("topic")}) == 2


def test_a_value_that_cannot_be_stored_is_kept_as_text(rig):
    rig.send("x", 1 + 2j)
    assert [(sample.value, sample.flags) for sample in rig.stored("x")] == [("(1+2j)", Flag.UNPARSED)]


def test_the_event_number_comes_from_the_low_bits_of_the_nanoseconds():
    rig = Rig()
    rig.hold("x", eventNumber={"nanosecondBits": 17})
    rig.send("x", 1, T0 + (5 << 17) + 1234)
    assert [sample.event for sample in rig.stored("x")] == [1234]


def test_the_user_tag_is_the_event_number_only_where_the_subscription_says_so():
    rig = Rig()
    rig.hold("tagged", protocol="pva", eventNumber={"userTag": True})
    rig.hold("plain")
    for name in ("tagged", "plain"):
        rig.send(name, 1, event=77)
    assert [rig.stored(name)[0].event for name in ("tagged", "plain")] == [77, NO_EVENT]
