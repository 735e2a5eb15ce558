"""The last sample at or before a time, among those in files."""

import asyncio
from contextlib import suppress
from functools import partial

import numpy as np

from gapless_archive.channels.expiry import may_be_gone
from gapless_archive.model.columns import Column, any_between
from gapless_archive.model.errors import DamagedFile, Moved
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection
from gapless_archive.model.tier import Candidates, Scan
from gapless_archive.parquet.cache import FileCache
from gapless_archive.parquet.file import File, Group
from gapless_archive.parquet.leases import count_rewrites
from gapless_archive.parquet.parts import Part, first_index_from, newest_index, samples_back_from
from gapless_archive.parquet.sample_files import groups_with, read_group
from gapless_common.database import Database
from gapless_common.samples import Samples

_PAGE = 64
# Thousands of channels have a row in nearly every row group of a file.
_THREADS = 2


class FileLookup:
    """Goes back through the files, those that end latest first, until a sample or an index settles each channel."""

    def __init__(self, database: Database, cache: FileCache, wanted: Scan, floors: Column) -> None:
        self._database, self._cache, self._selection, self._time = database, cache, wanted.selection, wanted.last
        self._best = floors.copy()
        # For each channel, the windows up to this one have nothing more to give.
        self._settled = np.where(wanted.selection.ids >= 0, 0, LATEST)
        self._found: list[Samples] = []
        self._doubtful = np.zeros(len(floors), bool)

    async def candidates(self) -> Candidates:
        if head := await newest_index(self._database):
            await (self._consult(head) if head.extent.last_time <= self._time else self._search())
        return Candidates(Samples.join(self._found), self._doubtful)

    async def _search(self) -> None:
        after, version = (LATEST, LATEST), None
        while (settled := int(self._settled.min(initial=LATEST))) < LATEST:
            parts = await samples_back_from(self._database, self._time, settled, after, _PAGE)
            now = await count_rewrites(self._database)
            if version not in (None, now):
                raise Moved
            for part in parts:
                self._settled[self._best > part.extent.last_time] = LATEST
                await self._visit(part)
            if len(parts) < _PAGE:
                return
            after, version = (parts[-1].extent.last_time, parts[-1].file), now

    def _waiting_for(self, part: Part) -> Selection | None:
        if len(positions := np.flatnonzero(self._settled < part.identity.last_window)):
            waiting = self._selection.only(positions)
            if any_between(waiting.sorted_names, part.extent.first_name, part.extent.last_name):
                return waiting
        return None

    async def _visit(self, part: Part) -> None:
        waiting = self._waiting_for(part)
        if waiting and part.extent.last_time <= self._time:
            for index in await first_index_from(self._database, part.identity.last_window):
                # It only saves reading the files.
                with suppress(DamagedFile):
                    await self._consult(index)
            waiting = self._waiting_for(part)
        if waiting:
            numbers = self._groups((await self._cache.footer(part)).groups, waiting)
            shares = [numbers[start::_THREADS] for start in range(min(_THREADS, len(numbers)))]
            reads = (self._cache.read(part, partial(self._read, waiting, share)) for share in shares)
            for samples in await asyncio.gather(*reads):
                self._add(samples)

    async def _consult(self, part: Part) -> None:
        index, window = await self._cache.index(part), part.identity.last_window
        positions = np.flatnonzero(self._settled < window)
        lines = index.find(self._selection.keys[positions])
        self._settled[positions[lines < 0]] = window
        positions, lines = positions[lines >= 0], lines[lines >= 0]
        times = index.newest.rows["time"][lines]
        self._settled[positions[times <= self._time]] = window
        useful = (times <= self._time) & (times >= self._best[positions])
        positions, lines, times = positions[useful], lines[useful], times[useful]
        if not len(positions):
            return
        gone = await may_be_gone(self._database, self._selection.ids[positions], times)
        self._doubtful[positions] |= gone | index.tallies["omitted"][lines]
        samples = index.newest[lines].packed()
        samples.rows["channel"] = positions
        self._add(samples)

    def _groups(self, groups: list[Group], selection: Selection) -> list[int]:
        """A long channel has many row groups to itself, and only the last that begins in time matters."""
        return [
            number
            for number in groups_with(groups, selection, EARLIEST, self._time)
            if not any(
                following.last_channel == groups[number].first_channel and following.first_time <= self._time
                for following in groups[number + 1 : number + 2]
            )
        ]

    def _read(self, selection: Selection, numbers: list[int], file: File) -> Samples:
        return Samples.join([read_group(file, number, selection, last=self._time, ends=True) for number in numbers])

    def _add(self, samples: Samples) -> None:
        self._found.append(samples)
        np.maximum.at(self._best, samples.rows["channel"], samples.rows["time"])
