"""The last-value index: for each channel, its newest sample in all windows up to one, and some counts.

It lets "the value at a time" stop at one file however long a channel has been quiet.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pyarrow as pa

from gapless_archive.model.columns import Column, positions_in, run_ends, run_lengths, run_starts
from gapless_archive.model.rows import SMALL_BLOB_BYTES, is_bulky
from gapless_archive.parquet.file import File, Group, as_records, as_table, write_groups
from gapless_archive.parquet.parts import Extent, Identity
from gapless_common.samples import ROW, Blob, Flag, Samples

COUNTS = {"retimed": Flag.RETIMED, "out_of_order": Flag.OUT_OF_ORDER, "type_changes": Flag.TYPE_CHANGED}
# `omitted`: the sample's value is too large to repeat in every window, and must be read from its file.
TALLY = np.dtype([("first_time", "<i8"), *((name, "<i8") for name in COUNTS), ("omitted", "?")], align=True)


@dataclass
class LastValueIndex:
    # In order of `channel`, which is the key.
    newest: Samples = field(default_factory=Samples)
    tallies: Column = field(default_factory=lambda: np.zeros(0, TALLY))

    def __post_init__(self) -> None:
        self._keys = np.ascontiguousarray(self.newest.rows["channel"])

    def find(self, keys: Column) -> Column:
        """The line of each key, or -1."""
        return positions_in(self._keys, keys)


def index_of(samples: Samples, keys: Column) -> LastValueIndex:
    """A piece to be passed to `combine`, of samples in order by channel, whose `channel` is a position in the keys."""
    rows, starts = samples.rows, run_starts(samples.rows["channel"])
    newest = samples[starts + run_lengths(starts, len(rows)) - 1].packed()
    newest.rows["channel"] = keys[newest.rows["channel"]]
    tallies = np.zeros(len(starts), TALLY)
    tallies["first_time"], tallies["omitted"] = rows["time"][starts], newest.sizes() > SMALL_BLOB_BYTES
    flags = np.ascontiguousarray(rows["flags"])
    present = int(np.bitwise_or.reduce(flags))
    for name, flag in COUNTS.items():
        if present & flag:
            tallies[name] = np.add.reduceat(flags & flag != 0, starts, dtype=np.int64)
    return LastValueIndex(
        Samples(newest.rows, [b"" if len(b) > SMALL_BLOB_BYTES else b for b in newest.blobs]), tallies
    )


def combine(pieces: Sequence[LastValueIndex]) -> LastValueIndex:
    """The pieces are in order of arrival."""
    newest = Samples.join([Samples(), *(piece.newest for piece in pieces)])
    if not len(newest):
        return LastValueIndex()
    order = np.lexsort((is_bulky(newest.rows), newest.rows["time"], newest.rows["channel"]))
    keys, tallies = newest.rows["channel"][order], np.concatenate([piece.tallies for piece in pieces]).take(order)
    starts, ends = run_starts(keys), run_ends(keys)
    combined = tallies.take(ends)
    combined["first_time"] = np.minimum.reduceat(tallies["first_time"], starts)
    for name in COUNTS:
        combined[name] = np.add.reduceat(tallies[name], starts)
    return LastValueIndex(newest[order[ends]].packed(), combined)


def write_index(file: IO[bytes], identity: Identity, index: LastValueIndex) -> Extent:
    # In order of time, the times take far less room.
    order = np.argsort(index.newest.rows["time"])
    newest, tallies = index.newest[order].packed(), index.tallies.take(order)
    rows, blobs = newest.rows, np.full(len(newest), None, object)
    blobs[newest.has_blob()] = [bytes(blob) for blob in newest.blobs]
    more = {name: np.ascontiguousarray(tallies[name]) for name in TALLY.names or ()}
    table = as_table(rows, **more, blob=pa.array(blobs, pa.binary()))
    groups = (
        [(table, Group(len(rows), rows.nbytes, int(rows["time"][0]), int(rows["time"][-1]), 0, 0, {}))]
        if len(rows)
        else []
    )
    return write_groups(file, identity, table.schema, groups, column_encoding={"time": "DELTA_BINARY_PACKED"})


def read_index(file: File) -> LastValueIndex:
    if not file.footer.groups:
        return LastValueIndex()
    table = file.read(0)
    blobs: list[Blob] = table["blob"].drop_null().to_pylist()
    order = np.argsort(table["channel"].to_numpy())
    return LastValueIndex(Samples(as_records(table, ROW), blobs)[order], as_records(table, TALLY).take(order))
