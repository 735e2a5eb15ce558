"""The catalog on real stores, with its chores done one at a time by the test."""

import hashlib
import json
from contextlib import asynccontextmanager
from datetime import timedelta

from gapless_archive.catalog.dead_letters import list_dead_letters
from gapless_archive.catalog.deletion import delete_next
from gapless_archive.catalog.storages import Storages
from gapless_archive.inspector.queue import STREAM, Queue
from gapless_archive.inspector.survey import Prober, scan_next
from gapless_archive.inspector.upload import upload_next
from gapless_archive.inspector.verification import Verifier
from gapless_common.database import Database
from gapless_common.streams import connect_redis


def checksum(content):
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def contents(storage):
    return {entry.path: b"".join(storage.read(entry.path)) for entry in storage.walk()}


def write(storage, path, content, expected=None):
    with storage.create(path, expected) as draft:
        draft.file.write(content)
    return draft.fingerprint


class Rig:
    def __init__(self, database_url, redis_url, archive_url):
        self.urls = (database_url, redis_url, archive_url)
        self.database = Database(database_url, size=8)
        self.redis = connect_redis(redis_url, timeout=90)
        self.storages = Storages(self.database, archive_url)

    @classmethod
    @asynccontextmanager
    async def open(cls, *urls):
        rig = cls(*urls)
        try:
            await rig.database.migrate()
            rig.archive = await rig.storages.archive()
            yield rig
        finally:
            rig.database.close()
            await rig.redis.aclose()

    async def sql(self, statement, *arguments):
        async with self.database.connection(timeout=90) as connection:
            return [tuple(row) if len(row) > 1 else row[0] for row in await connection.fetch(statement, *arguments)]

    async def post(self, kind, **body):
        await self.redis.xadd(STREAM, {"type": kind, "body": json.dumps(body)})

    async def drain(self):
        await Queue(self.database, self.storages, self.redis).drain()

    async def send(self, kind, **body):
        await self.post(kind, **body)
        await self.drain()

    async def dataset(self, name, files, storage=None, close=True, **labels):
        """Write files as a DAQ would, and register them."""
        storage = storage or self.archive
        for path, content in files.items():
            write(storage, path, content)
            await self.post("file.input", dataset=name, storage=storage.name, path=path, labels=labels)
        if close:
            await self.post("dataset.close", dataset=name, files=list(files))
        await self.drain()

    async def work(self):
        while await upload_next(self.database, self.storages) | await delete_next(self.database, self.storages):
            pass

    async def inspect(self):
        await self.sql("UPDATE storages SET probed = NULL, alarm_until = NULL, due = now()")
        await self.sql("UPDATE files SET suspected = now() WHERE state IN ('STORED', 'MISSING', 'DAMAGED')")
        await Prober(self.database, self.storages).probe_due()
        verifier = Verifier(self.database, self.storages, 2**40, timedelta(days=1))
        while await scan_next(self.database, self.storages, timedelta(days=1)) | await verifier.verify_next():
            pass

    async def let_time_pass(self):
        """Run out every lease, reservation and pause."""
        await self.sql("UPDATE datasets SET busy_until = NULL, due = now()")
        await self.sql("UPDATE files SET due = now() WHERE due IS NOT NULL")

    async def states(self):
        return dict(await self.sql("SELECT name, state FROM datasets ORDER BY id"))

    async def errors(self):
        return [letter.error for letter in await list_dead_letters(self.database)]
