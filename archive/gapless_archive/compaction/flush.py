"""Flushing: the oldest writes become the files of the next window."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from gapless_archive.channels.spans import store_handovers
from gapless_archive.compaction.lease import Turn
from gapless_archive.compaction.overlap import already_filed
from gapless_archive.compaction.sorting import Heap, ahead, sorted_chunks
from gapless_archive.model.columns import Column, Mask, slices_within
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.rows import is_bulky, owners
from gapless_archive.model.selection import Selection
from gapless_archive.model.spans import Handovers
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.file import File
from gapless_archive.parquet.last_values import Notes, combine, note, write_notes
from gapless_archive.parquet.ledger import ledger_of, write_ledger
from gapless_archive.parquet.parts import SAMPLE_KINDS, Extent, Identity, Kind, Part, newest_of_kind, samples_of_windows
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import add_up, summarise, write_summaries
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import Backlog, changes_in, mark_flushed
from gapless_archive.recent.deposits import path_of
from gapless_archive.recent.tier import FETCH_BYTES
from gapless_archive.recent.writes import Write, insert_directory, load_entries
from gapless_common.samples import Samples

log = logging.getLogger(__name__)

# A sample that was this old when its window began goes into a file of late samples.
LATE_NS = 3600 * 10**9


class _Loaded(NamedTuple):
    selection: Selection
    # `channel` is the position in the selection, and the session.
    samples: Samples
    ledger: pa.Table
    # The two newest last-value indexes.
    heads: list[Part]
    # These go back into PostgreSQL: samples whose channel has no name yet, and the entries of damaged blocks.
    nameless: list[Samples]
    unreadable: list[Column]


class _Choice(NamedTuple):
    new: Mask
    # What cannot be decided yet, and goes back into PostgreSQL.
    carried: Samples
    handovers: Handovers


async def file_window(turn: Turn, backlog: Backlog, heap: Heap) -> None:
    loaded = await _load(turn.tiers, backlog, heap)
    notes = await _notes_so_far(turn.tiers, loaded.heads, loaded.selection)
    choice = await _choose(turn.tiers, loaded, notes, overtaken=backlog.overtaken)
    if choice.new.any() or loaded.ledger.num_rows:
        await _Window(turn, loaded, notes).write(choice.new, backlog.began_ns - LATE_NS)
    await _commit(turn, backlog, loaded, choice)
    heap.clear(len(loaded.samples))
    log.debug("flushed %d of %d samples, and put back %d", choice.new.sum(), len(loaded.samples), len(choice.carried))


async def _load(tiers: Tiers, backlog: Backlog, heap: Heap) -> _Loaded:
    await tiers.shelf.use(Storage.check)
    async with tiers.database.connection(timeout=600) as connection:
        await tiers.channels.refresh(connection)
        entries = await load_entries(connection, backlog.writes)
        ledger = ledger_of(await changes_in(connection, backlog.writes))
        heads = await newest_of_kind(connection, Kind.NOTES, 2)
    selection = tiers.channels.everything()
    heap.clear(int(entries["rows"].sum()))
    nameless, unreadable = [], []

    async def fetch(some: Column) -> Samples:
        while True:
            try:
                return (await tiers.recent.fetch(some, None))[0]
            except DamagedFile as error:
                log.error("%s, so its samples wait for it to be put back", error)
                bad = np.array([path_of(deposit) == error.path for deposit in some["deposit"].tolist()])
                unreadable.append(some[bad])
                some = some[~bad]

    def add(chunk: Samples) -> None:
        positions = selection.positions_of(owners(chunk.rows)[0])
        if (unknown := positions < 0).any():
            nameless.append(chunk[unknown].packed())
            chunk, positions = chunk[~unknown], positions[~unknown]
        owners(chunk.rows)[0][:] = positions
        heap.add(chunk)

    # PostgreSQL sends a chunk while the one before is being added.
    chunk = Samples()
    for some in slices_within(entries["bytes"], FETCH_BYTES):
        chunk, _ = await asyncio.gather(fetch(entries[some]), asyncio.to_thread(add, chunk))
    add(chunk)
    return _Loaded(selection, heap.samples, ledger, heads, nameless, unreadable)


async def _notes_so_far(tiers: Tiers, heads: Sequence[Part], selection: Selection) -> Notes:
    """Damaged notes are made again from earlier ones and the samples since, so they cannot stop compaction."""
    try:
        return await tiers.shelf.notes(heads[0] if heads else None)
    except DamagedFile as error:
        log.error("%s, so its notes are being made again", error)
    notes = await _notes_so_far(tiers, heads[1:], selection)
    windows = (heads[1].identity.last_window if heads[1:] else 0, heads[0].identity.last_window)

    def take_in(notes: Notes, file: File) -> Notes:
        return combine([notes, *(note(samples, selection.keys) for samples in read_all(file, selection))])

    for part in await samples_of_windows(tiers.database, *windows):
        notes = await tiers.shelf.read(part, partial(take_in, notes))
    return notes


async def _choose(tiers: Tiers, loaded: _Loaded, notes: Notes, *, overtaken: bool) -> _Choice:
    selection, samples, hiding = loaded.selection, loaded.samples, Hiding(tiers, defers_damage=True)
    hidden, undecided = await hiding.judge(selection, samples)
    filed, perhaps_filed = await already_filed(tiers, selection, samples, notes, retimed_too=overtaken)
    undecided[perhaps_filed] = True
    new = ~(hidden | undecided)
    new[filed] = False
    carried = samples[undecided].packed()
    owners(carried.rows)[0][:] = selection.ids[owners(carried.rows)[0]]
    return _Choice(new, Samples.join([carried, *loaded.nameless]), hiding.final)


async def _commit(turn: Turn, backlog: Backlog, loaded: _Loaded, choice: _Choice) -> None:
    put_back = await asyncio.to_thread(Write, choice.carried, "carried")
    async with turn.commit() as connection:
        await mark_flushed(connection, backlog.writes)
        await store_handovers(connection, choice.handovers)
        if len(choice.carried):
            await put_back.insert(connection)
        for directory in loaded.unreadable:
            await insert_directory(connection, directory, "carried", {})


class _Window:
    def __init__(self, turn: Turn, loaded: _Loaded, notes: Notes) -> None:
        self._turn, self._loaded, self._selection = turn, loaded, loaded.selection
        self._number = loaded.heads[0].identity.last_window + 1 if loaded.heads else 1
        self._notes = [notes]
        self._summaries: list[Column] = []

    def identity(self, kind: Kind) -> Identity:
        return Identity(kind, self._number, self._number)

    async def write(self, new: Mask, late_before: int) -> None:
        """The last-value index comes last. To a rebuild, it is the sign that the window is whole."""
        samples, ledger = self._loaded.samples, self.identity(Kind.LEDGER)
        bulky, late = is_bulky(samples.rows), samples.rows["time"] < late_before
        for kind in SAMPLE_KINDS:
            mine = new & (bulky == (kind in (Kind.ARRAYS, Kind.LATE_ARRAYS))) & (late == kind.startswith("late"))
            if mine.any():
                places = None if mine.all() else np.flatnonzero(mine)
                await self._turn.write(self.identity(kind), partial(self._fill, kind, sorted_chunks(samples, places)))
        if self._loaded.ledger.num_rows:
            await self._turn.write(ledger, lambda _, file: write_ledger(file, ledger, [self._loaded.ledger]))
        if self._summaries:
            summaries = self.identity(Kind.SUMMARIES)
            await self._turn.write(
                summaries, lambda _, file: write_summaries(file, summaries, [add_up(self._summaries)])
            )
        notes = self.identity(Kind.NOTES)
        await self._turn.write(notes, lambda _, file: write_notes(file, notes, combine(self._notes)))

    def _fill(self, kind: Kind, chunks: Iterator[Samples], _: Storage, file: IO[bytes]) -> Extent:
        return write_samples(file, self.identity(kind), self._selection.names, ahead(map(self._observe, chunks)))

    def _observe(self, chunk: Samples) -> Samples:
        self._notes.append(note(chunk, self._selection.keys))
        self._summaries.append(summarise(chunk, self._selection.keys))
        return chunk
