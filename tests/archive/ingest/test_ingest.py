"""From a real Redis into a real PostgreSQL, in order and once, whatever fails."""

import asyncio
import signal
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import numpy as np
import pytest
from redis import RedisError

from gapless_archive.catalog import dead_letters
from gapless_archive.ingest import limits
from gapless_archive.ingest.replay import replay_dead_letter
from gapless_archive.ingest.service import ingest
from gapless_archive.model.results import Gap
from gapless_common.batch import Cause
from gapless_common.database import Database
from gapless_common.metadata import Metadata
from gapless_common.process import Process
from gapless_common.samples import Flag
from gapless_common.streams import DEAD_LETTERS, Ack, connect_redis, stream_of
from gapless_protos.batch_pb2 import Description
from tests.support.archive import Archive, closing, describing, entry_fields, make_samples, opening
from tests.support.archive_processes import acknowledged, archive_process, publish
from tests.support.stores import Postgres, Redis
from tests.support.waiting import eventually


def counted(session, sequence, **options):
    """Re-timed, so that reads would show a batch that was stored twice."""
    marks = [opening(session, 0)] if sequence == 1 else []
    samples = make_samples(session, [sequence], [sequence], flags=Flag.RETIMED)
    return entry_fields(session, sequence, *marks, samples, **options)


async def values(archive, name):
    return (await archive.read(name)).rows["value"].tolist()


@asynccontextmanager
async def replica(database_url, *redis_urls):
    process, database = Process("ingest"), Database(database_url)
    task = asyncio.create_task(ingest(process, database, redis_urls))
    try:
        yield
    finally:
        process.stopping.set()
        await task
        database.close()


async def deliver(redis, session, first, last):
    """As a worker does: whatever is not acknowledged when the stream is empty goes again."""

    async def done():
        with suppress(RedisError, OSError):
            if (sequence := max(first - 1, (await acknowledged(redis, session)).sequence)) >= last:
                return True
            if not await redis.xlen(stream_of(session)):
                for number in range(sequence + 1, last + 1):
                    await publish(redis, counted(session, number))
        return False

    await eventually(done, f"the Ack of {session}")


async def test_batches_are_taken_in_order_and_once(archive):
    assert await archive.ingest(*(counted("s", n) for n in (1, 1, 3, 2, 4))) == {"s": Ack(2, 0)}
    assert await archive.ingest(*(counted("s", n) for n in (2, 3, 4))) == {"s": Ack(4, 0)}
    assert await archive.ingest(counted("s", 1)) == {"s": Ack(4, 0)}
    assert await values(archive, "s") == [1, 2, 3, 4]


async def test_replicas_that_race_for_the_same_entries_store_them_once(archive):
    others = [Archive(archive.database_url, "unused") for _ in range(3)]
    for sequence in range(1, 6):
        entries = [counted(session, sequence) for session in "abc"]
        await asyncio.gather(*(other.ingest(*entries[n:], *entries[:n]) for n, other in enumerate(others)))
    assert [await values(archive, name) for name in "abc"] == [[1, 2, 3, 4, 5]] * 3
    assert await archive.sql("SELECT count(*) FROM spans") == [(3,)]
    for other in others:
        other.close()


async def test_batches_that_the_worker_no_longer_has_are_a_declared_gap(archive):
    await archive.ingest(counted("s", 1, watermark=10))
    assert await archive.ingest(counted("s", 5, floor=5, watermark=50)) == {"s": Ack(5, 4)}
    await archive.ingest(entry_fields("s", 6, opening("s", 55), closing("s", 60, Cause.STOPPED), floor=5))
    [coverage] = await archive.reader.coverage(["s"])
    assert coverage.gaps == [Gap(10, 55, "batch lost"), Gap(60, None, "stopped")]


