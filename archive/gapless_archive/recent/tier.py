"""The recent tier, as reads see it."""

import asyncio
from collections.abc import AsyncIterator

import numpy as np

from gapless_archive.catalog.storages import Storages
from gapless_archive.dedup.ordering import newest
from gapless_archive.model.columns import Column, slices_within
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection, owners
from gapless_archive.model.tier import Candidates, Cursor, Scan, ScanRange
from gapless_archive.recent.blocks import ENTRY, SHARD_BITS, blocks_with, join_blocks
from gapless_archive.recent.deposits import read_deposit
from gapless_archive.recent.pages import fetch_ranges
from gapless_archive.recent.writes import load_directories, needs_deposit, recent_writes
from gapless_common.database import Connection, Database, Executor
from gapless_common.samples import Samples
from gapless_common.telemetry import tracing

FETCH_BYTES = 8 << 20
# Blocks rank after all row groups, since their samples arrived later.
_FIRST_RANK = 1 << 31
# Enough for the first round to settle channels of 1 Hz.
_FIRST_DEPTH_NS = 1_050_000_000
_MAX_DEPTH_NS = 10**17


class Recent:
    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._storages = storages
        self._server = None
        self._directories: dict[int, bytes] = {}
        self._joined = np.zeros(0, ENTRY)

    async def cursor(self, snapshot: Connection, wanted: Scan, left: ScanRange) -> Cursor:
        blocks = await asyncio.to_thread(blocks_with, await self.directory(snapshot), wanted.selection, *left.times())
        return _BlockCursor(self, wanted, left, blocks)

    async def last(self, wanted: Scan, floors: Column) -> Candidates:
        search, found = _BlockSearch(await self.directory(self._database), wanted.selection, wanted.last), []
        best = floors.copy()
        while len(entries := await asyncio.to_thread(search.next_round, best)):
            async for samples in self.chunks(entries, search.waiting):
                samples = samples[samples.rows["time"] <= wanted.last]
                found.append(samples := newest(samples[await wanted.counts(samples)]).packed())
                np.maximum.at(best, owners(samples.rows)[0], samples.rows["time"])
        return Candidates(Samples.join(found), np.zeros(len(floors), bool))

    async def directory(self, connection: Executor) -> Column:
        """The entries of all blocks that are not yet in files, in order of arrival."""
        server, writes = await recent_writes(connection)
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
            return await self._storages.in_archive(
                lambda at: read_deposit(at, deposit, entries["start"], entries["stored"])
            )
        except DamagedFile:
            if await needs_deposit(self._database, write):
                raise
            return []


class _BlockCursor:
    def __init__(self, recent: Recent, wanted: Scan, left: ScanRange, blocks: Column) -> None:
        self._recent, self._wanted, self._left = recent, wanted, left
        begins = ~blocks["last_time"] if left.backwards else blocks["first_time"]
        order = np.argsort(begins, kind="stable")
        self._blocks, self._begins, self._ranks = blocks.take(order), begins[order], order + _FIRST_RANK

    def next_key(self) -> int:
        return int(self._begins[0]) if len(self._begins) else LATEST

    async def load(self, budget: int) -> list[Samples]:
        within = np.cumsum(self._blocks["bytes"]) <= budget
        count = max(1, np.count_nonzero(within & (self._begins <= self._left.limit)))
        samples, sources = await self._recent.fetch(self._blocks[:count], self._wanted.selection)
        first, last = self._left.times()
        kept: Column = np.flatnonzero((samples.rows["time"] >= first) & (samples.rows["time"] <= last))
        samples, ranks = samples[kept], self._ranks[sources[kept]]
        if not (counting := await self._wanted.counts(samples)).all():
            samples, ranks = samples[counting], ranks[counting]
        owners(samples.rows)[1][:] = ranks
        self._blocks, self._begins, self._ranks = self._blocks[count:], self._begins[count:], self._ranks[count:]
        return [samples.packed()]


class _BlockSearch:
    """Each round takes the latest blocks of each shard, going deeper, until none is left that could hold better."""

    def __init__(self, directory: Column, selection: Selection, time: int) -> None:
        self._entries, self._time = directory, time
        self._depth = _FIRST_DEPTH_NS
        self.waiting = selection
        # By shard, the latest time that its unread blocks can offer.
        self._bounds: Column | None = None

    def next_round(self, best: Column) -> Column:
        positions = self.waiting.positions
        shards = self.waiting.ids[positions] >> SHARD_BITS
        if self._bounds is not None:
            bounds = self._bounds[shards]
            self.waiting = self.waiting.only(positions[(best[positions] <= bounds) & (bounds > EARLIEST)])
        if not len(self.waiting.positions):
            return self._entries[:0]
        entries = blocks_with(self._entries, self.waiting, last=self._time)
        reach, homes = np.minimum(entries["last_time"], self._time), np.ascontiguousarray(entries["shard"])
        tops = np.full(shards.max() + 1, EARLIEST)
        np.maximum.at(tops, homes, reach)
        behind = (tops[homes] - reach).view(np.uint64)
        while entries["bytes"][taken := behind <= self._depth].sum() > 2 * FETCH_BYTES and self._depth:
            self._depth //= 4
        self._depth = min(max(4 * self._depth, 10**6), _MAX_DEPTH_NS)
        self._bounds = np.full(len(tops), EARLIEST)
        np.maximum.at(self._bounds, homes, np.where(taken, EARLIEST, reach))
        self._entries = entries.compress(~taken)
        return entries.compress(taken)
