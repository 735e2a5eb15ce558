"""Merging small files of one kind that follow each other."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from gapless_archive.channels.expiry import expiries_by_key
from gapless_archive.compaction.lease import OWNER, Lease
from gapless_archive.compaction.plan import plan_merge
from gapless_archive.compaction.sorting import SortBuffer, sorted_chunks
from gapless_archive.model.columns import Column, positions_in
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.cache import open_part
from gapless_archive.parquet.file import Footer
from gapless_archive.parquet.ledger import read_ledger, write_ledger
from gapless_archive.parquet.parts import (
    SAMPLE_KINDS,
    Extent,
    Identity,
    Kind,
    Part,
    newest_of_kind,
    spent_indexes,
    unmergeable_files,
)
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import SUMMARY_NS, add_up, read_summaries, write_summaries
from gapless_common.database import Database

log = logging.getLogger(__name__)

_SUMMARY_PIECE_ROWS = 250_000


async def next_merge(
    database: Database, window_size: int, *, eager: bool, ending: Identity | None = None
) -> list[Part]:
    """Among the newest files of any kind, or else among those up to one file."""
    unmergeable = await unmergeable_files(database, OWNER)
    for kind in [ending.kind] if ending else (*SAMPLE_KINDS, Kind.SUMMARIES, Kind.LEDGER):
        parts = await newest_of_kind(database, kind, 1000, ending.last_window if ending else LATEST)
        if chosen := plan_merge(parts[::-1], unmergeable, window_size, eager=eager):
            return chosen
    return []


async def merge(lease: Lease, parts: Sequence[Part]) -> None:
    first, last = parts[0].identity, parts[-1].identity
    identity = Identity(first.kind, first.first_window, last.last_window)
    spent: list[Part] = []
    if identity.kind == Kind.SUMMARIES:
        fill = partial(_merge_summaries, parts, identity, await expiries_by_key(lease.tiers.database))
    elif identity.kind == Kind.LEDGER:
        fill = partial(_merge_ledgers, parts, identity)
    else:
        fill = partial(_merge_samples, parts, identity, (await lease.tiers.refresh()).everything())
        spent = await spent_indexes(lease.tiers.database, identity)
    await lease.write(identity, fill)
    async with lease.commit([*parts, *spent]):
        log.debug("merged %d files of %s", len(parts), identity.kind)


def _merge_samples(
    parts: Sequence[Part], identity: Identity, selection: Selection, storage: Storage, output: IO[bytes]
) -> Extent:
    buffer = SortBuffer(rows := sum(part.extent.rows for part in parts))
    for part in parts:
        with open_part(storage, part) as file:
            for samples in read_all(file, selection):
                buffer.add(samples)
    if len(buffer.samples) != rows:
        raise RuntimeError(f"{parts[0].path} and the files after it have channels that the database does not know")
    return write_samples(output, identity, selection.names, sorted_chunks(buffer.samples))


def _merge_ledgers(parts: Sequence[Part], identity: Identity, storage: Storage, output: IO[bytes]) -> Extent:
    tables: list[Any] = []
    for part in parts:
        with open_part(storage, part) as file:
            tables += read_ledger(file)
    return write_ledger(output, identity, tables)


def _merge_summaries(
    parts: Sequence[Part], identity: Identity, horizons: Column, storage: Storage, output: IO[bytes]
) -> Extent:
    footers: dict[str, Footer] = {}

    def read(part: Part, first_key: int, last_key: int) -> list[Column]:
        with open_part(storage, part, footers.get(part.path)) as file:
            footers[part.path] = file.footer
            return read_summaries(file, first_key, last_key)

    def pieces() -> Iterator[Column]:
        # Keys are hashes, so equal ranges of them hold about as much.
        count = sum(part.extent.rows for part in parts) // _SUMMARY_PIECE_ROWS + 1
        for index in range(count):
            first, after = (EARLIEST + (2**64 * end) // count for end in (index, index + 1))
            total = add_up(piece for part in parts for piece in read(part, first, after - 1))
            expired_before = np.append(horizons[:, 1], EARLIEST)[positions_in(horizons[:, 0], total["key"])]
            yield total.compress(total["time"] + SUMMARY_NS > expired_before)

    return write_summaries(output, identity, pieces())
