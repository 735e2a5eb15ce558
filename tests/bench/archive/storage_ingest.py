"""Ingest, both stores and compaction as real processes, fed at a worker's pace."""

import asyncio
import tempfile
import time

import numpy as np
import psutil

from gapless_archive.compaction.requests import compact_now
from gapless_common.database import Database
from gapless_common.samples import Flag, channel_key
from gapless_common.streams import connect_redis
from tests.bench.figure import Figure
from tests.support.archive import closing, entry_fields, make_samples, opening
from tests.support.archive_processes import acknowledged, archive_process, publish
from tests.support.stores import Postgres, Redis, tree_cpu
from tests.support.waiting import eventually

PERIOD = 0.25
MEGABYTE = np.random.default_rng(0).normal(size=125_000)


class Session:
    def __init__(self, redis, name):
        self.redis, self.name, self.sequence = redis, name, 0

    async def send(self, *contents):
        self.sequence += 1
        await publish(self.redis, entry_fields(self.name, self.sequence, *contents, watermark=time.time_ns()))

    async def store(self, *contents):
        """Seconds from publishing to the Ack."""
        await self.send(*contents)
        began = time.perf_counter()

        async def stored():
            return (await acknowledged(self.redis, self.name)).sequence == self.sequence

        await eventually(stored, "the Ack", interval=0.01)
        return time.perf_counter() - began


async def scalars(session, keys, rate, seconds):
    """The seconds that each batch took to be stored."""
    chance, size, delays, began = np.random.default_rng(1), int(rate * PERIOD), [], time.perf_counter()
    for number in range(int(seconds / PERIOD)):
        # A batch has a quarter of the channels, taken from all over.
        channels = np.sort((number * size + np.arange(size)) * 7919 % len(keys))
        times = time.time_ns() + np.arange(size) * 1000
        delays.append(await session.store(make_samples(keys[channels], times, chance.normal(size=size))))
        await asyncio.sleep(began + (number + 1) * PERIOD - time.perf_counter())
    return delays


async def waveforms(session, count):
    """MB/s, with a few batches on their way at any time."""
    await session.store(opening("waveform", time.time_ns()))
    began = time.perf_counter()
    for number in range(count // 4):
        batch = make_samples("waveform", time.time_ns() + np.arange(4), [MEGABYTE] * 4)
        await (session.store if number % 8 == 7 or number == count // 4 - 1 else session.send)(batch)
    return count / (time.perf_counter() - began)


async def measure(processes, database, redis, scale):
    names = [f"SR:C{n // 3000:02}:BPM{n % 3000:04}:X" for n in range(90_000)]
    keys, session = np.array([channel_key(name) for name in names], np.uint64), Session(redis, "scalars")
    await session.store()
    now = time.time_ns()
    initial = make_samples(keys, np.full(len(keys), now), np.zeros(len(keys)), flags=Flag.INITIAL, other_time=now)
    figures = [Figure("opening 90,000 new channels", await session.store(opening(names, now), initial), "s")]
    await compact_now(database)

    seconds, before = max(2, 40 * scale), {name: tree_cpu(process.pid) for name, process in processes.items()}
    delays = await scalars(session, keys, 100_000, seconds)
    await compact_now(database)

    async def purged():
        async with database.connection() as connection:
            return not await connection.fetchval("SELECT true FROM writes WHERE state = 'filed' LIMIT 1")

    await eventually(purged, "the purge", interval=0.5)
    await asyncio.sleep(0.5)
    spent = {
        name: (tree_cpu(process.pid) - before[name]) / (seconds * 100_000) * 1e6 for name, process in processes.items()
    }
    figures += [
        Figure("CPU at 100,000 updates/s, from the stream to Parquet", sum(spent.values()), "µs/update"),
        *(Figure(f"  {name}", each, "µs/update") for name, each in spent.items()),
        Figure("from publishing to stored, 99th percentile", np.percentile(delays, 99) * 1000, "ms"),
        Figure("memory of ingest", psutil.Process(processes["ingest"].pid).memory_info().rss / 2**20, "MiB"),
    ]

    count, before = max(64, int(250 * scale) * 4), {name: tree_cpu(process.pid) for name, process in processes.items()}
    rate, delays = await asyncio.gather(
        waveforms(Session(redis, "waveforms"), count), scalars(session, keys, 100_000, max(1, count / 200))
    )
    return [
        *figures,
        Figure("waveforms of 1 MB, beside those scalars", rate, "MB/s", at_least=100),
        *(Figure(f"  CPU of {n}", (tree_cpu(p.pid) - before[n]) / count * 1000, "ms/MB") for n, p in processes.items()),
        Figure("  the scalars' longest wait meanwhile", max(delays) * 1000, "ms"),
        Figure("closing 90,000 channels", await session.store(closing(names, time.time_ns(), "moved")), "s"),
    ]


def run(scale):
    with (
        Postgres() as postgres,
        Redis() as redis,
        tempfile.TemporaryDirectory() as folder,
        archive_process("ingest", postgres.url, redis.url, folder) as ingest,
        archive_process("upkeep", postgres.url, redis.url, folder) as upkeep,
    ):
        processes = {"ingest": ingest, "upkeep": upkeep, "PostgreSQL": postgres.process, "Redis": redis.process}
        return asyncio.run(measure(processes, Database(postgres.url), connect_redis(redis.url, timeout=60), scale))
