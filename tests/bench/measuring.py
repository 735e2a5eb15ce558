"""Measures a running `gapless up` from outside."""

import time
from collections import Counter
from contextlib import suppress

import duckdb
import numpy as np
import psutil
import pyarrow as pa

from tests.support.site import subscription
from tests.support.stores import tree_cpu

PER_SUBSCRIPTION = 5_000


def subscriptions(names, endpoint, **spec):
    starts = range(0, len(names), PER_SUBSCRIPTION)
    return [subscription(f"counters-{at}", names[at : at + PER_SUBSCRIPTION], endpoint, **spec) for at in starts]


def cpu(site):
    """Seconds so far, by kind of process."""
    seconds = Counter({"gapless up": sum(psutil.Process(site.process.pid).cpu_times()[:2])})
    for entry in site.processes():
        seconds[entry["kind"]] += tree_cpu(entry["pid"])
    return seconds


def memory(site):
    """Bytes, of everything. Pages that processes share count once."""
    parent, total = psutil.Process(site.process.pid), 0
    for process in [parent, *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_full_info().pss
    return total


def delays(site, names, seconds):
    """From each new sample's timestamp until a read returned it, in seconds. The channels are polled 20 times a second.

    A read gives only the newest sample, so these should update about once a second.
    """
    seen, found, end = None, [], time.monotonic() + seconds
    while time.monotonic() < end:
        times = np.array(site.http.post("/api/v1/values", json={"channel": names}).raise_for_status().json()["time_ns"])
        if seen is not None:
            found += ((time.time_ns() - times[times != seen]) / 1e9).tolist()
        seen = times
        time.sleep(0.05)
    return np.array(found)


def losses(site, first, last):
    """Updates sent, and how many of them are missing or repeated, by DuckDB from the Parquet files."""
    probe = list(last)[:: max(1, len(last) // 200)]
    site.wait(
        lambda: site.http.post("/api/v1/values", json={"channel": probe}).json()["value"] == [last[n] for n in probe]
    )
    time.sleep(2)
    site.http.post("/api/v1/compaction", timeout=600).raise_for_status()
    sent = pa.table({"channel": list(last), "first": [int(first[name]) for name in last], "last": list(last.values())})
    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    connection.register("sent", sent)
    [(stored, distinct)] = connection.execute(
        f"""SELECT count(*), count(DISTINCT (channel, value))
            FROM read_parquet('{site.data_dir}/archive/**/*.parquet') JOIN sent USING (channel)
            WHERE value BETWEEN first AND last"""
    ).fetchall()
    total = sum(last[name] - int(first[name]) + 1 for name in last)
    return total, total - distinct, stored - distinct
