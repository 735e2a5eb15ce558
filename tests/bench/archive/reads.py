"""Reads through HTTP, from the request to the client's last byte, with 90,000 channels stored.

The archive holds a year of one 1 Hz channel, and then ten minutes in which every channel has a sample each 4 s, one
runs at 10 Hz, and one has a million samples. The newest part of those minutes is in PostgreSQL, and the rest in files.
"""

import asyncio
import os
import statistics
import sys
import tempfile
import time

import numpy as np

from gapless import Client, RequestError
from gapless.addresses import free_port
from gapless_common.samples import channel_key
from gapless_common.times import SECOND, format_time
from tests.bench.figure import Figure
from tests.support.archive import Archive, make_samples, opening
from tests.support.stores import Postgres, start_process
from tests.support.waiting import wait_until

YEAR = 365 * 86400
PERIOD, MINUTES = 4, 10
ROUNDS = MINUTES * 60 // PERIOD
# About as many samples as the default window holds.
ROUNDS_IN_A_WINDOW = 40
REPEATS = 7


async def fill(archive, names, start, long_count, year_count):
    noise = np.random.default_rng(1)
    for first in range(0, year_count, 4_000_000):
        seconds = np.arange(first, min(year_count, first + 4_000_000)) - year_count
        await archive.record("year", start + seconds * SECOND, np.sin(seconds / 1e5).round(3))
        await archive.compact(tidy=False)
    await archive.sql(
        "INSERT INTO placements SELECT unnest($1::text[]), 's', 'Active', '', '{w}', false, 1, 8, now(), now()", names
    )
    await archive.put(opening([*names, "fast", "long"], start))
    keys = np.array([channel_key(name) for name in names], np.uint64)
    for round_ in range(ROUNDS):
        begin = start + round_ * PERIOD * SECOND

        def spread(name, count, begin=begin):
            return make_samples(name, begin + np.arange(count) * (PERIOD * SECOND // count), noise.normal(size=count))

        await archive.put(spread(keys, len(keys)), spread("fast", 10 * PERIOD), spread("long", long_count // ROUNDS))
        if (round_ + 1) % ROUNDS_IN_A_WINDOW == 0:
            await archive.compact()


def is_ready(client):
    try:
        return client.status()
    except RequestError:
        return False


def timed(name, read, at_most=None):
    """The median, and the first, which finds nothing cached. Each repeat may ask another question."""
    milliseconds = []
    for repeat in range(REPEATS):
        began = time.perf_counter()
        read(repeat)
        milliseconds.append((time.perf_counter() - began) * 1000)
    return [
        Figure(name, statistics.median(milliseconds), "ms", at_most=at_most),
        Figure("  the first time", milliseconds[0], "ms"),
    ]


def measure(client, names, start, long_count, year_count):
    end, some = start + MINUTES * 60 * SECOND, max(1, len(names) * 4371 // 90_000)
    choices = [np.random.default_rng(seed).choice(names, some, replace=False).tolist() for seed in range(REPEATS)]

    # The first table would otherwise include the import of Arrow.
    client.read("fast", end, end)

    def values(repeat, at=None):
        assert np.isfinite(client.values(choices[repeat], at).value).sum() == some

    def recent(_):
        assert len(client.read("fast", start, end).value) == MINUTES * 600

    def arrow(columns):
        assert len(client.read("long", columns=columns).value) == long_count

    def raw(_):
        parameters = {"pv": "long", "from": format_time(start), "to": format_time(end)}
        assert len(client.http.get("/retrieval/data/getData.raw", params=parameters).content) > 20 * long_count

    def bins(_):
        assert client.bins("year", start - year_count * SECOND, start, bins=2000).count.sum() == year_count

    def search(repeat):
        assert next(client.channels(regex=f".*:0*{repeat}:.*", limit=1000))

    return [
        *timed(f"the newest values of {some:,} of {len(names):,} channels", values, 50),
        *timed("their values at a past time", lambda n: values(n, start + (30 + 60 * n) * SECOND), 300),
        *timed("the last 10 minutes of one channel at 10 Hz", recent, 50),
        *timed(
            f"{long_count:,} samples of one channel as Arrow (time, value, severity)", lambda _: arrow("severity"), 100
        ),
        *timed("the same with status, flags and event too", lambda _: arrow(())),
        *timed(f"{long_count:,} samples of one channel as raw protobuf", raw, 200),
        *timed(f"{year_count / 86400:.0f} days of a 1 Hz channel as 2,000 bins", bins, 200),
        *timed(f"a search of {len(names):,} names by regular expression", search),
    ]


def run(scale: float) -> list[Figure]:
    names = [f"SR:SECTOR{index % 48:02}:DEVICE:{index:05}:VALUE" for index in range(int(90_000 * scale))]
    start = (time.time_ns() // SECOND - MINUTES * 60) * SECOND
    sizes = (names, start, -(-int(1_000_000 * scale) // ROUNDS) * ROUNDS, int(YEAR * scale))

    async def prepare(url, storage):
        archive = await Archive.open(url, storage)
        await fill(archive, *sizes)
        archive.close()

    with Postgres(settings={"fsync": "off"}) as postgres, tempfile.TemporaryDirectory() as storage:
        url, listen = postgres.create_database(), f"127.0.0.1:{free_port()}"
        asyncio.run(prepare(url, storage))
        settings = {"DATABASE_URL": url, "REDIS_URL": "redis://127.0.0.1:1", "STORAGE": storage, "LISTEN": listen}
        environment = {name: value for name, value in os.environ.items() if not name.startswith("GAPLESS_")}
        environment |= {f"GAPLESS_{name}": value for name, value in (settings | {"LOG_LEVEL": "WARNING"}).items()}
        server = start_process([sys.executable, "-m", "gapless_archive", "http"], env=environment)
        try:
            with Client(listen, token="") as client:
                wait_until(lambda: is_ready(client), "the archive")
                return measure(client, *sizes)
        finally:
            server.terminate()
            server.wait()
