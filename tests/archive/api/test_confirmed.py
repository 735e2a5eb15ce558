"""A setpoint that the source gives again, unchanged, when a gap ends."""

import pytest

from tests.archive.api.serving import at, iso

TIMES = [5, 15, 25, 35, 45, 55, 65]


@pytest.fixture(scope="module", autouse=True)
def channels(served):
    served.record("clock", TIMES, TIMES)
    gaps = [(10, 20, "stopped"), (30, 40, "spool full"), (50, 60, "worker lost")]
    served.record("setpoint", [0], [7.0], gaps, confirmed=(20, 60))


def test_alignment_carries_it_over_a_gap_only_if_asked(served):
    def aligned(**more):
        return served.json("/api/v1/align", reference="clock", channel="setpoint", **more)["setpoint.value"]

    assert aligned() == [7, None, None, None, None, None, None]
    assert aligned(confirmed=True) == [7, None, 7, None, None, None, 7]


def test_its_value_at_a_time_is_in_doubt_only_until_it_is_confirmed(served):
    doubts = [served.json("/api/v1/values", channel="setpoint", at=iso(time), gaps=True)["gap"][0] for time in TIMES]
    assert doubts == [None, "stopped", None, "spool full", "spool full", "worker lost", None]


def test_gaps_list_the_confirmed_ends(served):
    assert served.json("/api/v1/gaps", channel="setpoint", start=iso(25), to=iso(70))["confirmed_ns"] == [at(60)]


def test_the_appliances_bins_are_filled_with_it(served):
    [reply] = served.json("/retrieval/data/getData.json", pv="mean_10(setpoint)", start=iso(0), to=iso(69))
    assert [point["secs"] * 10**9 for point in reply["data"]] == [at(5), at(25), at(65)]
