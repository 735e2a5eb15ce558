"""The channels that one read is about."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gapless_archive.model.columns import Column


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
