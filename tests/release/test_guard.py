"""The parts of the release test fail when they should."""

import math

import pytest

from tests.release.comparison import differences
from tests.release.releases import Release

ANSWER = {"value": [1.0, math.nan, -0.0], "gaps": [{"cause": "stopped"}], "holders": ["a"]}


def test_an_answer_may_gain_fields_and_have_other_holders():
    grown = ANSWER | {"gaps": [{"cause": "stopped", "new": 1}], "new": 2, "holders": ["b", "c"]}
    assert differences({"read": ANSWER}, {"read": grown, "new read": 1}) == []


@pytest.mark.parametrize(
    "change",
    [
        {"value": [1.0, math.nan]},
        {"value": [1.0, 0.0, -0.0]},
        {"value": [1.0, math.nan, 0.0]},
        {"value": [1, math.nan, -0.0]},
        {"value": None},
        {"gaps": [{}]},
        {"gaps": [{"cause": "stopped"}] * 2},
        {"holders": "a"},
    ],
)
def test_anything_lost_or_changed_is_a_difference(change):
    assert len(differences({"read": ANSWER}, {"read": ANSWER | change})) == 1


def test_an_answer_that_changes_with_time_must_keep_its_form():
    assert differences({"~status": {"epoch": 1, "pid": None}}, {"~status": {"epoch": 2, "pid": 7}}) == []
    assert differences({"~status": {"epoch": 1}}, {"~status": {}}) == ["~status: .epoch is gone"]
    assert differences({"~status": {}}, {}) == ["~status was not answered"]


def test_only_a_statistic_may_differ_in_its_last_digits():
    old, near, far = (
        {"std": [std], "csv": [f"1,{std}"], "count": [3]} for std in (0.48304589153964794, 0.4830458915396479, 0.4831)
    )
    assert differences({"bins": old}, {"bins": near}) == []
    assert len(differences({"bins": old}, {"bins": far | {"count": [4]}})) == 3
    assert len(differences({"data": old}, {"data": near})) == 2


def test_a_clone_without_the_commit_is_told_what_to_do():
    with pytest.raises(RuntimeError, match=r"release 1234567 .* does not have that commit.*git fetch --unshallow"):
        Release("1234567" + "0" * 33).install()
