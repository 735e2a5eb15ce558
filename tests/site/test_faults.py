"""Two holders of odd channels, quarantine and a full spool, with real processes. `make chaos` has the other faults."""

import os
import signal

import numpy as np
import pytest

from tests.chaos.judging.verdict import judge
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.site import Site, pool, subscription

# With TSE -2 and no device to set it, a record's time stays in 1990.
FROZEN = 'record(calc, "frozen") { field(SCAN, ".1 second") field(CALC, "VAL+1") field(TSE, "-2") }\n'
RECORDS = FROZEN + "".join(counter_database(3, period, name) for name, period in [("C", 0.1), ("S", 0.1), ("Q", 1)])


@pytest.fixture(scope="module")
def plant():
    with Ioc(RECORDS) as ioc, Site() as site:
        site.write("pools", pool("default", 2), pool("isolation", quarantine=True))
        site.wait(lambda: sum(worker["state"] == "Ready" for worker in site.workers()) == 3, "the workers")
        yield site, ioc


def held_by(site, name, pool_name, count=1):
    def holders():
        found = site.channel(name).get("holders", [])
        return len(found) == count and all(holder.startswith(pool_name) for holder in found) and found

    return site.wait(holders, f"{count} of pool {pool_name} to hold {name}")


def since_now(site, ioc, name):
    """A function that waits for so many more counts, and gives all that was stored from this moment on."""
    first = ioc.values([name])[name]

    def stored(more):
        last = ioc.values([name])[name] + more
        site.wait(lambda: max(site.values(name), default=0) >= last, f"{name} to reach {last}")
        return [value for value in site.values(name) if first <= value <= last]

    return stored


def test_two_holders_give_a_frozen_clock_and_a_deadband_once_through_a_kill(plant):
    site, ioc = plant
    filtered = subscription("filtered", ["C0"], ioc.endpoint, replicas=2, transforms=[{"deadband": {"absolute": 4}}])
    site.write("two", filtered, subscription("frozen", ["frozen"], ioc.endpoint, replicas=2))
    [victim, _], _ = (held_by(site, name, "default", 2) for name in ("frozen", "C0"))
    frozen, deadband = (since_now(site, ioc, name) for name in ("frozen", "C0"))
    frozen(20)
    os.kill(site.pids("worker")[victim], signal.SIGKILL)
    site.wait(lambda: victim not in held_by(site, "frozen", "default", 2), "a new holder")
    frozen(40)
    # Each is stamped by the holder that read it, so two may change places at the takeover.
    assert set(np.diff(sorted(frozen(10)))) == {1}
    # The holders began at different counts, so the step at which one takes over from another is shorter.
    steps = np.diff(deadband(10))
    assert 1 <= steps.min() <= steps.max() == 5 and np.count_nonzero(steps != 5) <= 3, steps
    assert site.closed_gaps("frozen") == site.closed_gaps("C0") == []


def test_a_channel_past_its_rate_goes_to_the_quarantine_pool_and_back_with_nothing_lost(plant):
    site, ioc = plant
    site.write("limited", subscription("limited", ["Q0", "Q1"], ioc.endpoint, validation={"maxRate": 2}))
    held_by(site, "Q0", "default")
    wild, neighbour = (since_now(site, ioc, name) for name in ("Q0", "Q1"))
    ioc.put("Q0.SCAN", ".1 second")
    held_by(site, "Q0", "isolation")
    assert site.channel("Q0")["quarantined"] and not site.channel("Q1")["quarantined"]
    ioc.put("Q0.SCAN", "1 second")
    held_by(site, "Q0", "default")
    assert set(np.diff(wild(1))) == set(np.diff(neighbour(1))) == {1}
    assert "Q0 is quarantined" in site.log and "Q0 is no longer quarantined" in site.log


def test_a_full_spool_is_a_declared_gap_and_the_worker_lives_on(plant):
    site, ioc = plant
    labels, memory = {"size": "tiny"}, [{"name": "GAPLESS_MEMORY_SIZE", "value": "8Ki"}]
    tiny = pool("tiny", selector={"matchLabels": labels}, spoolSize="4Ki", env=memory)
    site.write("tiny", tiny, subscription("tiny", counter_names(3, "S"), ioc.endpoint, labels=labels))
    [holder] = held_by(site, "S0", "tiny")
    earlier, ingest = len(site.log), site.pids("ingest")["ingest"]
    os.kill(ingest, signal.SIGSTOP)
    try:
        site.wait(lambda: f"{holder}: memory and spool are full" in site.log[earlier:], "the spool to fill")
        full_at = ioc.values(["S0"])["S0"]
        site.wait(lambda: ioc.values(["S0"])["S0"] > full_at + 10, "updates to drop")
    finally:
        os.kill(ingest, signal.SIGCONT)
    since_now(site, ioc, "S0")(10)
    data, gaps = site.get("data", channel="S0"), site.gaps("S0")
    verdict = judge(data, gaps, [0], 0.1)
    assert verdict.holes and not verdict.undeclared and not verdict.repeats
    assert "spool full" in {gap["cause"] for gap in gaps}
    assert holder in site.pids("worker")
