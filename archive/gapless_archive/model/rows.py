"""Samples in the archive: `channel` is an id, or a position in a Selection, with the session in its upper half."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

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


@dataclass
class Selection:
    """The read's samples carry a position in these lists as their `channel`."""

    names: Sequence[str]
    # -1 for a name that is unknown, or that the list has had before.
    ids: Column
    keys: Column

    def __len__(self) -> int:
        return len(self.names)

    def only(self, positions: Column) -> "Selection":
        """Fewer channels, at the same positions."""
        ids = np.full(len(self), -1)
        ids[positions] = self.ids[positions]
        return Selection(self.names, ids, self.keys)

    @cached_property
    def positions(self) -> Column:
        return np.flatnonzero(self.ids >= 0)

    @cached_property
    def position_by_name(self) -> dict[str, int]:
        return {self.names[position]: position for position in self.positions.tolist()}

    @cached_property
    def sorted_names(self) -> list[str]:
        return sorted(self.position_by_name)

    def positions_of(self, ids: Column) -> Column:
        """-1 for the ids that are not selected."""
        return self._position_by_id.take(ids, mode="clip")

    @cached_property
    def _position_by_id(self) -> Column:
        table = np.full(self.ids.max(initial=0) + 2, -1, np.int32)
        table[self.ids[self.positions]] = self.positions
        return table
