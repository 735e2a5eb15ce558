"""Flushing: the oldest writes become the files of the next window."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from gapless_archive.channels.spans import store_handovers
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.overlap import already_flushed
from gapless_archive.compaction.sorting import SortBuffer, ahead, sorted_chunks
from gapless_archive.dedup.contests import awaiting_originals
from gapless_archive.model.columns import Column, Mask, slices_within
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import Handovers
from gapless_archive.model.rows import Selection, is_bulky, owners
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.file import File
from gapless_archive.parquet.last_values import LastValueIndex, combine, index_of, write_index
from gapless_archive.parquet.ledger import ledger_of, write_ledger
from gapless_archive.parquet.parts import SAMPLE_KINDS, Extent, Identity, Kind, Part, newest_of_kind, samples_of_windows
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import add_up, summarise, write_summaries
from gapless_archive.query.deduplication import Deduplicator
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


async def flush_window(lease: Lease, backlog: Backlog, buffer: SortBuffer) -> None:
    loaded = await _load(lease.tiers, backlog, buffer)
    index = await _index_so_far(lease.tiers, loaded.heads, loaded.selection)
    choice = await _choose(lease.tiers, loaded, index, overtaken=backlog.overtaken)
    if choice.new.any() or loaded.ledger.num_rows:
        await _Window(lease, loaded, index).write(choice.new, backlog.began_ns - LATE_NS)
    await _commit(lease, backlog, loaded, choice)
    buffer.clear(len(loaded.samples))
    log.debug("flushed %d of %d samples, and put back %d", choice.new.sum(), len(loaded.samples), len(choice.carried))


async def _load(tiers: Tiers, backlog: Backlog, buffer: SortBuffer) -> _Loaded:
    await tiers.cache.use(Storage.check)
    async with tiers.database.connection(timeout=600) as connection:
        await tiers.channels.refresh(connection)
        entries = await load_entries(connection, backlog.writes)
        ledger = ledger_of(await changes_in(connection, backlog.writes))
        heads = await newest_of_kind(connection, Kind.LAST_VALUES, 2)
    selection = tiers.channels.everything()
    buffer.clear(int(entries["rows"].sum()))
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
        buffer.add(chunk)

    # PostgreSQL sends a chunk while the one before is being added.
    chunk = Samples()
    for some in slices_within(entries["bytes"], FETCH_BYTES):
        chunk, _ = await asyncio.gather(fetch(entries[some]), asyncio.to_thread(add, chunk))
    add(chunk)
    return _Loaded(selection, buffer.samples, ledger, heads, nameless, unreadable)


async def _index_so_far(tiers: Tiers, heads: Sequence[Part], selection: Selection) -> LastValueIndex:
    """A damaged index is made again from the one before and the samples since, so it cannot stop compaction."""
    try:
        return await tiers.cache.index(heads[0] if heads else None)
    except DamagedFile as error:
        log.error("%s, so the index is being made again", error)
    index = await _index_so_far(tiers, heads[1:], selection)
    windows = (heads[1].identity.last_window if heads[1:] else 0, heads[0].identity.last_window)

    def take_in(index: LastValueIndex, file: File) -> LastValueIndex:
        return combine([index, *(index_of(samples, selection.keys) for samples in read_all(file, selection))])

    for part in await samples_of_windows(tiers.database, *windows):
        index = await tiers.cache.read(part, partial(take_in, index))
    return index


async def _choose(tiers: Tiers, loaded: _Loaded, index: LastValueIndex, *, overtaken: bool) -> _Choice:
    selection, samples, deduplicator = loaded.selection, loaded.samples, Deduplicator(tiers, defers_damage=True)
    duplicates, undecided = await deduplicator.judge(selection, samples)
    undecided[awaiting_originals(samples, duplicates, time.time_ns())] = True
    flushed, perhaps_flushed = await already_flushed(tiers, selection, samples, index, retimed_too=overtaken)
    undecided[perhaps_flushed] = True
    new = ~(duplicates | undecided)
    new[flushed] = False
    carried = samples[undecided].packed()
    owners(carried.rows)[0][:] = selection.ids[owners(carried.rows)[0]]
    return _Choice(new, Samples.join([carried, *loaded.nameless]), deduplicator.final)


async def _commit(lease: Lease, backlog: Backlog, loaded: _Loaded, choice: _Choice) -> None:
    put_back = await asyncio.to_thread(Write, choice.carried, "carried")
    async with lease.commit() as connection:
        await mark_flushed(connection, backlog.writes)
        await store_handovers(connection, choice.handovers)
        if len(choice.carried):
            await put_back.insert(connection)
        for directory in loaded.unreadable:
            await insert_directory(connection, directory, "carried", {})


class _Window:
    def __init__(self, lease: Lease, loaded: _Loaded, index: LastValueIndex) -> None:
        self._lease, self._loaded, self._selection = lease, loaded, loaded.selection
        self._number = loaded.heads[0].identity.last_window + 1 if loaded.heads else 1
        self._indexes = [index]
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
                await self._lease.write(self.identity(kind), partial(self._fill, kind, sorted_chunks(samples, places)))
        if self._loaded.ledger.num_rows:
            await self._lease.write(ledger, lambda _, file: write_ledger(file, ledger, [self._loaded.ledger]))
        if self._summaries:
            summaries = self.identity(Kind.SUMMARIES)
            await self._lease.write(
                summaries, lambda _, file: write_summaries(file, summaries, [add_up(self._summaries)])
            )
        index = self.identity(Kind.LAST_VALUES)
        await self._lease.write(index, lambda _, file: write_index(file, index, combine(self._indexes)))

    def _fill(self, kind: Kind, chunks: Iterator[Samples], _: Storage, file: IO[bytes]) -> Extent:
        return write_samples(file, self.identity(kind), self._selection.names, ahead(map(self._observe, chunks)))

    def _observe(self, chunk: Samples) -> Samples:
        self._indexes.append(index_of(chunk, self._selection.keys))
        self._summaries.append(summarise(chunk, self._selection.keys))
        return chunk
