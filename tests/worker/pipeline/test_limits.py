import numpy as np

from gapless_protos.control_pb2 import EXCESS, FLOWING, WATCHING
from tests.worker.rig import Rig


def run(rig, seconds, **rates):
    for _ in range(seconds * 4):
        for name, rate in rates.items():
            for index in range(rate // 4):
                rig.send(name, index, rig.time_ns + index)
        rig.wait(0.25)


def test_a_validator_watches_a_limited_channel_and_stores_it_meanwhile():
    rig = Rig(validates=True)
    rig.hold("limited", validation={"maxRate": 8})
    rig.hold("free")
    assert (rig.report("limited").state, rig.report("free").state) == (WATCHING, FLOWING)
    run(rig, 3, limited=8)
    assert (rig.report("limited").state, len(rig.values("limited"))) == (FLOWING, 24)


def test_a_validator_refuses_size_and_type_by_the_first_value_and_passes_them_once_mended():
    rig = Rig(validates=True)
    rig.hold("large", "text", validation={"maxBytes": 100, "types": ["number", "array"]})
    rig.send("large", np.zeros(50))
    rig.send("text", "hello")
    for _ in range(10):
        rig.wait(1)
    assert "406 bytes is over maxBytes 100" in rig.report("large").reason
    assert "type string" in rig.report("text").reason
    assert rig.values("large") == rig.values("text") == []
    rig.send("text", 5)
    run(rig, 5)
    assert (rig.report("text").state, rig.values("text")) == (FLOWING, [5])
    assert [cause for _, cause in rig.marks("text")] == ["open", "quarantined", "open"]


def test_a_worker_stores_an_excess_in_full_until_it_is_told_to_throttle():
    rig = Rig()
    rig.hold("wild", "calm", validation={"maxRate": 20})
    run(rig, 3, wild=200, calm=20)
    assert (rig.report("wild").state, len(rig.values("wild")), rig.marks("wild")) == (EXCESS, 600, [(0, "open")])
    rig.hold("wild", validation={"maxRate": 20}, throttled=True)
    run(rig, 5, wild=200, calm=20)
    assert 80 <= len(rig.values("wild")) - 600 <= 120
    assert (rig.report("calm").state, len(rig.values("calm")), rig.marks("calm")) == (FLOWING, 160, [(0, "open")])
    run(rig, 5, wild=8)
    assert rig.report("wild").state == FLOWING
    assert [cause for _, cause in rig.marks("wild")] == ["open", "quarantined", "open"]


def test_a_value_that_is_too_large_stays_so_when_its_channel_is_throttled():
    rig = Rig()
    rig.hold("large", validation={"maxBytes": 100})
    rig.send("large", np.zeros(50))
    rig.wait(1)
    for limit, state in ((100, EXCESS), (1000, FLOWING)):
        rig.hold("large", validation={"maxBytes": limit}, throttled=True)
        run(rig, 10)
        assert rig.report("large").state == state


def test_the_backlog_after_a_stall_is_no_excess():
    rig = Rig()
    rig.hold("x", validation={"maxRate": 8}, throttled=True)
    run(rig, 2, x=8)
    rig.time_ns += 10 * 10**9
    for index in range(80):
        rig.send("x", index, rig.time_ns - 100 + index)
    run(rig, 2, x=8)
    assert (rig.report("x").state, len(rig.values("x"))) == (FLOWING, 112)


def test_rates_are_reported_once_measured_and_then_only_when_they_change():
    rig = Rig()
    rig.hold("x")
    assert rig.report("x").updates < 0
    run(rig, 6, x=12)
    assert (rig.report("x").updates, rig.report("x").bytes) == (12, 96)
    run(rig, 10, x=12)
    assert not rig.holds.changed
    run(rig, 40, x=100)
    assert 75 <= rig.report("x").updates <= 100


def test_wider_limits_fetch_the_value_that_the_old_ones_refused():
    rig = Rig(validates=True)
    rig.hold("text", validation={"types": ["number"]})
    refusing = rig.handles["text"]
    rig.send("text", "constant")
    rig.wait(5)
    rig.hold("text", validation={"types": ["string"]})
    assert rig.handles["text"] != refusing
    rig.send("text", "constant", rig.time_ns - 5 * 10**9)
    run(rig, 3)
    assert (rig.report("text").state, rig.values("text")) == (FLOWING, ["constant"])
    assert rig.marks("text")[-1] == (5, "open")
