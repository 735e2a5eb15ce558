"""Expired and lost samples, as each route and `gapless compact` show them."""

import asyncio
import time
from contextlib import contextmanager

import pytest

from gapless_common.process import Process
from tests.archive.api.serving import at, iso, serving
from tests.archive.compaction.test_compaction import files, retain
from tests.support.archive import make_samples
from tests.support.commands import invoke


@pytest.fixture
def served(postgres_server, tmp_path):
    with serving(postgres_server, tmp_path) as server:
        server.record("reference", [0, 1000, 2000, 3000], [0, 1, 2, 3])
        server.compact()
        yield server


@contextmanager
def upkeep(served):
    process = Process("upkeep")
    running = asyncio.run_coroutine_threadsafe(served.archive.compactor.run(process), served._loop)
    try:
        yield
    finally:
        served._loop.call_soon_threadsafe(process.stopping.set)
        running.result()


def readings(served, name, seconds):
    """The value by `values`, why it is in doubt, and the value by the appliance's route."""
    found = served.json("values", channel=name, at=iso(seconds), gaps=True)
    old = served.http.post("/retrieval/data/getDataAtTime", params={"at": iso(seconds)}, json=[name]).json()
    return found["value"][0], found["gap"][0], old.get(name, {}).get("val")


def aligned(served, name):
    return served.json("align", reference="reference", channel=name, confirmed=True)[f"{name}.value"]


def means(served, name):
    reply = served.json("/retrieval/data/getData.json", pv=f"mean_600({name})", start=iso(0), to=iso(2999))
    return [point["val"] for point in reply[0]["data"]]


def test_a_retention_is_announced_and_then_leaves_a_gap_and_the_value_in_force(served):
    served.record("setpoint", [0, 1500], [1.0, 2.0])
    served.run(retain(served.archive, "setpoint", "6 minutes", at_once=False))
    with upkeep(served):
        announced = invoke(served.url, "compact").output
        assert "Subscription setpoint keeps the samples of 1 channel for only 6 min. That deletes" in announced
        assert readings(served, "setpoint", 1000) == (1, None, 1)
        findings = {each["code"]: each["summary"] for each in served.json("diagnosis", channel="setpoint")["findings"]}
        assert "for only 6 min. That deletes" in findings["retention-pending"]
        assert "no Subscription named 'typo'" in invoke(served.url, "compact", "--expire-now", "typo", code=1).errors
        assert "keeps" not in invoke(served.url, "compact", "--expire-now", "setpoint").output

        served.sql("UPDATE steady_clock SET time = time - 86400e9::bigint")
        assert "Retention is 1 day, 0:00" in invoke(served.url, "compact").output
        assert "Retention is" not in invoke(served.url, "compact", "--trust-clock").output
        assert served.sql("SELECT time FROM steady_clock")[0][0] > time.time_ns() - 3600e9

    gaps = served.json("gaps", channel="setpoint", start=iso(0), to=iso(3000))
    assert ([(gap["to_ns"], gap["cause"]) for gap in gaps["gaps"]], gaps["coverage"]) == ([(at(1500), "expired")], 0.5)
    assert [readings(served, "setpoint", seconds) for seconds in (1000, 9000)] == [
        (None, "expired", None),
        (2, None, 2),
    ]
    assert aligned(served, "setpoint") == [None, None, 2, 2]
    assert means(served, "setpoint") == [2, 2, 2]
    bins = served.json("bins", channel="setpoint", start=iso(0), to=iso(3000), width="1500s")
    assert (bins["gap"][0], bins["gap"][-1], [mean for mean in bins["mean"] if mean]) == (True, False, [2])


def test_no_route_carries_a_value_past_a_lost_one_even_if_the_source_confirms_it(served):
    served.record("setpoint", [0], [1.0], gaps=[(1600, 1700, "source disconnected")], confirmed=[1700])
    served.run(served.archive.compact(tidy=False))
    for seconds, value in ((100, 2.0), (2500, 3.0)):
        served.put(make_samples("setpoint", [at(seconds)], [value]))
        served.run(served.archive.compact(tidy=False))
    files(served.archive)[2].unlink()
    invoke(served.url, "rebuild")
    assert [readings(served, "setpoint", seconds)[::2] for seconds in (99, 100, 2000, 2500)] == [
        *((1, 1), (None, None), (None, None), (3, 3))
    ]
    assert readings(served, "setpoint", 2000)[1] == "data lost"
    assert aligned(served, "setpoint") == [1, None, None, 3]
    assert means(served, "setpoint") == [1, 3]
