"""The transforms work on columns of many channels. Each is held against a plain version that takes one sample."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gapless_common.samples import Flag
from tests.worker.rig import SECOND, T0, Rig

NAMES = ["a", "b", "c"]
numbers = st.sampled_from([0.0, 0.4, 1.0, 1.5, 2.1, 10.0, 10.9, -3.0, math.inf, math.nan])


def streams(values):
    """A channel, a value, a severity, milliseconds since the sample before, and whether a batch is cut after it."""
    step = st.sampled_from([1, 30, 300, 900, 2600])
    return st.lists(st.tuples(st.sampled_from(NAMES), values, st.sampled_from([0, 0, 0, 2]), step, st.booleans()))


def record(stream, transforms):
    rig = Rig()
    rig.hold(*NAMES, transforms=transforms)
    sent = {name: [] for name in NAMES}
    for name, value, severity, step, cut in stream:
        rig.time_ns += step * 10**6
        rig.send(name, value, severity=severity)
        sent[name].append((rig.time_ns, value, severity))
        if cut:
            rig.wait(0)
    rig.wait(0)
    rig.wait(10)
    return sent, {name: [(s.time, s.value, s.severity) for s in rig.stored(name)] for name in NAMES}


def assert_agrees(stream, transforms, plain):
    sent, stored = record(stream, transforms)
    assert repr(stored) == repr({name: plain(samples) for name, samples in sent.items()})


def keeping(differs):
    def plain(samples):
        kept = []
        for sample in samples:
            if not kept or sample[2] != kept[-1][2] or differs(sample[1], kept[-1][1]):
                kept.append(sample)
        return kept

    return plain


def outside(width):
    def differs(value, last):
        if math.isfinite(value) and math.isfinite(last):
            return abs(value - last) > width(last)
        return repr(value) != repr(last)

    return keeping(differs)


def one_a_second(samples):
    kept = []
    for sample, following in zip(samples, [*samples[1:], None], strict=False):
        period = sample[0] // SECOND
        if not kept or kept[-1][0] // SECOND != period:
            kept.append(sample)
        elif following is None or following[0] // SECOND > period + 1:
            kept.append(((period + 1) * SECOND, *sample[1:]))
    return kept


changed = keeping(lambda value, last: repr(value) != repr(last))


@given(streams(numbers | st.sampled_from(["on", "off", "", 1, True])))
def test_on_change(stream):
    assert_agrees(stream, [{"onChange": {}}], changed)


@given(streams(numbers))
def test_absolute_deadband(stream):
    assert_agrees(stream, [{"deadband": {"absolute": 1}}], outside(lambda _: 1))


@given(streams(numbers))
def test_percent_deadband(stream):
    assert_agrees(stream, [{"deadband": {"percent": 10}}], outside(lambda last: abs(last) / 10))


@given(streams(numbers | st.sampled_from(["on", "off"])))
def test_one_sample_a_period(stream):
    assert_agrees(stream, [{"sample": {"period": "1s"}}], one_a_second)


@given(streams(numbers))
def test_transforms_apply_in_order(stream):
    assert_agrees(stream, [{"sample": {"period": 1}}, {"onChange": {}}], lambda sent: changed(one_a_second(sent)))


def test_a_channel_that_falls_quiet_ends_on_its_last_value():
    rig = Rig()
    rig.hold("valve", transforms=[{"sample": {"period": "10s"}}])
    for value in ("closed", "moving", "open"):
        rig.wait(1)
        rig.send("valve", value)
    rig.wait(0)
    rig.wait(30)
    first, last = rig.stored("valve")
    assert (first.value, last.value) == ("closed", "open")
    assert (last.time, last.other_time, last.flags) == (T0 + 10 * SECOND, T0 + 3 * SECOND, Flag.HELD | Flag.FILTERED)


def test_a_deadband_passes_what_is_not_a_number_and_leaves_other_channels_alone():
    rig = Rig()
    rig.hold("wave", transforms=[{"deadband": {"absolute": 100}}])
    rig.hold("plain")
    for step in range(3):
        rig.wait(1)
        rig.send("wave", np.arange(2) + step)
        rig.send("plain", 1.0)
    assert [value.tolist() for value in rig.values("wave")] == [[0, 1], [1, 2], [2, 3]]
    assert [(sample.value, sample.flags) for sample in rig.stored("plain")] == [(1.0, 0)] * 3


def test_a_handle_that_is_used_again_remembers_nothing():
    rig = Rig()
    rig.hold("first", transforms=[{"onChange": {}}])
    rig.send("first", 5)
    handle = rig.handles["first"]
    rig.holds.stop(["first"], "removed")
    rig.hold("second", transforms=[{"onChange": {}}])
    rig.send("second", 5)
    assert rig.handles["second"] == handle
    assert (rig.values("first"), rig.values("second")) == ([5], [5])
