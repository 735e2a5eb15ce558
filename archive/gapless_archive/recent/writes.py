"""The table `writes`: putting samples into PostgreSQL, and finding them there."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from itertools import chain, compress
from typing import Literal

import asyncpg
import numpy as np

from gapless_archive.channels.losses import Loss, store_losses
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import Moved
from gapless_archive.recent.blocks import ENTRY, blob_bytes, cut_blocks
from gapless_archive.recent.deposits import CHECKSUM_BYTES, MAGIC, Depositor
from gapless_archive.recent.pages import Pages
from gapless_common.database import Connection, Database, Executor
from gapless_common.samples import Samples

Origin = Literal["worker", "backfill", "carried"]

# Blocks whose values average the first are deposited, if they come to the second together. Less is not worth a file.
_LARGE_VALUE_BYTES = 1024
_LEAST_DEPOSIT_BYTES = 2 << 20


class Write:
    """Made before its transaction begins, so that no lock is held while the samples are sorted."""

    def __init__(self, samples: Samples, origin: Origin) -> None:
        self._directory, self._blocks = cut_blocks(samples)
        self._origin = origin

    @asynccontextmanager
    async def transaction(self, connection: Connection, depositor: Depositor | None) -> AsyncIterator[None]:
        """One in which to `insert`, begun after the large values have been deposited."""
        deposit, may_be_committed = await self._deposit(depositor) if depositor else 0, False
        try:
            async with connection.transaction():
                yield
                may_be_committed = True
        except Exception:
            # Or else each attempt at a database that is full would leave a file.
            if depositor and deposit and not may_be_committed:
                await depositor.withdraw(deposit)
            raise

    async def insert(self, connection: Connection, watermarks: Mapping[int, int] | None = None) -> int:
        """Takes no lock that another writer could want. Returns the write's id."""
        paged = self._directory["deposit"] == 0
        sizes = self._directory["stored"][paged]
        self._directory["start"][paged] = np.cumsum(sizes) - sizes
        write = await insert_directory(connection, self._directory, self._origin, watermarks or {})
        await Pages(b"".join(chain.from_iterable(compress(self._blocks, paged.tolist())))).insert(connection, write)
        return write

    async def _deposit(self, depositor: Depositor) -> int:
        directory = self._directory
        large = blob_bytes(directory) // _LARGE_VALUE_BYTES >= directory["rows"]
        sizes = directory["stored"][large] + CHECKSUM_BYTES
        if sizes.sum() < _LEAST_DEPOSIT_BYTES:
            return 0
        directory["deposit"][large] = deposit = await depositor.put(list(compress(self._blocks, large)))
        directory["start"][large] = len(MAGIC) + np.cumsum(sizes) - sizes
        return deposit


async def insert_directory(
    connection: Connection, directory: Column, origin: Origin, watermarks: Mapping[int, int]
) -> int:
    """The row of a write that has one deposit at most. Returns its id, which is also set in the directory."""
    write: int = await connection.fetchval("SELECT nextval('writes_id_seq')")
    directory["write"] = write
    await connection.execute(
        """INSERT INTO writes (id, origin, blocks, bytes, directory, deposit, sessions, watermarks)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8)""",
        *(write, origin, len(directory), int(directory["bytes"].sum()), directory.tobytes()),
        *(int(directory["deposit"].max(initial=0)), list(watermarks), list(watermarks.values())),
    )
    return write


async def load_directories(connection: Executor, writes: Sequence[int]) -> dict[int, bytes]:
    query = "SELECT id, directory FROM writes WHERE id = ANY($1) AND state <> 'purged'"
    directories = {row[0]: row[1] for row in await connection.fetch(query, writes)} if writes else {}
    if len(directories) < len(writes):
        raise Moved
    return directories


async def load_entries(connection: Executor, writes: Sequence[int]) -> Column:
    """The directories of these writes, joined in this order. Raises Moved."""
    directories = await load_directories(connection, writes)
    return np.frombuffer(b"".join(directories[write] for write in writes), ENTRY)


async def recent_writes(connection: Executor) -> asyncpg.Record:
    """When the server started, and the writes with blocks that are not yet flushed."""
    query = """SELECT pg_postmaster_start_time(),
                      ARRAY(SELECT id FROM writes WHERE state = 'recent' AND blocks > 0 ORDER BY id)"""
    return (await connection.fetch(query))[0]


async def writes_after(database: Database, write: int) -> asyncpg.Record:
    """Those with workers' samples, and the last before which no other can still be committed. Either may be None."""
    # No transaction of ingest lasts as long as the interval.
    query = """SELECT array_agg(id) FILTER (WHERE origin = 'worker' AND blocks > 0),
                      max(id) FILTER (WHERE stored < now() - interval '130 s')
               FROM writes WHERE id > $1"""
    return (await database.fetch(query, write))[0]


async def needs_deposit(database: Database, write: int) -> bool:
    """False if a rebuild has given it up. Raises Moved if the write has been flushed."""
    if (
        deposit := await database.fetchval("SELECT deposit FROM writes WHERE id = $1 AND state = 'recent'", write)
    ) is None:
        raise Moved from None
    return bool(deposit)


async def declare_losses(connection: Connection, losses: Sequence[Loss]) -> None:
    """With an empty write, which takes them into the next window's ledger."""
    if losses:
        await store_losses(connection, await insert_directory(connection, np.zeros(0, ENTRY), "backfill", {}), losses)
