"""10,000 counters at 10 Hz from a real IOC, by Gapless and then in the usual Python way."""

import asyncio
import os
import time

import aioca
import asyncpg

from tests.bench import measuring
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site
from tests.support.stores import Postgres, tree_cpu

SECONDS = 40


def by_gapless(ioc, names, seconds, environment=None):
    """Microseconds of CPU per update by kind of process, memory, and the updates that were sent, lost and repeated."""
    with Site(environment=environment) as site:
        site.write("counters", *measuring.subscriptions(names, ioc.endpoint))
        site.wait_active(len(names))
        time.sleep(8)
        before, first = measuring.cpu(site), ioc.values(names)
        time.sleep(seconds)
        last, after, memory = ioc.freeze(names), measuring.cpu(site), measuring.memory(site)
        sent, lost, repeated = measuring.losses(site, first, last)
        ioc.thaw()
    return {kind: (after[kind] - before[kind]) / sent * 1e6 for kind in after}, memory, sent, lost, repeated


async def by_aioca(ioc, names, seconds, postgres):
    """A callback for each update, and a row for each sample. CPU per stored update, and the part that was stored."""
    connection, rows = await asyncpg.connect(postgres.url), []
    await connection.execute(
        """CREATE TABLE samples (channel int, time bigint, value float8, severity int2, PRIMARY KEY (channel, time));
           CREATE TEMPORARY TABLE incoming (LIKE samples) ON COMMIT DELETE ROWS"""
    )

    def update(value, index):
        seconds, nanoseconds = value.raw_stamp
        rows.append((index, seconds * 10**9 + nanoseconds, float(value), value.severity))

    async def store(duration):
        end, stored = time.monotonic() + duration, 0
        while time.monotonic() < end:
            await asyncio.sleep(0.25)
            batch, rows[:] = rows[:], []
            async with connection.transaction():
                await connection.copy_records_to_table("incoming", records=batch)
                await connection.execute("INSERT INTO samples SELECT * FROM incoming ON CONFLICT DO NOTHING")
            stored += len(batch)
        return stored

    def used():
        return time.process_time() + tree_cpu(postgres.process.pid)

    aioca.camonitor(names, update, events=aioca.DBE_LOG | aioca.DBE_ALARM, format=aioca.FORMAT_TIME, all_updates=True)
    await store(10)
    before, first = used(), ioc.values(names[:1])
    stored = await store(seconds)
    spent, last = used() - before, ioc.freeze(names[:1])
    await connection.close()
    aioca.purge_channel_caches()
    return spent / stored * 1e6, stored / ((last[names[0]] - first[names[0]]) * len(names))


def run(scale):
    keep_epics_on_loopback()
    names = counter_names(int(10_000 * scale))
    with Ioc(counter_database(len(names))) as ioc:
        cpu, memory, sent, lost, repeated = by_gapless(ioc, names, SECONDS)
        os.environ["EPICS_CA_ADDR_LIST"] = ioc.endpoint
        with Postgres() as postgres:
            usual_cpu, usual_part = asyncio.run(by_aioca(ioc, names, SECONDS / 2, postgres))
    return [
        Figure(f"{len(names):,} channels at 10 Hz for {SECONDS} s: updates sent", sent, "updates"),
        Figure("  lost or repeated", lost + repeated, "updates", at_most=0),
        Figure("  CPU per update, all processes and both stores", sum(cpu.values()), "µs", at_most=2),
        *(Figure(f"    {kind}", share, "µs") for kind, share in cpu.items()),
        Figure("  memory in all", memory / 2**20, "MiB"),
        Figure("aioca with a row per sample: stored", usual_part * 100, "%"),
        Figure("  CPU per stored update, PostgreSQL included", usual_cpu, "µs"),
        Figure("  against Gapless", usual_cpu / sum(cpu.values()), "times"),
    ]
