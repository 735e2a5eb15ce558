"""The sender against a real Redis. The test plays ingest."""

import asyncio
from contextlib import asynccontextmanager

from gapless.addresses import free_port
from gapless_common.streams import Ack, ack_key, connect_redis, stream_of
from gapless_worker.delivery.outbox import Outbox
from gapless_worker.delivery.publisher import WINDOW_BATCHES
from gapless_worker.delivery.sender import Sender
from gapless_worker.delivery.spool import Spool
from tests.support.waiting import eventually


class Ingest:
    def __init__(self, url):
        self.redis = connect_redis(url)

    async def entries(self, session="live"):
        entries = [fields for _, fields in await self.redis.xrange(stream_of(session))]
        own = [fields for fields in entries if fields[b"session"] == session.encode()]
        return [(int(fields[b"sequence"]), int(fields[b"floor"]), fields[b"batch"]) for fields in own]

    async def wait_for(self, count, session="live"):
        async def enough():
            return len(await self.entries(session)) >= count

        await eventually(enough, f"{count} entries")
        return await self.entries(session)

    async def acknowledge(self, sequence, session="live", skipped=0):
        await self.redis.set(ack_key(session), Ack(sequence, skipped).encode())


@asynccontextmanager
async def delivering(root, *urls):
    outbox = Outbox("live", Spool(root / "live", 2**30), 2**20)
    task = asyncio.create_task(Sender(outbox, root, urls).run())
    ingest = Ingest(urls[-1])
    try:
        yield outbox, ingest
        assert not task.done()
    finally:
        task.cancel()
        await asyncio.wait([task])
        await outbox.close()
        await ingest.redis.aclose()


async def test_a_batch_is_kept_until_acknowledged_and_sent_again_if_redis_loses_it(tmp_path, redis_url):
    async with delivering(tmp_path, redis_url) as (outbox, ingest):
        stored = []
        for number in (1, 2, 3):
            outbox.add(number, b"batch %d" % number, [lambda number=number: stored.append(number)])
        await ingest.wait_for(3)
        await ingest.acknowledge(1)
        await eventually(lambda: stored)
        await eventually(lambda: all(entry.record for entry in outbox.entries), "the batches to be spooled")
        await ingest.redis.flushall()
        assert await ingest.wait_for(2) == [(2, 2, b"batch 2"), (3, 2, b"batch 3")]
        assert stored == [1]
        await ingest.acknowledge(3, skipped=1)
        await eventually(lambda: stored == [1, 2, 3] and not list(tmp_path.glob("live/*")), "an empty spool")
        assert outbox.take_skip() and not outbox.take_skip()


async def test_redis_holds_only_a_window_while_postgresql_is_away(tmp_path, redis_url):
    async with delivering(tmp_path, redis_url) as (outbox, ingest):
        for number in range(1, WINDOW_BATCHES + 11):
            outbox.add(number, b"x")
        await ingest.wait_for(WINDOW_BATCHES)
        await ingest.acknowledge(4)
        await eventually(lambda: outbox.entries[0].sequence == 5 and all(entry.record for entry in outbox.entries))
        assert [entry[0] for entry in await ingest.wait_for(WINDOW_BATCHES + 4)] == list(range(1, WINDOW_BATCHES + 5))


async def test_a_session_moves_to_another_redis_when_its_own_is_down(tmp_path, redis_url):
    dead = f"redis://127.0.0.1:{free_port()}"
    async with delivering(tmp_path, dead, dead, dead, redis_url) as (outbox, ingest):
        outbox.add(1, b"x")
        assert await ingest.wait_for(1) == [(1, 1, b"x")]


async def test_a_dead_workers_spool_is_delivered_and_a_damaged_batch_skipped(tmp_path, redis_url):
    spool = Spool(tmp_path / "dead", 2**20)
    records = [spool.append(number, b"batch %d" % number) for number in (5, 6, 7)]
    spool.close()
    records[1].file.write_bytes(records[1].file.read_bytes().replace(b"batch 6", b"botch 6"))
    async with delivering(tmp_path, redis_url) as (_, ingest):
        assert await ingest.wait_for(1, "dead") == [(5, 5, b"batch 5")]
        await ingest.acknowledge(5, "dead")
        assert (await ingest.wait_for(2, "dead"))[1:] == [(7, 7, b"batch 7")]
        await ingest.acknowledge(7, "dead")
        await eventually(lambda: not (tmp_path / "dead").exists(), "the spool to be removed")


async def test_a_loop_over_redis_ends_whenever_it_is_cancelled(redis_url):
    redis = connect_redis(redis_url)

    async def poll():
        for _ in range(100):
            await redis.get("key")

    for turns in range(1, 30):
        await redis.ping()
        task = asyncio.create_task(poll())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled()
    await redis.aclose()
