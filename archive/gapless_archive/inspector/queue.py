"""Takes messages from the catalog's stream.

A message leaves the stream only after its effect is committed, along with its id, so it takes effect once. The messages
of one dataset take effect in order, however many replicas read them. The lock only saves replicas from reading the
same files.
"""

import hashlib
import json
import uuid
from collections.abc import AsyncIterator
from typing import Any

import asyncpg
from redis.asyncio import Redis

from gapless_archive.catalog import messages
from gapless_archive.catalog.dead_letters import add_dead_letter, previews_with
from gapless_archive.catalog.leases import LEASE, renewing
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import Conflict, NotFound, Refused, StorageUnavailable
from gapless_common.database import Connection, Database

STREAM = "gapless:catalog"
LOCK = f"{STREAM}:reader"
_LOCK_SCRIPT = """
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then return redis.call('DEL', KEYS[1]) end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1"""


class Queue:
    def __init__(self, database: Database, storages: Storages, redis: Redis) -> None:
        self._database = database
        self._storages = storages
        self._redis: Any = redis
        self._token = uuid.uuid4().hex

    async def drain(self) -> None:
        if not await self._redis.xlen(STREAM) or not await self._lock():
            return
        try:
            async with renewing(self._lock):
                await self._take_all()
        finally:
            await self._lock(milliseconds=0)
        await messages.forget_old_messages(self._database)

    async def _lock(self, milliseconds: int = int(LEASE.total_seconds() * 1000)) -> bool:
        return bool(await self._redis.eval(_LOCK_SCRIPT, 1, LOCK, self._token, milliseconds))

    async def _take_all(self) -> None:
        # A storage that is away holds up its own datasets and no others.
        away, waiting = set(), set()
        async for entry, fields in self._entries():
            # A sender may choose its own ids, and use them again after Redis was emptied.
            key = f"{entry.decode()} {hashlib.sha256(b' '.join(fields.values())).hexdigest()[:16]}"
            try:
                message = messages.parse_message(fields)
                if message.dataset in waiting or (isinstance(message, messages.FileInput) and message.storage in away):
                    waiting.add(message.dataset)
                    continue
                await self._apply(key, message)
            except StorageUnavailable as fault:
                away.add(fault.storage)
                waiting.add(message.dataset)
                await self._storages.raise_alarm(fault.storage, fault)
                continue
            except (Refused, asyncpg.DataError, asyncpg.ProgramLimitExceededError) as error:
                async with self._database.transaction() as connection:
                    if await messages.is_new_message(connection, key):
                        await add_dead_letter(connection, self._redis, STREAM, entry.decode(), fields, str(error))
            await self._redis.xdel(STREAM, entry)

    async def _entries(self) -> AsyncIterator[tuple[bytes, dict[bytes, bytes]]]:
        """Up to the present end, so that those held up are tried again however busy the stream is."""
        start = b"-"
        for end, _ in await self._redis.xrevrange(STREAM, count=1):
            while page := await self._redis.xrange(STREAM, start, end, count=20):
                for entry in page:
                    yield entry
                start = b"(" + page[-1][0]

    async def _apply(self, key: str, message: messages.Message) -> None:
        if not isinstance(message, messages.FileInput):
            async with self._database.transaction() as connection:
                if await messages.is_new_message(connection, key):
                    if isinstance(message, messages.DatasetDelete):
                        await _refuse_after_a_failed_upload(connection, message.dataset)
                    await message.apply(connection)
            return
        try:
            found = await message.measure(self._storages)
        except NotFound:
            if await message.was_registered(self._database, None):
                return
            raise
        async with self._database.transaction() as connection:
            if await messages.is_new_message(connection, key) and not await message.was_registered(connection, found):
                await message.register(connection, found)


async def _refuse_after_a_failed_upload(connection: Connection, dataset: str) -> None:
    """The sender does not know that there is no copy."""
    for id_, preview in await previews_with(connection, STREAM, "dataset.upload"):
        # The body may be a dead letter because it does not parse.
        body = preview.get(b"body", b"")
        if any(json.dumps(dataset, ensure_ascii=escaped).encode() in body for escaped in (False, True)):
            raise Conflict(f"an upload of dataset {dataset} is dead letter {id_}: replay or discard that first")
