"""Ten times the history: 1,000 channels at 1 Hz for one hour and for ten, flushed every ten minutes and merged."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from gapless_common.memory import tune_memory
from gapless_common.samples import channel_key
from gapless_common.times import SECOND
from tests.bench.figure import Figure, peak_memory
from tests.support.archive import Archive, make_samples, opening
from tests.support.stores import Postgres

WINDOW_SECONDS, START = 600, 1_700_000_400 * SECOND


async def store(archive, names, windows):
    """Seconds to store and compact these windows."""
    keys, noise = np.array([channel_key(name) for name in names], np.uint64), np.random.default_rng(0)
    began = time.perf_counter()
    for window in windows:
        for seconds in np.split(window * WINDOW_SECONDS + np.arange(WINDOW_SECONDS), 10):
            times = START + np.repeat(seconds * SECOND, len(keys))
            await archive.put(make_samples(np.tile(keys, len(seconds)), times, noise.normal(size=len(times))))
        await archive.compact(tidy=False)
        await archive.compactor.tidy()
    return time.perf_counter() - began


async def read(archive, names, seconds):
    async def whole():
        assert sum([len(chunk) async for chunk in archive.reader.samples(names[:100])]) == len(names[:100]) * seconds

    questions = {
        "reading all of 100 channels": whole,
        "reading 10 minutes of one": lambda: archive.read(names[0], START, START + 600 * SECOND),
        "the values of all at a past time": lambda: archive.reader.at(names, START + 900 * SECOND),
    }
    taken = {name: [] for name in questions}
    for name, question in 5 * list(questions.items()):
        began = time.perf_counter()
        await question()
        taken[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in taken.items()}


def measure(database_url, channels, windows):
    """In a process of its own, to show its memory."""

    async def both(folder):
        archive, names = await Archive.open(database_url, folder), [f"SR:BPM{n:04}:X" for n in range(channels)]
        await archive.put(opening(names, START))
        storing = await store(archive, names, range(windows))
        return {"storing and compacting it": storing, **await read(archive, names, windows * WINDOW_SECONDS)}

    tune_memory()
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(both(folder)) | {"peak memory": peak_memory()}


def run(scale):
    with (
        Postgres() as postgres,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        short, long = (
            pool.submit(measure, postgres.create_database(), max(1, int(1000 * scale)), n).result() for n in (6, 60)
        )
    return [Figure(f"ten times the history: {name}", long[name] / short[name], "times", at_most=10) for name in short]
