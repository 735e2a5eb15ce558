"""Turning the oldest writes into the files of the next window."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.compaction.lease import Turn
from gapless_archive.compaction.overlap import already_filed
from gapless_archive.compaction.sorting import Heap, ahead, sorted_chunks
from gapless_archive.dedup.ordering import is_bulky
from gapless_archive.model.columns import Column, Mask, slices_within
from gapless_archive.model.errors import DamagedFile
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.file import File
from gapless_archive.parquet.last_values import Notes, combine, note, write_notes
from gapless_archive.parquet.ledger import changes_in, write_ledger
from gapless_archive.parquet.parts import IS_SAMPLES, SAMPLE_KINDS, Extent, Identity, Kind, Part, find_parts
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import add_up, summarise, write_summaries
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import ENTRY, owners
from gapless_archive.recent.deposits import path_of
from gapless_archive.recent.tier import FETCH_BYTES, load_directories
from gapless_archive.recent.writes import Write, insert_directory
from gapless_common.database import Connection
from gapless_common.samples import Samples

log = logging.getLogger(__name__)

# A sample that was this old when its window began goes into a file of late samples.
LATE_NS = 3600 * 10**9


class Backlog(NamedTuple):
    """The writes of one window, in order."""

    writes: list[int]
    began_ns: int
    overtaken: bool


async def file_window(turn: Turn, backlog: Backlog, heap: Heap) -> None:
    tiers = turn.tiers
    await tiers.shelf.use(Storage.check)
    async with tiers.database.connection(timeout=600) as connection:
        await tiers.channels.refresh(connection)
        directories = await load_directories(connection, backlog.writes)
        ledger = await changes_in(connection, backlog.writes)
        heads = await find_parts(connection, "kind = 'notes' ORDER BY last_window DESC LIMIT 2")
    selection, hiding = tiers.channels.everything(), Hiding(tiers, defers_damage=True)
    entries = np.frombuffer(b"".join(directories[write] for write in backlog.writes), ENTRY)
    samples, nameless, unreadable = await _load(tiers, entries, selection, heap)

    notes = await _notes_so_far(tiers, heads, selection)
    hidden, undecided = await hiding.judge(selection, samples)
    filed, perhaps_filed = await already_filed(tiers, selection, samples, notes, retimed_too=backlog.overtaken)
    undecided[perhaps_filed] = True
    new = ~(hidden | undecided)
    new[filed] = False
    carried = samples[undecided].packed()
    owners(carried.rows)[0][:] = selection.ids[owners(carried.rows)[0]]
    carried = Samples.join([carried, *nameless])

    if new.any() or ledger.num_rows:
        number = heads[0].identity.last_window + 1 if heads else 1
        window = _Window(turn, number, selection, notes)
        await window.write_samples(samples, new, backlog.began_ns - LATE_NS)
        if ledger.num_rows:
            identity = window.identity(Kind.LEDGER)
            await turn.write(identity, lambda _, file: write_ledger(file, identity, [ledger]))
        await window.write_index()

    put_back = await asyncio.to_thread(Write, carried, "carried")
    async with turn.commit() as connection:
        await connection.execute("UPDATE writes SET state = 'filed', since = now() WHERE id = ANY($1)", backlog.writes)
        await _store_handovers(connection, hiding)
        if len(carried):
            await put_back.insert(connection)
        for directory in unreadable:
            await insert_directory(connection, directory, "carried", {})
    heap.clear(len(samples))
    log.debug("filed %d of %d samples, and put back %d", new.sum(), len(samples), len(carried))


async def _load(
    tiers: Tiers, entries: Column, selection: Selection, heap: Heap
) -> tuple[Samples, list[Samples], list[Column]]:
    """The samples, with positions for ids; those that must wait for their channel's name; and damaged blocks."""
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
    return heap.samples, nameless, unreadable


async def _notes_so_far(tiers: Tiers, heads: Sequence[Part], selection: Selection) -> Notes:
    """Damaged notes are made again from earlier ones and the samples since, so they cannot stop compaction."""
    try:
        return await tiers.shelf.notes(heads[0] if heads else None)
    except DamagedFile as error:
        log.error("%s, so its notes are being made again", error)
    notes = await _notes_so_far(tiers, heads[1:], selection)
    windows = (heads[1].identity.last_window if heads[1:] else 0, heads[0].identity.last_window)
    async with tiers.database.connection() as connection:
        clauses = f"{IS_SAMPLES} AND last_window > $1 AND first_window <= $2 ORDER BY last_window"
        parts = await find_parts(connection, clauses, *windows)

    def take_in(notes: Notes, file: File) -> Notes:
        return combine([notes, *(note(samples, selection.keys) for samples in read_all(file, selection))])

    for part in parts:
        notes = await tiers.shelf.read(part, partial(take_in, notes))
    return notes


class _Window:
    def __init__(self, turn: Turn, number: int, selection: Selection, notes: Notes) -> None:
        self._turn, self._number, self._selection = turn, number, selection
        self._notes = [notes]
        self._summaries: list[Column] = []

    def identity(self, kind: Kind) -> Identity:
        return Identity(kind, self._number, self._number)

    async def write_samples(self, samples: Samples, new: Mask, late_before: int) -> None:
        bulky, late = is_bulky(samples.rows), samples.rows["time"] < late_before
        for kind in SAMPLE_KINDS:
            mine = new & (bulky == (kind in (Kind.ARRAYS, Kind.LATE_ARRAYS))) & (late == kind.startswith("late"))
            if mine.any():
                places = None if mine.all() else np.flatnonzero(mine)
                await self._turn.write(self.identity(kind), partial(self._fill, kind, sorted_chunks(samples, places)))

    async def write_index(self) -> None:
        """The notes come last. To a rebuild, they are the sign that the window is whole."""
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


async def _store_handovers(connection: Connection, hiding: Hiding) -> None:
    if rows := [(*key, *handover) for key, handover in hiding.final.items()]:
        await connection.execute(
            """INSERT INTO handovers SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[],
               $5::bigint[]) ON CONFLICT DO NOTHING""",
            *zip(*rows, strict=True),
        )
