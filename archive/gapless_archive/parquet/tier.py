"""The Parquet tier, as reads see it."""

import heapq
from collections import defaultdict
from functools import partial
from typing import NamedTuple

from gapless_archive.model.columns import Column, any_between
from gapless_archive.model.results import LATEST
from gapless_archive.model.rows import owners
from gapless_archive.model.tier import Candidates, Cursor, Scan, ScanRange
from gapless_archive.parquet.cache import FileCache
from gapless_archive.parquet.file import File
from gapless_archive.parquet.lookup import FileLookup
from gapless_archive.parquet.parts import SAMPLE_KINDS, Kind, Part, beginning_after, samples_between
from gapless_archive.parquet.sample_files import groups_with, read_group
from gapless_common.database import Connection, Database
from gapless_common.samples import Samples

PLANNED_PARTS = 256


class _Source(NamedTuple):
    """A part that has not been opened, or one of its row groups."""

    begins: int
    # Orders the row groups by arrival.
    rank: int
    part: Part
    group: int | None = None
    bytes: int = 0


class Parquet:
    def __init__(self, database: Database, cache: FileCache) -> None:
        self._database, self._cache = database, cache

    async def cursor(self, snapshot: Connection, wanted: Scan, left: ScanRange) -> Cursor:
        edge = await beginning_after(snapshot, left.key(left.reached), PLANNED_PARTS, backwards=left.backwards)
        if edge is not None:
            left.limit = min(left.limit, left.key(edge))
        return _FileCursor(self._cache, wanted, left, await samples_between(snapshot, *left.times()))

    async def last(self, wanted: Scan, floors: Column) -> Candidates:
        return await FileLookup(self._database, self._cache, wanted, floors).candidates()


class _FileCursor:
    def __init__(self, cache: FileCache, wanted: Scan, left: ScanRange, parts: list[Part]) -> None:
        self._cache, self._wanted, self._left = cache, wanted, left
        self._sources: list[_Source] = []
        rank = 0
        for part in sorted(parts, key=lambda p: (SAMPLE_KINDS.index(Kind(p.identity.kind)), p.identity.last_window)):
            extent = part.extent
            if any_between(wanted.selection.sorted_names, extent.first_name, extent.last_name):
                heapq.heappush(self._sources, _Source(left.beginning(extent.first_time, extent.last_time), rank, part))
                rank += extent.row_groups

    def next_key(self) -> int:
        return self._sources[0].begins if self._sources else LATEST

    async def load(self, budget: int) -> list[Samples]:
        chosen: dict[Part, list[_Source]] = defaultdict(list)
        while self._sources and budget > 0 and self._sources[0].begins <= self._left.limit:
            # A file is not opened ahead of need, so a damaged one fails only the reads that reach it.
            if chosen and self._sources[0].group is None:
                break
            source = heapq.heappop(self._sources)
            if source.group is None:
                await self._open(source)
                return []
            chosen[source.part].append(source)
            budget -= source.bytes
        loaded = [await self._cache.read(part, partial(self._read, sources)) for part, sources in chosen.items()]
        return [samples for some in loaded for samples in some]

    async def _open(self, source: _Source) -> None:
        groups, event = (await self._cache.footer(source.part)).groups, self._wanted.event
        for number in groups_with(groups, self._wanted.selection, *self._left.times()):
            group = groups[number]
            if event is None or group.events[0] <= event <= group.events[1]:
                begins = self._left.beginning(group.first_time, group.last_time)
                heapq.heappush(self._sources, _Source(begins, source.rank + number, source.part, number, group.bytes))

    def _read(self, sources: list[_Source], file: File) -> list[Samples]:
        loaded = [
            read_group(file, source.group or 0, self._wanted.selection, *self._left.times()) for source in sources
        ]
        for source, samples in zip(sources, loaded, strict=True):
            owners(samples.rows)[1][:] = source.rank
        return loaded
