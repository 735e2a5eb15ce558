"""The ingest process: a task for each stream, so that one worker's waveforms do not hold up another's scalars."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio import Redis
from redis.exceptions import RedisError

from gapless_archive.catalog.dead_letters import mirror_dead_letter
from gapless_archive.catalog.storages import Storages
from gapless_archive.channels.sessions import try_writing
from gapless_archive.ingest.commit import commit_entries
from gapless_archive.ingest.entries import Entry, read_entry
from gapless_archive.ingest.first_values import FirstValues
from gapless_archive.ingest.metrics import note_commit, redis_gauges
from gapless_archive.ingest.replicas import BEAT_SECONDS, Replicas
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.deposits import Depositor
from gapless_common.database import UNAVAILABLE, Database
from gapless_common.errors import cause_of
from gapless_common.process import Process
from gapless_common.streams import ACK_LIFETIME_SECONDS, STREAMS, Ack, ack_key, connect_redis

log = logging.getLogger(__name__)

# How much of a stream is read at once: about this many bytes, judging by the entries before, and this many entries.
_ROUND_BYTES = 8 << 20
_ROUND_ENTRIES = 32
# Streams whose entries are being stored at one time.
CONCURRENT_ROUNDS = 4
_WAIT_MS = 2000
_RETRY_SECONDS = 0.25

# A full Redis refuses a script's first write only if that would take memory, so the deletion comes first.
_FINISH = """
redis.call('XDEL', KEYS[1], unpack(ARGV, #KEYS + 1))
for index = 2, #KEYS do redis.pcall('SET', KEYS[index], ARGV[index], 'EX', ARGV[1]) end
"""


class _Store:
    """PostgreSQL, as all streams share it."""

    def __init__(self, database: Database, storage: str) -> None:
        self.database = database
        tiers = Tiers(database, Storages(database, storage))
        self.depositor = Depositor(tiers.storages) if storage else None
        self.channels = tiers.channels
        self.first_values = FirstValues(tiers)
        self.rounds = asyncio.Semaphore(CONCURRENT_ROUNDS)
        self.working = True


class _Intake:
    """The streams of one Redis."""

    def __init__(self, store: _Store, redis: Redis, number: int) -> None:
        self._store = store
        self._redis = redis
        self._number = number
        self._owned = {stream: asyncio.Event() for stream in STREAMS}
        self._reachable = True

    async def run(self, process: Process) -> None:
        replicas = Replicas(self._redis)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._consume(process, stream)) for stream in STREAMS]
            while not process.stopping.is_set():
                await self._beat(replicas)
                await process.pause(BEAT_SECONDS)
            # Whatever is cut short stays in its stream.
            for task in tasks:
                task.cancel()
        with suppress(RedisError, OSError):
            await replicas.beat(able=False)
        await self._redis.aclose()

    async def _beat(self, replicas: Replicas) -> None:
        try:
            mine = await replicas.beat(able=self._store.working)
        except (RedisError, OSError) as error:
            if self._reachable:
                log.warning("Redis %d cannot be used: %s", self._number, error)
            self._reachable, mine = False, STREAMS
        else:
            if not self._reachable:
                log.info("Redis %d is back", self._number)
            self._reachable = True
        for stream, owned in self._owned.items():
            if stream in mine:
                owned.set()
            else:
                owned.clear()

    async def _consume(self, process: Process, stream: str) -> None:
        count = 2
        while not process.stopping.is_set():
            await self._owned[stream].wait()
            try:
                # Entries are deleted as they are dealt with, so there is no position to keep or to lose.
                streams: Any = await self._redis.xread({stream: 0}, count=count, block=_WAIT_MS)
                for _, found in streams:
                    size = max(sum(map(len, fields.values())) for _, fields in found)
                    count = max(1, min(_ROUND_ENTRIES, 2 * count, _ROUND_BYTES // max(size, 1)))
                    async with self._store.rounds:
                        await self._take(stream, [read_entry(id_, fields) for id_, fields in found])
            except (RedisError, OSError) as error:
                log.debug("reading %s: %s", stream, error)
                await asyncio.sleep(_RETRY_SECONDS)
            except Exception:
                log.exception("entries of %s could not be stored, and will be tried again", stream)
                await asyncio.sleep(5)

    async def _take(self, stream: str, entries: list[Entry]) -> None:
        store, began_ns = self._store, time.time_ns()
        try:
            # Any others stay in the stream for the next round.
            entries = entries[: await store.first_values.settle(entries)]
            outcome = await commit_entries(store.database, store.channels, store.depositor, stream, entries)
        except UNAVAILABLE as error:
            if store.working:
                log.warning("PostgreSQL cannot be used, so batches wait: %s", cause_of(error))
            store.working = False
            await asyncio.sleep(_RETRY_SECONDS)
            return
        if not store.working:
            log.info("PostgreSQL is back")
        store.working = True
        note_commit(outcome.stored, began_ns)
        for entry in outcome.dead:
            await mirror_dead_letter(self._redis, stream, entry.id, entry.fields, entry.error)
        # As one step, or a worker would see its entries gone without an Ack, and send them again.
        arguments = [b"%d" % ACK_LIFETIME_SECONDS, *map(Ack.encode, outcome.acks.values()), *(e.id for e in entries)]
        await self._redis.eval(_FINISH, 1 + len(outcome.acks), stream, *map(ack_key, outcome.acks), *arguments)


async def ingest(process: Process, database: Database, redis_urls: Sequence[str], storage: str = "") -> None:
    """Runs until the process is told to stop."""
    store, servers = _Store(database, storage), [connect_redis(url) for url in redis_urls]
    process.metrics.add(lambda: redis_gauges(servers))
    async with asyncio.TaskGroup() as group:
        for number, redis in enumerate(servers, 1):
            group.create_task(_Intake(store, redis, number).run(process))
        while await process.pause(1):
            # A replica that gave its streams away has no commit by which to notice that PostgreSQL is back.
            if not store.working:
                with suppress(*UNAVAILABLE):
                    await try_writing(database)
                    log.info("PostgreSQL is back")
                    store.working = True