async def test_samples_wait_for_a_name_that_was_in_a_lost_batch(archive):
    await archive.ingest(counted("s", 2, floor=2))
    await archive.compact()
    assert await archive.reader.names() == []
    await archive.ingest(entry_fields("s", 3, opening("s", 5)))
    assert await values(archive, "s") == [2]
    await archive.compact()
    assert await values(archive, "s") == [2]
    assert await archive.sql("SELECT count(*) FROM pages") == [(0,)]


async def test_ids_that_a_failover_lost_are_not_mistaken_for_other_channels(archive):
    await archive.record("kept", [1], [1])
    await archive.put(opening("lost", 1))
    assert await archive.reader.names() == ["kept", "lost"]
    await archive.sql("DELETE FROM channels WHERE name = 'lost'")
    other = Archive(archive.database_url, "unused")
    await other.record("other", [2], [2], session="t")
    other.close()
    await archive.record("lost", [3], [3])
    assert [await values(archive, name) for name in ("kept", "other", "lost")] == [[1], [2], [3]]


async def test_a_change_of_type_between_holders_is_flagged(archive):
    for number, (session, value) in enumerate((("a", 1.0), ("b", 2.0), ("c", "three"), ("d", "four"))):
        moment = 10 * number
        initial = make_samples("x", [moment], [value], flags=Flag.INITIAL, other_time=moment)
        await archive.put(opening("x", moment), initial, closing("x", moment + 5, Cause.STOPPED), session=session)
    assert ((await archive.read("x")).rows["flags"] & Flag.TYPE_CHANGED != 0).tolist() == [False, False, True, False]
    assert (await archive.reader.facts(["x"]))[0].type_changes == 1


