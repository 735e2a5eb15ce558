"""Samples as the archive holds them: `channel` has the channel in its lower half, and the session in its upper."""

import numpy as np

from gapless_archive.model.columns import Column, Mask
from gapless_common.samples import ROW, Flag, Rows, Samples, ValueType

# A channel with a larger value gets blocks to itself, and its value is left out of the last-value index.
SMALL_BLOB_BYTES = 256


# With any of these, `other_time` is a time.
TIMED = int(Flag.INITIAL | Flag.RETIMED | Flag.HELD)


def owners(rows: Rows) -> tuple[Column, Column]:
    """The two halves of `channel`, as views: the channel and the session."""
    words = rows.view(np.uint32).reshape(-1, ROW.itemsize // 4)
    return words[:, 0], words[:, 1]


def footprints(samples: Samples) -> Column:
    """The bytes that each sample takes in memory."""
    if not samples.blobs:
        return np.full(len(samples), ROW.itemsize)
    return np.where(samples.has_blob(), samples.sizes(), 0) + ROW.itemsize


def size_of(samples: Samples) -> int:
    return int(samples.rows.nbytes + sum(map(len, samples.blobs)))


def is_bulky(rows: Rows) -> Mask:
    """Which values are not scalars."""
    bulky: Mask = rows["type"] > ValueType.STRING.value
    return bulky


def arrivals(rows: Rows) -> Column:
    """When each sample reached its worker, as nearly as is known."""
    told = rows["flags"] & int(Flag.INITIAL | Flag.RETIMED) == Flag.INITIAL
    return np.where(told, rows["other_time"], rows["time"])


def own_times(rows: Rows) -> Column:
    """The times that the source gave."""
    return np.where(rows["flags"] & int(Flag.RETIMED | Flag.HELD), rows["other_time"], rows["time"])


def is_retained(rows: Rows) -> Mask:
    """A value repeated on connecting that has no time but its arrival."""
    found: Mask = (rows["flags"] & TIMED == Flag.INITIAL) & (rows["time"] == rows["other_time"])
    return found
