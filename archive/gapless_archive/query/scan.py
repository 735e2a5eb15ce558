"""Samples in order of time, from both tiers, in bounded memory.

Blocks and row groups are loaded in the order in which they begin, and whatever lies before the next one is given out.
All samples of one time leave together. So when compaction moves something, or too much has piled up, the scan simply
starts afresh from the time that it has reached.
"""

import asyncio
import heapq
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.errors import Moved
from gapless_archive.parquet.file import File
from gapless_archive.parquet.parts import IS_SAMPLES, SAMPLE_KINDS, Kind, Part, find_parts
from gapless_archive.parquet.sample_files import any_between, groups_with, read_group
from gapless_archive.query.merge_buffer import Pile
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import owners
from gapless_archive.recent.tier import blocks_with
from gapless_common.samples import Samples

# The first loads are small, since many reads want only a few samples.
_FIRST_LOAD_BYTES = 1 << 20
LOAD_BYTES = 6 << 20
PLANNED_PARTS = 256

Hider = Callable[[Selection, Samples], Awaitable[Mask]]


@dataclass
class Scan:
    selection: Selection
    # Both are included.
    first: int
    last: int
    backwards: bool = False
    # Says which samples from blocks to leave out. Those in files have passed it.
    hider: Hider | None = None
    # Only a hint: row groups without this event number may be passed over.
    event: int | None = None


class _Source(NamedTuple):
    """A part that has not been opened, or one of its row groups."""

    begins: int
    # Orders all row groups and blocks by arrival.
    rank: int
    part: Part
    group: int | None = None
    bytes: int = 0


async def scan(tiers: Tiers, wanted: Scan) -> AsyncGenerator[Samples]:
    first, last = wanted.first, wanted.last
    while first <= last and len(wanted.selection.positions):
        pile = Pile(first, last, backwards=wanted.backwards)
        with suppress(Moved):
            async for chunk in _Pass(tiers, wanted, pile).chunks():
                yield chunk
        first, last = (first, ~pile.reached) if wanted.backwards else (pile.reached, last)


class _Pass:
    def __init__(self, tiers: Tiers, wanted: Scan, pile: Pile) -> None:
        self._tiers = tiers
        self._wanted = wanted
        self._pile = pile
        self._sources: list[_Source] = []

    async def chunks(self) -> AsyncGenerator[Samples]:
        pile, budget = self._pile, _FIRST_LOAD_BYTES
        await self._plan()
        while pile.reached <= pile.limit:
            await self._load(budget)
            budget = min(4 * budget, LOAD_BYTES)
            for chunk in await asyncio.to_thread(pile.take_before, self._next_beginning()):
                yield chunk

    async def _plan(self) -> None:
        pile, selection = self._pile, self._wanted.selection
        async with self._tiers.snapshot() as (connection, directory):
            ahead = "last_time < $1 ORDER BY 1 DESC" if pile.backwards else "first_time > $1 ORDER BY 1"
            edge = await connection.fetchval(
                f"SELECT {ahead.split()[0]} FROM parts WHERE {IS_SAMPLES} AND {ahead} OFFSET {PLANNED_PARTS} LIMIT 1",
                pile.key(pile.reached),
            )
            if edge is not None:
                pile.limit = min(pile.limit, pile.key(edge))
            overlapping = f"{IS_SAMPLES} AND last_time >= $1 AND first_time <= $2"
            parts = await find_parts(connection, overlapping, *pile.times())
        rank = 0
        for part in sorted(parts, key=lambda p: (SAMPLE_KINDS.index(Kind(p.identity.kind)), p.identity.last_window)):
            extent = part.extent
            if any_between(selection.sorted_names, extent.first_name, extent.last_name):
                heapq.heappush(self._sources, _Source(pile.beginning(extent.first_time, extent.last_time), rank, part))
                rank += extent.row_groups
        blocks = await asyncio.to_thread(blocks_with, directory, selection, *pile.times())
        begins = ~blocks["last_time"] if pile.backwards else blocks["first_time"]
        order = np.argsort(begins, kind="stable")
        self._blocks, self._block_begins, self._block_ranks = blocks.take(order), begins[order], order + rank

    def _next_beginning(self) -> int:
        nexts = [*self._block_begins[:1].tolist(), *(source.begins for source in self._sources[:1])]
        return int(min([*nexts, self._pile.limit + 1]))

    async def _load(self, budget: int) -> None:
        """Load the sources that begin next: row groups or blocks, whichever comes first."""
        if (beginning := self._next_beginning()) > self._pile.limit:
            return
        if self._sources and self._sources[0].begins == beginning:
            await self._load_groups(budget)
        else:
            await self._load_blocks(budget)

    async def _load_groups(self, budget: int) -> None:
        chosen: dict[Part, list[_Source]] = defaultdict(list)
        while self._sources and budget > 0 and self._sources[0].begins <= self._pile.limit:
            # A file is not opened ahead of need, so a damaged one fails only the reads that reach it.
            if chosen and self._sources[0].group is None:
                break
            source = heapq.heappop(self._sources)
            if source.group is None:
                await self._open(source)
                return
            chosen[source.part].append(source)
            budget -= source.bytes
        for part, sources in chosen.items():
            await self._tiers.shelf.read(part, partial(self._read, sources))

    async def _open(self, source: _Source) -> None:
        groups, event = (await self._tiers.shelf.footer(source.part)).groups, self._wanted.event
        for number in groups_with(groups, self._wanted.selection, *self._pile.times()):
            group = groups[number]
            if event is None or group.events[0] <= event <= group.events[1]:
                begins = self._pile.beginning(group.first_time, group.last_time)
                heapq.heappush(self._sources, _Source(begins, source.rank + number, source.part, number, group.bytes))

    def _read(self, sources: list[_Source], file: File) -> None:
        for source in sources:
            samples = read_group(file, source.group or 0, self._wanted.selection, *self._pile.times())
            owners(samples.rows)[1][:] = source.rank
            self._pile.add(samples)

    async def _load_blocks(self, budget: int) -> None:
        within = np.cumsum(self._blocks["bytes"]) <= budget
        count = max(1, np.count_nonzero(within & (self._block_begins <= self._pile.limit)))
        samples, sources = await self._tiers.recent.fetch(self._blocks[:count], self._wanted.selection)
        first, last = self._pile.times()
        kept: Column = np.flatnonzero((samples.rows["time"] >= first) & (samples.rows["time"] <= last))
        samples, ranks = samples[kept], self._block_ranks[sources[kept]]
        if self._wanted.hider and (hidden := await self._wanted.hider(self._wanted.selection, samples)).any():
            samples, ranks = samples[~hidden], ranks[~hidden]
        owners(samples.rows)[1][:] = ranks
        self._pile.add(samples.packed())
        self._blocks = self._blocks[count:]
        self._block_begins, self._block_ranks = self._block_begins[count:], self._block_ranks[count:]


async def gather(tiers: Tiers, wanted: Scan) -> Samples:
    """For a scan that is known to be short."""
    return Samples.join([chunk async for chunk in scan(tiers, wanted)])
