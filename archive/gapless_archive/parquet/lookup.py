"""The last sample at or before a time, among those in files."""

import asyncio
from contextlib import suppress
from functools import partial

import numpy as np

from gapless_archive.channels.losses import may_be_gone
from gapless_archive.channels.registry import Selection
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import DamagedFile, Moved
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.parquet.file import File, Group
from gapless_archive.parquet.parts import IS_SAMPLES, Part, find_parts, newest_notes
from gapless_archive.parquet.sample_files import any_between, groups_with, read_group
from gapless_archive.query.tiers import Tiers
from gapless_common.samples import Samples

_PAGE = 64
# Thousands of channels have a row in nearly every row group of a file.
_THREADS = 2


class FiledLookup:
    """Goes back through the files, those that end latest first, until a sample or a note settles each channel."""

    def __init__(self, tiers: Tiers, selection: Selection, time: int, floors: Column | None = None) -> None:
        """Samples before a channel's floor are of no interest."""
        self._tiers, self._selection, self._time = tiers, selection, time
        self._best = np.full(len(selection), EARLIEST) if floors is None else floors.copy()
        # For each channel, the windows up to this one have nothing more to give.
        self._settled = np.where(selection.ids >= 0, 0, LATEST)
        self._found: list[Samples] = []
        # The channels whose candidate may be a note that lacks its value, or whose sample has gone.
        self.doubtful = np.zeros(len(selection), bool)

    async def candidates(self) -> Samples:
        """Among them is each channel's answer. Raises Moved."""
        async with self._tiers.database.connection() as connection:
            head = await newest_notes(connection)
        if head is None:
            return Samples()
        if head.extent.last_time <= self._time:
            await self._consult(head)
        else:
            await self._search()
        return Samples.join(self._found)

    async def _search(self) -> None:
        after, version = (LATEST, LATEST), None
        while (settled := int(self._settled.min(initial=LATEST))) < LATEST:
            async with self._tiers.database.connection() as connection:
                parts = await find_parts(
                    connection,
                    f"""{IS_SAMPLES} AND first_time <= $1 AND last_window > $2 AND last_time <= $3
                        AND (last_time, file) < ($3, $4) ORDER BY last_time DESC, file DESC LIMIT {_PAGE}""",
                    *(self._time, settled, *after),
                )
                now = await connection.fetchval("SELECT commits FROM compaction_leases WHERE job = 'tidy'")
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
            async with self._tiers.database.connection() as connection:
                clauses = "kind = 'notes' AND last_window >= $1 ORDER BY last_window LIMIT 1"
                nearest = await find_parts(connection, clauses, part.identity.last_window)
            for notes in nearest:
                # They only save reading the files.
                with suppress(DamagedFile):
                    await self._consult(notes)
            waiting = self._waiting_for(part)
        if waiting:
            numbers = self._groups((await self._tiers.shelf.footer(part)).groups, waiting)
            shares = [numbers[start::_THREADS] for start in range(min(_THREADS, len(numbers)))]
            reads = (self._tiers.shelf.read(part, partial(self._read, waiting, share)) for share in shares)
            for samples in await asyncio.gather(*reads):
                self._add(samples)

    async def _consult(self, part: Part) -> None:
        notes, window = await self._tiers.shelf.notes(part), part.identity.last_window
        positions = np.flatnonzero(self._settled < window)
        lines = notes.find(self._selection.keys[positions])
        self._settled[positions[lines < 0]] = window
        positions, lines = positions[lines >= 0], lines[lines >= 0]
        times = notes.newest.rows["time"][lines]
        self._settled[positions[times <= self._time]] = window
        useful = (times <= self._time) & (times >= self._best[positions])
        positions, lines, times = positions[useful], lines[useful], times[useful]
        if not len(positions):
            return
        async with self._tiers.database.connection() as connection:
            gone = await may_be_gone(connection, self._selection.ids[positions], times)
        self.doubtful[positions] |= gone | notes.tallies["omitted"][lines]
        samples = notes.newest[lines].packed()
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
