"""A quiet channel is covered only while reads agree with what its subscription delivered."""

import math

import numpy as np
import pytest

from gapless_common.samples import Flag
from gapless_worker.source import Update
from tests.worker.rig import T0, Rig


def quiet(value=1.0, names=("x",), **fields):
    rig = Rig()
    rig.hold(*names, **fields)
    for name in names:
        rig.send(name, value, flags=Flag.INITIAL)
    return rig


def run(rig, seconds, present=None, **how):
    """The server answers each read at once, with this value or with what this function gives."""
    for _ in range(round(seconds * 4)):
        asked = len(rig.audits)
        rig.wait(0.25)
        for _, name, _ in rig.audits[asked:] if present is not None else ():
            value = present() if callable(present) else present
            update = value if isinstance(value, Update) else Update(value, T0)
            rig.sink.audited(rig.handles[name], update, **how)


def test_a_silent_subscription_is_a_gap_back_to_the_last_read_that_agreed():
    rig = quiet()
    run(rig, 40, 1.0)
    [(agreed, _, _)] = rig.audits
    run(rig, 30, 2.0)
    assert rig.marks("x") == [(0, "open"), (agreed, "subscription failed")]
    assert rig.values("x") == [1, 2]
    assert rig.stored("x")[1].time > T0 + 60 * 10**9
    assert (rig.added, rig.sink.auditor.failures) == (["x", "x"], 1)
    rig.sink.connected([rig.handles["x"]])
    rig.send("x", 2.0, T0, flags=Flag.INITIAL)
    assert (rig.values("x"), rig.marks("x")[-1]) == ([1, 2], (70, "open"))
    assert "audit" in rig.report("x").remarks


def test_an_answer_that_the_source_held_back_is_stored_when_it_was_read():
    rig, read_ns = quiet(), T0 + 33 * 10**9
    run(rig, 40, 2.0, read_ns=read_ns)
    assert (rig.values("x"), rig.stored("x")[1].time) == ([1, 2], read_ns)


def test_an_answer_that_was_held_up_shows_the_failure_and_is_not_stored_as_the_present_value():
    rig = quiet()
    while not rig.audits:
        run(rig, 0.25, 2.0)
    while len(rig.audits) < 2:
        run(rig, 0.25)
    rig.wait(6)
    rig.sink.audited(rig.handles["x"], Update(2.0, T0))
    rig.wait(0.25)
    assert (rig.marks("x")[-1][1], rig.values("x"), rig.added) == ("subscription failed", [1], ["x", "x"])


@pytest.mark.parametrize("late", [0, 1, 2.25])
def test_an_update_in_flight_is_no_failure(late):
    rig = quiet()
    while not rig.audits:
        run(rig, 0.25, 2.0)
    run(rig, late, 2.0)
    rig.send("x", 2.0)
    run(rig, 10, 2.0)
    assert (rig.marks("x"), rig.values("x")) == ([(0, "open")], [1, 2])


def test_a_server_that_samples_is_given_its_time():
    rig = quiet()
    run(rig, 40, 2.0, delay=10)
    rig.send("x", 2.0)
    run(rig, 10, 2.0, delay=10)
    assert rig.marks("x") == [(0, "open")]


@pytest.mark.parametrize(("delay", "failures"), [(0, 1), (1, 0)])
def test_a_change_that_came_and_went_was_missed_unless_the_server_samples(delay, failures):
    rig, answers = quiet(), iter([2.0, 1.0])
    run(rig, 40, lambda: next(answers), delay=delay)
    assert rig.sink.auditor.failures == failures


@pytest.mark.parametrize(
    ("delivered", "read", "deadband", "fails"),
    [
        (1.0, 1.5, 0.5, False),
        (1.0, 1.6, 0.5, True),
        (1.0, Update(1.0, T0, severity=2), 0.5, True),
        (1.0, "one", math.inf, False),
        (1.0, "one", 5, True),
        ("one", 1.0, 5, True),
        ("one", "one", 0, False),
        (1, 1.0, 0, False),
        (2**62, 2**62 + 1, 0, True),
        (math.nan, math.nan, 0, False),
        (math.inf, math.inf, 0, False),
        (1.0, math.nan, 5, True),
        (np.arange(3), np.arange(3), 0, False),
        (np.arange(3), np.arange(4), 0, True),
    ],
)
def test_only_an_unexplained_difference_is_a_failure(delivered, read, deadband, fails):
    rig = quiet(delivered)
    run(rig, 35, read, deadband=deadband)
    assert rig.audits
    assert rig.sink.auditor.failures == fails


def test_a_value_that_a_transform_left_out_is_no_failure():
    rig = quiet(transforms=[{"deadband": {"absolute": 5}}])
    rig.wait(1)
    rig.send("x", 2.0)
    run(rig, 40, 2.0)
    assert rig.audits
    assert (rig.values("x"), rig.marks("x")) == ([1], [(0, "open")])


def test_a_read_that_is_not_answered_is_asked_again_and_proves_nothing():
    rig = quiet()
    run(rig, 70)
    assert len(rig.audits) == 2
    run(rig, 30, 2.0)
    assert rig.marks("x")[-1] == (0, "subscription failed")


def test_a_busy_channel_and_one_that_has_opted_out_are_never_read():
    rig = quiet(audit={"enabled": False})
    rig.hold("busy", audit={"period": "5s"})
    for value in range(20):
        rig.send("busy", value)
        run(rig, 2)
    assert rig.audits == []


@pytest.mark.parametrize(("value", "each_second"), [(1.0, 10), (np.zeros(8192), 2)])
def test_each_server_is_read_at_its_own_limited_rate_and_no_channel_starves(value, each_second):
    names = [f"{server}{number}" for server in "ab" for number in range(10 * each_second)]
    rig = quiet(value, names, audit={"period": "1s", "maxRate": 10})
    for server in "ab":
        rig.sink.served_by([rig.handles[name] for name in names if name[0] == server], f"{server}:5064 node")
    run(rig, 12, value)
    assert {name for _, name, _ in rig.audits} == set(names)
    for server in "ab":
        times = [time for time, name, _ in rig.audits if name[0] == server]
        assert max(sum(start <= time < start + 1 for time in times) for start in times) <= each_second + 1


def test_the_value_that_an_audit_found_is_stored_under_the_time_of_its_read():
    rig = quiet(names=("x", "busy"))
    while not rig.sink.auditor.failures:
        rig.send("busy", 1.0)
        run(rig, 0.25, 2.0)
    read = max(at for at, name, _ in rig.audits if name == "x")
    assert rig.stored("x")[1].time == T0 + round(read * 10**9)
