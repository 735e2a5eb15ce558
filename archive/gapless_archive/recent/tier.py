"""Finding and fetching blocks."""

import asyncio
from collections.abc import AsyncIterator, Sequence

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.model.columns import Column, slices_within
from gapless_archive.model.errors import DamagedFile, Moved
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.parquet.cache import Shelf
from gapless_archive.recent.blocks import ENTRY, holding, join_blocks
from gapless_archive.recent.deposits import read_deposit
from gapless_archive.recent.pages import fetch_ranges
from gapless_common.database import Connection, Database
from gapless_common.samples import Samples
from gapless_common.telemetry import tracing

FETCH_BYTES = 8 << 20


async def load_directories(connection: Connection, writes: Sequence[int]) -> dict[int, bytes]:
    query = "SELECT id, directory FROM writes WHERE id = ANY($1) AND state <> 'purged'"
    directories = {row[0]: row[1] for row in await connection.fetch(query, writes)} if writes else {}
    if len(directories) < len(writes):
        raise Moved
    return directories


def blocks_with(directory: Column, selection: Selection, first: int = EARLIEST, last: int = LATEST) -> Column:
    """The entries of the blocks that may hold samples of the selection from the first time to the last."""
    hits = holding(directory, selection.ids[selection.positions])
    hits &= (directory["first_time"] <= last) & (directory["last_time"] >= first)
    return directory if hits.all() else directory.compress(hits)


class Recent:
    def __init__(self, database: Database, shelf: Shelf) -> None:
        self._database = database
        self._shelf = shelf
        self._server = None
        self._directories: dict[int, bytes] = {}
        self._joined = np.zeros(0, ENTRY)

    async def directory(self, connection: Connection) -> Column:
        """The entries of all blocks that are not yet in files, in order of arrival."""
        [(server, writes)] = await connection.fetch(
            """SELECT pg_postmaster_start_time(),
                      ARRAY(SELECT id FROM writes WHERE state = 'recent' AND blocks > 0 ORDER BY id)"""
        )
        # After a failover, a number may be another write's.
        known = self._directories if server == self._server else {}
        if known and list(known) == writes:
            return self._joined
        known = known | await load_directories(connection, [write for write in writes if write not in known])
        self._server, self._directories = server, {write: known[write] for write in writes}
        self._joined = np.frombuffer(b"".join(self._directories.values()), ENTRY)
        return self._joined

    async def fetch(self, entries: Column, selection: Selection | None) -> tuple[Samples, Column]:
        """As `join_blocks`, in the order of the entries. Raises Moved or Unreadable."""
        blocks: dict[int, memoryview] = {}
        with tracing.step("fetch blocks", blocks=len(entries)):
            for deposit in np.unique(entries["deposit"]).tolist():
                places = np.flatnonzero(entries["deposit"] == deposit)
                fetch = self._from_deposit if deposit else self._from_pages
                blocks.update(zip(places.tolist(), await fetch(entries.take(places)), strict=False))
        found = np.array(sorted(blocks), np.intp)
        ordered = [blocks[place] for place in found.tolist()]
        samples, sources = await asyncio.to_thread(join_blocks, entries.take(found), ordered, selection)
        return samples, sources if len(found) == len(entries) else found[sources]

    async def chunks(self, entries: Column, selection: Selection | None) -> AsyncIterator[Samples]:
        for chunk in slices_within(entries["bytes"], FETCH_BYTES):
            yield (await self.fetch(entries[chunk], selection))[0]

    async def _from_pages(self, entries: Column) -> list[memoryview]:
        async with self._database.connection(timeout=120) as connection:
            return await fetch_ranges(connection, entries["write"], entries["start"], entries["stored"])

    async def _from_deposit(self, entries: Column) -> list[memoryview]:
        """Nothing, if a rebuild has given it up."""
        write, deposit = int(entries["write"][0]), int(entries["deposit"][0])
        try:
            return await self._shelf.use(lambda at: read_deposit(at, deposit, entries["start"], entries["stored"]))
        except DamagedFile:
            async with self._database.connection() as connection:
                named = await connection.fetchval(
                    "SELECT deposit FROM writes WHERE id = $1 AND state = 'recent'", write
                )
            if named is None:
                raise Moved from None
            if named:
                raise
            return []
