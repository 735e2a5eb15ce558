"""The judge of the untidy channels passes what is right, and catches each kind of wrong."""

import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.chaos.journal import Journal, Published, read_journal
from tests.chaos.judging.judge import Evidence, Gap, Stored, Tolerance, judge, outside

TOLERANCE = Tolerance(late=1.0, edge=0.25)
GAP, FAULT = Gap(15, 35, "source disconnected"), (15, 35)


def published(*values):
    """At 10 s, 20 s, and so on."""
    return [Published(value, 10.0 * n, 10.0 * n, 10.0 * n + 0.01) for n, value in enumerate(values, 1)]


def stored(*values):
    """At the same times, with None where nothing was stored."""
    return [Stored(10.0 * n, value) for n, value in enumerate(values, 1) if value is not None]


def problems(samples, updates=(1, 2, 3, 4), **details):
    updates = updates if isinstance(updates, list) else published(*updates)
    return [problem.what for problem in judge(Evidence(5, 50, updates, samples, **details), TOLERANCE).problems]


def test_a_faithful_record_passes():
    assert not problems(stored(1, 2, 3, 4), readings=[(25, 2), (30.5, 2), (29.9, 3), (math.inf, 4)])
    assert not problems(stored(0, 1, 0, 1), (0, 1, 0, 1))
    assert not problems(stored(1, 2.75, "3 °C"), (1, 2.75, "3 °C"))


def test_a_loss_within_a_gap_passes_and_is_counted():
    evidence = Evidence(5, 50, published(1, 2, 3, 4), stored(1, None, 3, 4), [GAP], faults=[FAULT])
    finding = judge(evidence, TOLERANCE)
    assert (finding.problems, finding.published, finding.lost, finding.gap_seconds) == ([], 4, 1, {GAP.cause: 20})


@pytest.mark.parametrize(
    ("samples", "complaint"),
    [
        (stored(1, None, None, 4), "lost, and in no gap: 2 and 1 more"),
        (stored(1, 2, 3), "lost, and in no gap: 4"),
        ([], "lost, and in no gap: 1 and 3 more"),
        (sorted([*stored(1, 2, 3, 4), Stored(25, 2, True)]), "2 is stored twice"),
        (sorted([*stored(1, 2, 3, 4), Stored(25, 0)]), "0 is stored, and was never published"),
        (stored(1, "2", 3, 4), "'2' is stored, and was never published"),
        (sorted([*stored(1, None, 3, 4), Stored(30.5, 2, True)]), "is stored out of order"),
        (sorted([*stored(1, None, 3, 4), Stored(11, 2, True)]), "2 is stored 9.00 s before it was published"),
        (sorted([*stored(1, None, 3, 4), Stored(24, 2, True)]), "2.99 s are covered and read 1"),
        (sorted([*stored(1, None, 3, 4), Stored(20.5, 2)]), "2 is not stored under its stamp, and is not flagged"),
        ([*stored(1, 2, 3), Stored(640, 4)], "8.99 s are covered and read 3"),
    ],
)
def test_a_wrong_record_is_caught(samples, complaint):
    assert complaint in "\n".join(problems(samples))


def test_a_value_that_comes_back_is_not_taken_for_its_earlier_self():
    assert problems(stored(0, None, None, 1), (0, 1, 0, 1))[0] == "lost, and in no gap: 1 and 1 more, over 10.00 s"
    assert not problems(stored(0, None, None, 1), (0, 1, 0, 1), gaps=[GAP], faults=[FAULT])


def test_a_change_within_a_gap_must_be_read_after_it():
    gap = {"gaps": [GAP], "faults": [FAULT]}
    assert problems(stored(1, None, None, 4), **gap) == ["4.75 s are covered and read 1, which is wrong"]
    assert not problems(sorted([*stored(1, None, None, 4), Stored(35.1, 3, True)]), **gap)


