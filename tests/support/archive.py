"""A real archive on a real database, filled through ingest's own commit but without Redis or workers."""

import asyncio
from contextlib import suppress

import numpy as np
import pytest

from gapless_archive.catalog.storages import Storages
from gapless_archive.compaction.service import Compactor
from gapless_archive.ingest.commit import commit_entries
from gapless_archive.ingest.entries import read_entry
from gapless_archive.ingest.first_values import FirstValues
from gapless_archive.model.errors import Moved
from gapless_archive.parquet.leases import Busy
from gapless_archive.query.reader import Reader
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.deposits import Depositor
from gapless_archive.settings import ArchiveSettings
from gapless_common.batch import encode_batch
from gapless_common.database import Database
from gapless_common.samples import Samples, ValueType, channel_key, new_rows
from gapless_common.streams import stream_of
from gapless_common.values import encode_value
from gapless_protos.batch_pb2 import Batch, Description, Mark, Match

WINDOW_SIZE = ArchiveSettings.model_fields["window_size"].default
# What one batch holds at most.
_BATCH_ROWS = 500_000


def make_samples(name, times, values, **columns):
    """`name` may be an array of channel keys instead. `columns` are other fields of ROW, each a number or an array."""
    rows, blobs = new_rows(len(times)), []
    rows["channel"], rows["time"] = channel_key(name) if isinstance(name, str) else name, times
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiub" and len(values):
        rows["type"] = encode_value(values[0])[0]
        rows["value"] = values.astype(np.float64 if values.dtype.kind == "f" else np.int64).view(np.uint64)
    else:
        for index, value in enumerate(values):
            rows["type"][index], stored = encode_value(value)
            if rows["type"][index] >= ValueType.STRING:
                blobs.append(stored)
                stored = len(blobs) - 1
            rows["value"][index] = stored
    for column, given in columns.items():
        rows[column] = given
    return Samples(rows, blobs)


def _listed(names):
    return [names] if isinstance(names, str) else list(names)


def opening(names, time_ns, **how):
    return Mark(channels=_listed(names), time_ns=int(time_ns), **how)


def closing(names, time_ns, cause):
    return Mark(channels=_listed(names), time_ns=int(time_ns), cause=cause)


def describing(names, time_ns, metadata):
    return Description(channels=_listed(names), time_ns=int(time_ns), metadata_json=metadata.model_dump_json())


def entry_fields(session, sequence, *contents, watermark=None, floor=1):
    """A stream entry with Samples, marks, descriptions and matches. By default its watermark is just past them all."""
    samples = Samples.join([each for each in contents if isinstance(each, Samples)])
    marks = [each for each in contents if isinstance(each, Mark)]
    if watermark is None:
        watermark = max([int(samples.rows["time"].max(initial=0)) + 1, *(mark.time_ns for mark in marks)])
    descriptions = [each for each in contents if isinstance(each, Description)]
    batch = Batch(session=session, sequence=sequence, watermark_ns=watermark, marks=marks, descriptions=descriptions)
    batch.matches.extend(each for each in contents if isinstance(each, Match))
    numbers = {b"sequence": b"%d" % sequence, b"floor": b"%d" % floor}
    return {b"session": session.encode(), **numbers, b"batch": encode_batch(batch, samples)}


class Archive:
    def __init__(self, database_url, storage_url, window_size=WINDOW_SIZE):
        self.database_url, self.storage_url = database_url, str(storage_url)
        self.database = Database(database_url, size=8)
        self.storages = Storages(self.database, self.storage_url)
        self.reader = Reader(self.database, self.storages)
        self.compactor = Compactor(self.database, self.storages, window_size, window_age=10**6)
        tiers = Tiers(self.database, self.storages)
        self._channels, self._depositor = tiers.channels, Depositor(self.storages)
        self._first_values = FirstValues(tiers)
        self._sequences = {}

    @classmethod
    async def open(cls, database_url, storage_url, **options):
        archive = cls(database_url, storage_url, **options)
        await archive.database.migrate()
        return archive

    def close(self):
        self.database.close()

    async def sql(self, query, *arguments):
        async with self.database.connection() as connection:
            return [tuple(row) for row in await connection.fetch(query, *arguments)]

    async def ingest(self, *entries):
        """Commit some `entry_fields` as ingest would, and return the Acks by session."""
        read = [read_entry(b"%d-0" % number, fields) for number, fields in enumerate(entries, 1)]
        acks, stream = {}, stream_of(read[0].session)
        while read:
            count = await self._first_values.settle(read)
            acks |= (await commit_entries(self.database, self._channels, self._depositor, stream, read[:count])).acks
            del read[:count]
        return acks

    async def put(self, *contents, session="s", watermark=None):
        """Store the session's next batch, of Samples, marks and descriptions."""
        if session not in self._sequences:
            stored = await self.sql("SELECT sequence FROM sessions WHERE name = $1", session)
            self._sequences[session] = stored[0][0] if stored else 0
        self._sequences[session] += 1
        acks = await self.ingest(entry_fields(session, self._sequences[session], *contents, watermark=watermark))
        assert acks[session] == (self._sequences[session], 0), await self.sql("SELECT error FROM dead_letters")

    async def record(self, name, times, values, *, session="s", watermark=None, **columns):
        """Store samples, with coverage that opens at the first unless it is open."""
        samples = make_samples(name, times, values, **columns)
        marks = [opening(name, samples.rows["time"].min())]
        for start in range(0, len(samples), _BATCH_ROWS):
            await self.put(*marks, samples[start : start + _BATCH_ROWS], session=session, watermark=watermark)

    async def compact(self, *, tidy=True):
        """Do what upkeep does for `gapless compact`, and purge at once. `tidy`: also merge, and apply retention."""
        [(request,)] = await self.sql(
            "INSERT INTO compaction_requests (write) SELECT coalesce(max(id), 0) FROM writes RETURNING id"
        )
        while True:
            with suppress(Busy, Moved):
                while await self.compactor.flush_next():
                    pass
                if tidy:
                    await self.compactor.tidy()
                break
            await asyncio.sleep(0.05)
        await self.sql("DELETE FROM compaction_requests WHERE id = $1", request)
        await self.compactor.purge(grace=0)

    async def read(self, names, *arguments, **options):
        """All chunks of `Reader.samples`, joined."""
        return Samples.join([chunk async for chunk in self.reader.samples(_listed(names), *arguments, **options)])


@pytest.fixture
async def archive(database_url, tmp_path):
    opened = await Archive.open(database_url, tmp_path / "archive")
    yield opened
    opened.close()
