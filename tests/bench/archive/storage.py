"""The Parquet tier: bytes per sample, the speed and memory of compaction, and reads from the Reader."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_common.memory import tune_memory
from gapless_common.samples import channel_key
from tests.bench.figure import Figure, peak_memory
from tests.support.archive import Archive, make_samples, opening
from tests.support.stores import Postgres, tree_cpu

SECOND = 10**9
# An IOC's scan thread wakes a little late each time, and takes a moment over each record.
JITTER_NS = 50_000
RECORD_NS = 1500


def noise(chance, ticks, channels):
    return chance.normal(size=(ticks, channels))


def slow(chance, ticks, channels):
    """A 16-bit converter's counts, drifting by a step or two, in engineering units."""
    walk = np.cumsum(chance.integers(-2, 3, size=(ticks, channels)), axis=0)
    return (chance.integers(2**14, 2**15, size=channels) + walk) * (10 / 2**16)


async def fill(archive, channels, ticks, period, signal):
    """Channels scanned together, in batches as a worker cuts them. Returns their names and the first time."""
    chance, names = np.random.default_rng(1), [f"SR:C{n // 3000:02}:BPM{n % 3000:04}:X" for n in range(channels)]
    keys, start = np.array([channel_key(name) for name in names], np.uint64), time.time_ns() - ticks * period
    values = signal(chance, ticks, channels).ravel()
    spent = np.cumsum(chance.integers(RECORD_NS // 2, 3 * RECORD_NS // 2, size=(ticks, channels)), axis=1)
    times = (start + (np.arange(ticks) * period + chance.integers(JITTER_NS, size=ticks))[:, None] + spent).ravel()
    await archive.put(opening(names, start))
    for first in range(0, len(times), 25_000):
        batch = np.arange(first, min(first + 25_000, len(times)))
        await archive.put(make_samples(keys[batch % channels], times[batch], values[batch]))
    return names, start


def compact_alone(database_url, folder):
    """In a process of its own, to show its memory. Returns seconds, seconds of CPU and the peak in bytes."""

    async def compact():
        archive = Archive(database_url, folder)
        wall, cpu = time.perf_counter(), time.process_time()
        await archive.compact()
        return time.perf_counter() - wall, time.process_time() - cpu

    # Where pandas is installed, pyarrow imports it on first use, once in a process's life.
    pa.array([""])
    tune_memory()
    return *asyncio.run(compact()), peak_memory()


def bytes_in(folder, pattern):
    return sum(path.stat().st_size for path in Path(folder).rglob(pattern))


async def timed(name, read, at_most=None):
    await read()
    walls, cpu = [], time.process_time()
    for _ in range(5):
        began = time.perf_counter()
        await read()
        walls.append(time.perf_counter() - began)
    cpu = (time.process_time() - cpu) / len(walls)
    return [
        Figure(name, statistics.median(walls) * 1000, "ms", at_most),
        Figure("  CPU of the reader", cpu * 1000, "ms"),
    ]


async def sizes(postgres, scale):
    figures, channels, ticks = [], max(1, int(1000 * scale)), 3600
    for signal, name, target in ((noise, "noise", 10), (slow, "a slow 16-bit signal", 4)):
        with tempfile.TemporaryDirectory() as folder:
            archive = await Archive.open(postgres.create_database(), folder)
            await fill(archive, channels, ticks, SECOND // 10, signal)
            await archive.compact()
            archive.close()
            size = bytes_in(folder, "*.*") / (channels * ticks)
            figures.append(Figure(f"all files, {channels:,} channels at 10 Hz: {name}", size, "B/sample", target))
    return figures


async def wide(postgres, folder, scale):
    """Two windows of 90,000 channels at 1 Hz."""
    archive = await Archive.open(postgres.create_database(), folder)
    channels, ticks, reader = max(100, int(90_000 * scale)), 90, archive.reader
    names, start = await fill(archive, channels, ticks, SECOND, noise)
    some = np.random.default_rng(2).choice(names, max(1, int(4371 * scale)), replace=False).tolist()

    async def reads(tier):
        return [
            *await timed(f"newest of {len(some):,} channels, from {tier}", lambda: reader.at(some), 50),
            *await timed(f"the same at a past time, from {tier}", lambda: reader.at(some, start + 30 * SECOND), 300),
            *await timed(f"{ticks} s of one channel, from {tier}", lambda: archive.read(some[0]), 50),
        ]

    figures, count, before = await reads("PostgreSQL"), channels * ticks, tree_cpu(postgres.process.pid)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        wall, cpu, peak = pool.submit(compact_alone, archive.database_url, folder).result()
    figures += [
        Figure(f"compaction of {count:,} samples of {channels:,} channels", count / wall, "samples/s", at_least=2e6),
        Figure("  CPU of upkeep", cpu / count * 1e6, "µs/sample"),
        Figure("  CPU of PostgreSQL", (tree_cpu(postgres.process.pid) - before) / count * 1e6, "µs/sample"),
        Figure("  peak memory", peak / 2**20, "MiB", at_most=1024),
        Figure("  files of samples (noise)", bytes_in(folder, "*.parquet") / count, "B/sample"),
        Figure("  all files", bytes_in(folder, "*.*") / count, "B/sample"),
        *await reads("Parquet"),
    ]

    seconds = int(365 * 86400 * scale)
    for first in range(0, seconds, 4_000_000):
        steps = np.arange(first, min(first + 4_000_000, seconds))
        await archive.record("year", start - (seconds - steps) * SECOND, np.sin(steps / 1e5), session="year")
        await archive.compact()
    width, million = -(-seconds * SECOND // 2000 // SUMMARY_NS) * SUMMARY_NS, min(seconds, 10**6)

    async def stream():
        assert sum([len(chunk) async for chunk in reader.samples(["year"], start - million * SECOND)]) == million

    figures += await timed(f"{million:,} samples of one channel among them", stream, 100)
    year = f"{seconds / 86400:.0f} days of a 1 Hz channel as bins of {width // SECOND} s"
    figures += await timed(year, lambda: reader.bins("year", start - seconds * SECOND, start, width, 0), 200)
    archive.close()
    return figures


def run(scale):
    with Postgres() as postgres, tempfile.TemporaryDirectory() as folder:
        return [*asyncio.run(sizes(postgres, scale)), *asyncio.run(wide(postgres, folder, scale))]