def test_only_within_a_gap_may_a_retimed_update_be_stored_early():
    gap = {"gaps": [GAP], "faults": [FAULT]}
    assert not problems(sorted([*stored(1, 2, None, 4), Stored(21, 3, True)]), **gap)
    assert "3 is stored 9.00 s before" in "".join(problems(sorted([*stored(1, 2, None, 4), Stored(21, 3)]), **gap))
    assert "4 is stored 9.00 s before" in "".join(problems([*stored(1, 2, 3), Stored(31, 4, True)], **gap))


@pytest.mark.parametrize(
    ("repeat", "stamped", "allowed"),
    [
        (Stored(21, 2, redelivered=True), False, True),
        (Stored(21, 2, redelivered=True), True, False),
        (Stored(21, 2), False, False),
        (Stored(41, 4, redelivered=True), False, False),
    ],
)
def test_a_repeat_is_allowed_only_if_it_is_flagged_has_no_time_and_lies_in_a_gap(repeat, stamped, allowed):
    updates = [update if stamped else update._replace(stamp=None) for update in published(1, 2, 3, 4)]
    assert (not problems(sorted([*stored(1, 2, 3, 4), repeat]), updates, gaps=[GAP], faults=[FAULT])) == allowed


def test_a_gap_must_reach_to_what_was_lost():
    assert not problems(stored(1, None, 3, 4), gaps=[GAP._replace(start=20.2)], faults=[FAULT])
    assert problems(stored(1, None, 3, 4), gaps=[GAP._replace(start=20.5)], faults=[FAULT]) == [
        "lost, and in no gap: 2"
    ]


def test_a_wrong_answer_for_an_instant_is_caught():
    assert problems(stored(1, 2, 3, 4), readings=[(25, 3), (32, 2), (math.inf, 3)]) == [
        "`values` gives 3, and 2 was in force",
        "`values` gives 2, and 3 was in force",
        "`values` gives 3, and 4 was in force",
    ]


def test_declaring_a_gap_is_no_excuse_without_a_fault():
    assert problems(stored(1, None, 3, 4), gaps=[GAP]) == [
        "no fault explains 20.00 s of a gap, `source disconnected`",
        "lost, and no fault explains it: 2",
    ]


@pytest.mark.parametrize(
    ("gap", "unexplained"), [((20, 35), 0), ((16, 35), 4), ((30, math.inf), 15), ((22, 28), 6), ((8, 8.5), 0)]
)
def test_a_gap_may_go_back_from_its_fault_but_not_far(gap, unexplained):
    found = problems(stored(1, 2, 3, 4), gaps=[Gap(*gap, "unverified")], faults=[(30, 35)])
    assert found == ([f"no fault explains {unexplained:.2f} s of a gap, `unverified`"] if unexplained else [])


def test_an_update_is_not_late_while_its_server_is_stopped():
    samples = sorted([*stored(1, None, 3, 4), Stored(26.1, 2, True)])
    assert not problems(samples, stalls=[(20.02, 26)])
    assert problems(samples, stalls=[(23, 26)])


def test_an_update_that_a_server_died_in_may_be_stored_or_not(tmp_path):
    journal = Journal(tmp_path / "journal")
    with suppress(OSError), journal.publishing("a", 4, None):
        raise OSError
    with journal.publishing("a", 5, None):
        pass
    journal.close()
    interrupted, whole = read_journal(tmp_path / "journal")["a"]
    assert interrupted.done is None and whole.done >= whole.began
    updates = [*published(1, 2, 3), interrupted._replace(began=40)]
    assert not problems(stored(1, 2, 3), updates) and not problems(stored(1, 2, 3, 4), updates)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 6)), max_size=5))
def test_the_time_outside_intervals_is_as_counted_by_the_second(lengths):
    intervals = [(first, first + length) for first, length in lengths]
    free = [n for n in range(5, 15) if not any(first <= n < last for first, last in intervals)]
    assert [n for part in outside(5, 15, intervals) for n in range(*part)] == free
