"""Waveforms of 1 MB at 100 MB/s from a real IOC, beside scalars whose delay is watched."""

import time
from contextlib import suppress

import numpy as np

from gapless_archive.objectstore.storage import DEPOSITS_FOLDER
from tests.bench import measuring
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site, subscription

ELEMENTS, RATE, SECONDS = 125_000, 10, 60


def deposited(site):
    size = 0
    for file in (site.data_dir / "archive" / DEPOSITS_FOLDER).iterdir():
        with suppress(FileNotFoundError):
            size += file.stat().st_size
    return size


def run(scale):
    keep_epics_on_loopback()
    waves, scalars = counter_names(max(1, round(10 * scale)), "WAVE:"), counter_names(100)
    fields = f'field(FTVL, "DOUBLE") field(NELM, "{ELEMENTS}") field(SCAN, ".1 second")'
    records = counter_database(len(scalars), 1) + "".join(f'record(aao, "{name}") {{ {fields} }}\n' for name in waves)
    with Ioc(records) as ioc, Site() as site:
        for name in waves:
            ioc.ramp(name, ELEMENTS)
        site.write("scalars", subscription("scalars", scalars, ioc.endpoint))
        site.wait_active(len(scalars))
        time.sleep(3)
        alone = measuring.delays(site, scalars, SECONDS / 4)
        site.write("waves", subscription("waves", waves, ioc.endpoint))
        site.wait_active(len(scalars) + len(waves))
        time.sleep(5)
        began, before = time.time_ns(), measuring.cpu(site)
        beside = measuring.delays(site, scalars, SECONDS)
        ended, cpu, memory = time.time_ns(), measuring.cpu(site) - before, measuring.memory(site)
        unfiled = deposited(site)
        ioc.freeze()
        site.wait(lambda: all(worker["unstored_bytes"] < 10**5 for worker in site.status()["workers"]), "the backlog")
        stored = in_gaps = 0
        for name in waves:
            for gap in site.gaps(name):
                in_gaps += max(0, min(ended, gap["to_ns"] or ended) - max(began, gap["from_ns"]))
            span = {"channel": name, "from": f"{began / 1e9:.6f}", "to": f"{ended / 1e9:.6f}", "format": "arrow"}
            with site.http.stream("GET", "/api/v1/data", params=span) as reply:
                stored += sum(map(len, reply.raise_for_status().iter_bytes())) // (ELEMENTS * 8)
    seconds = (ended - began) / 1e9
    return [
        Figure("waveforms of 1 MB, stored and read back", round(stored / seconds), "MB/s", at_least=100),
        Figure("  of those sent", min(100, 100 * stored / (len(waves) * RATE * seconds)), "%"),
        Figure("  of their time, declared as gaps", 100 * in_gaps / (len(waves) * (ended - began)), "%"),
        Figure("  delay of scalars without them, 99th percentile", np.percentile(alone, 99), "s"),
        Figure("  delay of scalars beside them, 99th percentile", np.percentile(beside, 99), "s", at_most=1),
        Figure("  CPU, all processes and both stores", cpu.total() / stored * 1000, "ms/MB"),
        *(Figure(f"    {kind}", spent / stored * 1000, "ms/MB") for kind, spent in cpu.items()),
        Figure("  in deposits at the end, waiting for compaction or deletion", unfiled / 1e6, "MB"),
        Figure("  memory in all", memory / 2**20, "MiB"),
    ]
