"""Flags odd samples, and files those with an unusable time under their arrival."""

import numpy as np
from numpy.typing import NDArray

from gapless_common.samples import Flag, ValueType
from gapless_worker.pipeline.runs import LastSamples, Mask, Positions, Runs, grown

# The start of 1991. EPICS stamps a record that was never processed 1990, and an unset clock starts in 1970 or 1990.
EARLIEST_NS = 662_688_000 * 10**9
# A clock that is merely unsynchronised is usually within this. It is also the Archiver Appliance's default.
MOST_AHEAD_NS = 1800 * 10**9


class Oddities:
    def __init__(self) -> None:
        # With the source's own time.
        self.last = LastSamples()
        self._kinds = np.zeros(0, np.uint16)

    def cover(self, size: int) -> None:
        self.last.cover(size)
        self._kinds = grown(self._kinds, size)

    def forget(self, handles: Positions) -> None:
        self.last.forget(handles)
        self._kinds[handles] = 0

    def flag(self, runs: Runs, arrival: NDArray[np.int64], keep_repeats: Mask) -> Runs:
        """`keep_repeats`, by handle: an equal message with an equal time is a new sample, not the same one again."""
        rows, time = runs.rows, np.ascontiguousarray(runs.rows["time"])
        kinds = self._kinds_of(runs)
        previous_kinds = runs.shifted(kinds, self._kinds)
        previous_time = runs.shifted(time, self.last.rows["time"])
        has_previous = previous_kinds != 0
        frozen = has_previous & (time == previous_time)
        repeated = frozen
        if frozen.any():
            is_new = keep_repeats[runs.handles] & (rows["flags"] & (Flag.INITIAL | Flag.REDELIVERED) == 0)
            repeated = self.last.repeats(runs, frozen & ~is_new)
        self.last.remember(runs, runs.ends)
        self.last.rows["other_time"][runs.channels] = arrival[runs.ends]
        self._kinds[runs.channels] = kinds[runs.ends]

        horizon = arrival + MOST_AHEAD_NS
        unusable = frozen | (time < EARLIEST_NS) | (time > horizon) | (rows["flags"] & Flag.RETIMED != 0)
        backwards = has_previous & ~unusable & (time < previous_time) & (previous_time <= horizon)
        rows["flags"][backwards] |= np.uint16(Flag.OUT_OF_ORDER)
        rows["flags"][has_previous & (kinds != previous_kinds)] |= np.uint16(Flag.TYPE_CHANGED)
        initial = rows["flags"] & np.uint16(Flag.INITIAL) != 0
        rows["other_time"][initial] = arrival[initial]
        if unusable.any():
            rows["flags"][unusable] |= np.uint16(Flag.RETIMED)
            rows["other_time"][unusable] = time[unusable]
            # Samples that arrive together are a nanosecond apart, which keeps their order.
            rows["time"][unusable] = (arrival + runs.ranks)[unusable]
        return runs.where(~repeated)

    @staticmethod
    def _kinds_of(runs: Runs) -> NDArray[np.uint16]:
        """The type, and for an array the type of its elements too."""
        kinds: NDArray[np.uint16] = runs.rows["type"].astype(np.uint16)
        if blobs := runs.samples.blobs:
            arrays = kinds == ValueType.ARRAY
            kinds[arrays] |= np.array([blobs[index][0] << 8 for index in runs.rows["value"][arrays].tolist()], "u2")
        return kinds
