"""Merging small files of one kind that follow each other."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.compaction.lease import OWNER, Turn
from gapless_archive.compaction.sorting import Heap, sorted_chunks
from gapless_archive.model.columns import Column, positions_in
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.cache import open_part
from gapless_archive.parquet.file import Footer
from gapless_archive.parquet.ledger import read_ledger, write_ledger
from gapless_archive.parquet.parts import SAMPLE_KINDS, Extent, Identity, Kind, Part, find_parts
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import SUMMARY_NS, add_up, read_summaries, write_summaries
from gapless_common.database import Connection

log = logging.getLogger(__name__)

_USUAL_INPUTS = 4
_MOST_INPUTS = 64
# Rewriting this little is not worth avoiding.
_TRIFLING_BYTES = 1 << 20
# Summaries are merged piece by piece, so their files can be larger than memory allows the others to be.
_SUMMARY_FACTOR = 16
_SUMMARY_PIECE_ROWS = 250_000


def choose_inputs(sizes: Sequence[int], limit: int, fewest: int) -> slice | None:
    """A run of files that fits the limit. None of them is most of it, so a sample is rewritten only a few times."""
    for start in range(len(sizes)):
        total, largest, chosen = 0, 0, None
        for stop, size in enumerate(sizes[start : start + _MOST_INPUTS], start + 1):
            total, largest = total + size, max(largest, size)
            if total > limit:
                break
            # A run that the next file would take past the limit cannot grow, so it need not wait for more.
            full = stop < len(sizes) and total + sizes[stop] > limit
            if stop - start >= (2 if full else fewest) and (largest <= 0.6 * total or total < _TRIFLING_BYTES):
                chosen = slice(start, stop)
        if chosen:
            return chosen
    return None


async def next_merge(
    connection: Connection, window_size: int, *, eager: bool, ending: Identity | None = None
) -> list[Part]:
    """Among the newest files of any kind, or else among those up to one file."""
    held = await connection.fetchval(
        """SELECT ARRAY(SELECT file FROM parts WHERE failed > now() - interval '1h' UNION
                        SELECT file FROM datasets JOIN dataset_files ON dataset = id
                        WHERE state = 'TO_UPLOAD' AND owner = $1)""",
        OWNER,
    )
    newest = "kind = $1 AND last_window <= $2::bigint ORDER BY last_window DESC LIMIT 1000"
    for kind in [ending.kind] if ending else (*SAMPLE_KINDS, Kind.SUMMARIES, Kind.LEDGER):
        parts = (await find_parts(connection, newest, kind, ending.last_window if ending else LATEST))[::-1]
        limit = window_size * (_SUMMARY_FACTOR if kind == Kind.SUMMARIES else 1)
        sizes = [limit + 1 if part.file in held else part.extent.bytes for part in parts]
        if chosen := choose_inputs(sizes, limit, 2 if eager else _USUAL_INPUTS):
            return parts[chosen]
    return []


async def merge(turn: Turn, parts: Sequence[Part]) -> None:
    first, last = parts[0].identity, parts[-1].identity
    identity = Identity(first.kind, first.first_window, last.last_window)
    spent: list[Part] = []
    async with turn.tiers.database.connection() as connection:
        await turn.tiers.channels.refresh(connection)
        if identity.kind == Kind.SUMMARIES:
            query = "SELECT key, expired_before FROM channels WHERE expired_before IS NOT NULL ORDER BY key"
            horizons = np.array([tuple(row) for row in await connection.fetch(query)], np.int64).reshape(-1, 2)
            fill = partial(_merge_summaries, parts, identity, horizons)
        elif identity.kind == Kind.LEDGER:
            fill = partial(_merge_ledgers, parts, identity)
        else:
            fill = partial(_merge_samples, parts, identity, turn.tiers.channels.everything())
            spent = await _spent_notes(connection, identity)
    await turn.write(identity, fill)
    async with turn.commit([*parts, *spent]):
        log.debug("merged %d files of %s", len(parts), identity.kind)


async def _spent_notes(connection: Connection, merged: Identity) -> list[Part]:
    """Notes serve lookups that step back from one file to the one before. Within a merged file none does."""
    return await find_parts(
        connection,
        """kind = 'notes' AND last_window >= $1 AND last_window < $2 AND NOT EXISTS (
               SELECT FROM parts other WHERE other.last_window = parts.last_window
                   AND other.kind = 'scalars' AND $3 <> 'scalars')""",
        *(merged.first_window, merged.last_window, merged.kind),
    )


def _merge_samples(
    parts: Sequence[Part], identity: Identity, selection: Selection, storage: Storage, output: IO[bytes]
) -> Extent:
    heap = Heap(rows := sum(part.extent.rows for part in parts))
    for part in parts:
        with open_part(storage, part) as file:
            for samples in read_all(file, selection):
                heap.add(samples)
    if len(heap.samples) != rows:
        raise RuntimeError(f"{parts[0].path} and the files after it have channels that the database does not know")
    return write_samples(output, identity, selection.names, sorted_chunks(heap.samples))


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