async def test_metadata_keeps_its_changes_and_not_its_repeats(archive):
    volts, amps = Metadata(units="V"), Metadata(units="A", labels=("ü",))
    await archive.put(describing(["x", "y"], 1, volts))
    await archive.put(describing("x", 2, volts), session="t")
    await archive.put(describing("x", 3, amps), describing("x", 4, volts), describing("y", 4, amps))
    assert await archive.reader.metadata("x") == [(1, volts), (3, amps), (4, volts)]
    assert await archive.reader.latest_metadata(["y", "none", "x"]) == [amps, None, volts]
    assert await archive.sql("SELECT count(*) FROM descriptions") == [(5,)]


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({**counted("s", 2), b"batch": counted("s", 2)[b"batch"][:-1]}, "checksum is wrong"),
        ({**counted("s", 2), b"batch": counted("s", 9)[b"batch"]}, "not the entry's"),
        (entry_fields("s", 2, opening("nul\0", 1)), "no NUL"),
        (entry_fields("s", 2, opening("x" * 3000, 1)), "1 to 2000 bytes"),
        (entry_fields("s", 2, make_samples("s", [2**63 - 1], [1]), watermark=1), "not between the years"),
        (entry_fields("s", 2, Description(channels=["s"], metadata_json="{")), "metadata is wrong"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
async def test_a_bad_batch_is_a_dead_letter_and_blocks_nothing(archive, fields, error):
    assert await archive.ingest(counted("s", 1), fields, fields, counted("s", 3)) == {"s": Ack(3, 2)}
    [letter] = await dead_letters.list_dead_letters(archive.database)
    assert error in letter.error
    assert letter.fields == {"session": "s", "sequence": "2", "floor": "1"}
    assert await values(archive, "s") == [1, 3]


async def test_a_dead_letter_outlives_redis_and_is_replayed_once(archive, redis_url, monkeypatch):
    redis = connect_redis(redis_url, timeout=60)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_TIME_NS", 1000)
        async with replica(archive.database_url, redis_url):
            await redis.xadd(stream_of("s"), {"session": b"\xff", "junk": ""})
            await publish(redis, counted("s", 1, watermark=2000))
            await deliver(redis, "s", 2, 3)
        mirrored = [fields for _, fields in await redis.xrange(DEAD_LETTERS)]
        assert [fields[b"stream"].decode() for fields in mirrored] == [stream_of("s")] * 2
        assert b"years" in mirrored[1][b"error"]
        await redis.flushall()
        junk, letter = await dead_letters.list_dead_letters(archive.database)
        with pytest.raises(ValueError, match="years"):
            await replay_dead_letter(archive.database, redis, letter.id)
    await replay_dead_letter(archive.database, redis, letter.id)
    with pytest.raises(LookupError):
        await replay_dead_letter(archive.database, redis, letter.id)
    await dead_letters.discard_dead_letter(archive.database, redis, junk.id)
    assert await dead_letters.list_dead_letters(archive.database) == []
    assert await values(archive, "s") == [1, 2, 3]
    await redis.aclose()


async def test_two_replicas_and_two_redis_ride_out_faults_of_both_stores(tmp_path):
    async with AsyncExitStack() as stack:
        postgres = stack.enter_context(Postgres(settings={"fsync": "off"}))
        servers = [stack.enter_context(Redis()) for _ in range(2)]
        clients = [await stack.enter_async_context(connect_redis(server.url)) for server in servers]
        archive = await Archive.open(postgres.url, tmp_path)
        for _ in range(2):
            await stack.enter_async_context(replica(postgres.url, *(server.url for server in servers)))
        sessions = {f"session-{number}": clients[number % 2] for number in range(6)}

        async def refuse_writes():
            postgres.sql("ALTER SYSTEM SET default_transaction_read_only = on")
            postgres.sql("SELECT pg_reload_conf()")

        async def allow_writes():
            postgres.sql("ALTER SYSTEM RESET default_transaction_read_only")
            postgres.sql("SELECT pg_reload_conf()")

        faults = [
            (lambda: asyncio.sleep(0), clients[0].flushall),
            (lambda: asyncio.to_thread(postgres.kill), lambda: asyncio.to_thread(postgres.start)),
            (lambda: asyncio.to_thread(servers[1].kill), lambda: asyncio.to_thread(servers[1].start)),
            (refuse_writes, allow_writes),
        ]
        for number, (cause, mend) in enumerate(faults):
            first, last = 10 * number + 1, 10 * number + 10
            sending = asyncio.gather(*(deliver(redis, name, first, last) for name, redis in sessions.items()))
            await cause()
            await asyncio.sleep(0.3)
            await mend()
            await sending
        archive.close()
        for name in sessions:
            assert await values(archive, name) == list(range(1, 41))
        archive.close()


async def test_a_full_redis_is_drained(archive):
    with Redis() as server:
        redis = connect_redis(server.url, timeout=60)
        for sequence in range(1, 5):
            await publish(
                redis, entry_fields("s", sequence, opening("w", 0), make_samples("w", [sequence], [np.ones(10**5)]))
            )
        await redis.config_set("maxmemory", 1)
        async with replica(archive.database_url, server.url):

            async def drained():
                return await redis.xlen(stream_of("s")) == 0

            await eventually(drained)
        assert await acknowledged(redis, "s") == Ack(4, 0)
        await redis.aclose()
    assert len(await archive.read("w")) == 4


async def test_a_frozen_replica_is_taken_over_and_does_no_harm_when_it_wakes(archive, redis_url):
    redis, sessions = connect_redis(redis_url, timeout=60), [f"session-{number}" for number in range(8)]
    with archive_process("ingest", archive.database_url, redis_url) as process:
        await deliver(redis, sessions[0], 1, 1)
        async with replica(archive.database_url, redis_url):
            sending = asyncio.gather(*(deliver(redis, name, 1, 30) for name in sessions))
            await eventually(lambda: archive.sql("SELECT FROM sessions WHERE sequence > 1"), interval=0.005)
            process.send_signal(signal.SIGSTOP)
            await sending
            await asyncio.gather(*(deliver(redis, name, 31, 35) for name in sessions))
        process.send_signal(signal.SIGCONT)
        await asyncio.gather(*(deliver(redis, name, 36, 40) for name in sessions))
    assert process.returncode == 0
    assert [await values(archive, name) for name in sessions] == [list(range(1, 41))] * len(sessions)
    await redis.aclose()
