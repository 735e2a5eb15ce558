"""What a read asks of a tier. The recent tier and the Parquet tier both offer it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.rows import Selection
from gapless_common.database import Connection
from gapless_common.samples import Samples

DuplicateFinder = Callable[[Selection, Samples], Awaitable[Mask]]


@dataclass
class Scan:
    selection: Selection
    # Both are included.
    first: int
    last: int
    backwards: bool = False
    # Says which recent samples are duplicates. Files hold none.
    find_duplicates: DuplicateFinder | None = None
    # Only a hint: row groups without this event number may be passed over.
    event: int | None = None

    async def counts(self, recent: Samples) -> Mask:
        return (
            ~await self.find_duplicates(self.selection, recent) if self.find_duplicates else np.ones(len(recent), bool)
        )


class ScanRange:
    """What is left of a scan, as keys, which rise in its direction: a time, or its complement when going backwards."""

    def __init__(self, first: int, last: int, *, backwards: bool) -> None:
        self.backwards = backwards
        # All before `reached` has been given out, and nothing after `limit` is wanted in this pass.
        self.reached, self.limit = (~last, ~first) if backwards else (first, last)

    def key(self, time: int) -> int:
        """Also turns a key back into a time."""
        return ~time if self.backwards else time

    def beginning(self, first_time: int, last_time: int) -> int:
        return ~last_time if self.backwards else first_time

    def times(self) -> tuple[int, int]:
        """The first and the last time that are still wanted."""
        return (~self.limit, ~self.reached) if self.backwards else (self.reached, self.limit)


class Cursor(Protocol):
    """A tier's blocks or row groups for one scan, in the order in which they begin."""

    def next_key(self) -> int:
        """No sample that is yet to be loaded comes before this. LATEST if there is none."""

    async def load(self, budget: int) -> list[Samples]:
        """About this many bytes. The upper half of `channel` ranks them by arrival."""


class Candidates(NamedTuple):
    samples: Samples
    # By position: its candidate may lack its value, or be a sample that is gone.
    doubtful: Mask


class Tier(Protocol):
    """Blocks and files never change. If compaction has removed one that a read has chosen, the read raises Moved."""

    async def cursor(self, snapshot: Connection, wanted: Scan, left: ScanRange) -> Cursor:
        """It may lower the range's limit, to plan only a part of a long scan."""

    async def last(self, wanted: Scan, floors: Column) -> Candidates:
        """Among them is each channel's last sample up to `wanted.last`, unless that is before the channel's floor."""
