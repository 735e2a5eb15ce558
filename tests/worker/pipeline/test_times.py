"""A source's time may be wrong."""

import time
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless_common.samples import Flag
from gapless_worker.recording.pauses import PauseWatch, Pulse
from gapless_worker.source import Update
from tests.support.waiting import wait_until
from tests.worker.rig import SECOND, T0, Rig


@pytest.fixture
def rig():
    rig = Rig()
    rig.hold("x")
    return rig


def tick(rig, offsets, name="x", **fields):
    """An update each second, from a clock that is off by each of these seconds in turn."""
    for offset in offsets:
        rig.send(name, rig.time_ns, rig.time_ns + round(offset * SECOND), **fields)
        rig.wait(1)


def errors(rig, name="x"):
    """For each of `tick`'s samples: how far it is stored from when it was sent, and whether it is flagged."""
    return [(round((s.time - s.value) / SECOND, 3), bool(s.flags & Flag.RETIMED)) for s in rig.stored(name)]


@pytest.mark.parametrize(("offset", "words"), [(600, "10 min ahead"), (-600, "10 min behind"), (7 * 3600, "7 h ahead")])
def test_a_clock_that_is_far_off_is_not_believed_until_it_is_corrected(rig, offset, words):
    tick(rig, [offset] * 3)
    assert words in rig.report("x").remarks["clock"]
    tick(rig, [-0.01] * 2)
    assert errors(rig) == [(0, True)] * 3 + [(-0.01, False)] * 2
    assert [sample.other_time - sample.value for sample in rig.stored("x")[:3]] == [offset * SECOND] * 3
    assert not rig.report("x").remarks


def test_a_clock_that_is_a_little_off_is_believed_and_shown(rig):
    tick(rig, [3] * 7)
    assert errors(rig) == [(3, False)] * 7
    assert rig.report("x").remarks == {"clock": "The source's clock is 3 s ahead of the worker's."}


def test_a_subscription_can_allow_a_clock_that_runs_on_atomic_time():
    rig = Rig()
    rig.hold("x", maxSkew="1m")
    tick(rig, [37] * 3)
    assert errors(rig) == [(37, False)] * 3


def test_a_malformed_time_does_not_put_the_next_one_out_of_order(rig):
    tick(rig, [0])
    tick(rig, [4.3], flags=Flag.RETIMED)
    tick(rig, [0])
    assert [sample.flags for sample in rig.stored("x")] == [0, Flag.RETIMED, 0]
    assert errors(rig)[1] == (0, True)


def test_what_waited_while_the_worker_stalled_keeps_its_times(rig):
    tick(rig, [0])
    rig.wait(300)
    for second in range(2, 300, 30):
        rig.send("x", T0 + second * SECOND, T0 + second * SECOND)
        rig.wait(0.25)
    assert set(errors(rig)) == {(0, False)}


@pytest.mark.parametrize("protocol", ["mqtt", "opcua"])
def test_a_backlog_keeps_its_times_around_a_repeated_one(protocol):
    rig = Rig()
    rig.hold("x", protocol=protocol)
    rig.sink.disconnected([rig.handles["x"]], "away")
    rig.sink.connected([rig.handles["x"]], resumed=True)
    for value, second in enumerate([-3600, -3599, -3599, -3598]):
        rig.send("x", value, T0 + second * SECOND)
        rig.wait(0.25)
    filed = [(round((sample.time - T0) / SECOND), sample.flags) for sample in rig.stored("x")]
    assert filed == [(-3600, 0), (-3599, 0), (-3599, Flag.RETIMED), (-3598, 0)]


def test_a_message_whose_time_is_refused_follows_those_that_were_sent_again():
    rig = Rig()
    rig.hold("x", protocol="mqtt")
    for batch in ([-12], [-9, -6, 597]):
        for second in batch:
            rig.send("x", second, T0 + second * SECOND, flags=Flag.REDELIVERED)
        rig.wait(0.25)
    times = [sample.time for sample in rig.stored("x")]
    assert times == [T0 - 12 * SECOND, T0 - 9 * SECOND, T0 - 6 * SECOND, T0 - 6 * SECOND + 1]


@pytest.mark.parametrize("apart", [False, True])
def test_messages_that_are_sent_again_keep_their_order_when_their_clock_is_corrected(apart):
    rig = Rig()
    rig.hold("x", protocol="mqtt")
    for second in (599, -0.2, -0.1):
        rig.send("x", second, T0 + round(second * SECOND), flags=Flag.REDELIVERED)
        if apart:
            rig.wait(0.01)
    rig.wait(0.25)
    assert [sample.time - T0 for sample in rig.stored("x")] == [0, 1, 2]


def test_a_message_that_is_sent_again_is_kept_though_it_equals_the_last_since_another_holder_may_have_a_change():
    rig = Rig()
    rig.hold("frozen", "good", protocol="mqtt")
    for value in (0, 1):
        rig.send("frozen", value, T0 - 100 * SECOND)
    rig.send("good", 1, T0)
    rig.wait(5)
    rig.send("frozen", 1, T0 - 100 * SECOND, flags=Flag.REDELIVERED)
    rig.send("good", 1, T0, flags=Flag.REDELIVERED)
    assert [(sample.value, sample.time) for sample in rig.stored("good")] == [(1, T0), (1, T0)]
    assert rig.values("frozen") == [0, 1, 1]
    assert rig.stored("frozen")[-1].time == T0 + 5 * SECOND


def test_a_value_that_changed_during_a_disconnection_follows_the_last_whatever_its_stamp(rig):
    tick(rig, [-600] * 2)
    rig.wait(100)
    tick(rig, [-650], flags=Flag.INITIAL)
    assert errors(rig) == [(0, True)] * 3


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("xy"),
            st.sampled_from([0, 0, 0.001, 1, 40]),
            st.sampled_from([0, 0, -0.5, 3, -20, 600, -600, -2e9, None]),
            st.sampled_from([0, 0, 0, Flag.INITIAL, Flag.RETIMED]),
        ),
        max_size=25,
    )
)
def test_each_changed_value_is_stored_after_the_one_before_and_keeps_its_stamp(updates):
    rig, sent = Rig(), {"x": [], "y": []}
    rig.hold("x", "y")
    for value, (name, pause, offset, flags) in enumerate(updates):
        if pause:
            rig.wait(pause)
        stamp = T0 if offset is None else rig.time_ns + round(offset * SECOND)
        rig.send(name, value, stamp, flags=flags)
        sent[name].append((value, stamp))
    for name in "xy":
        stored = rig.stored(name)
        assert [(s.value, s.other_time if s.flags & Flag.RETIMED else s.time) for s in stored] == sent[name]
        assert [s.time for s in stored] == sorted({s.time for s in stored})
        assert all(s.time <= rig.time_ns + 6 * SECOND for s in stored)


class Machine:
    """Two clocks and a kernel that can be stopped apart."""

    def __init__(self, rig):
        self.rig, self.set_by_ns, self.ran = rig, 0, 0
        clock = SimpleNamespace(now=lambda: (rig.time_ns - self.set_by_ns - T0) / SECOND, now_ns=lambda: rig.time_ns)
        rig.batcher.check_pause = PauseWatch(clock, SimpleNamespace(beats=lambda: self.ran)).check

    def set_clock(self, seconds):
        self.set_by_ns += seconds * SECOND
        self.rig.wait(seconds)


def test_a_stall_of_the_process_is_no_gap_but_a_pause_of_the_machine_is(rig):
    machine = Machine(rig)
    machine.ran += 19
    rig.wait(20)
    assert rig.marks("x") == [(0, "open")]
    rig.wait(20)
    assert rig.marks("x") == [(0, "open"), (19.75, "worker lagged"), (40, "open")]


@pytest.mark.parametrize(
    ("noticed", "heard", "closed"),
    [(0, None, 0.75), (0.5, None, 0.75), (0, 5, 0.75), (8, 11, 0.75), (0, 0.5, 0.25), (3, None, 13.75)],
)
def test_a_connection_that_is_found_lost_after_a_stall_was_lost_when_the_stall_began(rig, noticed, heard, closed):
    machine = Machine(rig)
    rig.wait(1)
    machine.ran += 10
    rig.time_ns += 10 * SECOND
    for cut in range(round(noticed * 4)):
        rig.wait(0.25 * bool(cut))
    rig.time_ns = T0 + round((11 + noticed) * SECOND)
    rig.sink.disconnected([rig.handles["x"]], "lost", heard and T0 + round(heard * SECOND))
    assert rig.marks("x") == [(0, "open"), (closed, "source disconnected")]


def test_a_stall_is_a_gap_only_for_updates_that_have_no_time_of_their_own():
    rig = Rig()
    rig.hold("stamped", "frozen", "timeless", "quiet")
    machine = Machine(rig)
    rig.send("frozen", 0, T0 - SECOND)
    rig.wait(1)
    machine.ran += 10
    rig.time_ns += 10 * SECOND
    for value in (1, 2):
        rig.send("stamped", value, T0 + (2 + value) * SECOND)
        rig.send("frozen", value, T0 - SECOND)
        rig.send("timeless", value, None)
        rig.wait(0.25)
    assert rig.marks("stamped") == rig.marks("quiet") == [(0, "open")]
    for name in ("frozen", "timeless"):
        marks = [(round(seconds, 2), cause) for seconds, cause in rig.marks(name)]
        # The gap grows for as long as such updates come in.
        assert marks == [
            (0, "open"),
            (0.75, "worker lagged"),
            (11.25, "open"),
            (11.25, "worker lagged"),
            (11.5, "open"),
        ]


def test_a_delay_is_a_gap_for_updates_without_a_time_and_for_their_new_wildcard_match():
    rig = Rig()
    rig.hold("stamped", "elsewhere", "a/#", protocol="mqtt")
    rig.wait(9)
    rig.sink.delayed([rig.handles["stamped"], rig.handles["a/#"]], T0 + SECOND)
    rig.send("stamped", 1, T0 + 2 * SECOND)
    rig.send("elsewhere", 1, None)
    rig.sink.deliver_one(rig.sink.child(rig.handles["a/#"], "a/b"), Update(1, None))
    rig.wait(0.25)
    assert rig.marks("stamped") == rig.marks("elsewhere") == [(0, "open")]
    assert rig.marks("a/#") == [(0, "open"), (0.75, "source disconnected"), (9.25, "open")]
    assert rig.marks("a/b") == [(9, "open"), (9, "source disconnected"), (9.25, "open")]


def test_a_workers_clock_that_jumps_ahead_and_back_leaves_true_times_and_coverage(rig):
    machine = Machine(rig)
    machine.set_clock(2 * 86_400)
    for second in range(60):
        machine.ran += 1
        rig.send("x", T0 + second * SECOND, T0 + second * SECOND)
        rig.wait(1)
    machine.set_clock(-2 * 86_400)
    assert set(errors(rig)) == {(0, False)}
    assert rig.marks("x")[-1] == (60, "open")


def test_the_kernel_beats_while_this_process_does_nothing():
    pulse = Pulse()
    try:
        before, began = pulse.beats(), time.monotonic()
        wait_until(lambda: pulse.beats() >= before + 2, "two beats")
        # Never faster than the seconds, or a pause could hide behind them.
        assert pulse.beats() - before <= time.monotonic() - began + 1
    finally:
        pulse.close()
