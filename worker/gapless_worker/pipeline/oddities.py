"""Compares each sample with the one before it: flags what is odd, and leaves out a mere repeat."""

import numpy as np
from numpy.typing import NDArray

from gapless_common.samples import Flag, ValueType
from gapless_worker.pipeline.runs import LastSamples, Mask, Positions, Runs, grown
from gapless_worker.pipeline.times import EARLIEST_NS, Timekeeper


class Oddities:
    def __init__(self, times: Timekeeper) -> None:
        self._times = times
        # `time` is the source's own, and `other_time` the arrival.
        self.last = LastSamples()
        self._kinds = np.zeros(0, np.uint16)
        # The last time that the source gave, if a clock can have shown it. Otherwise 0.
        self._given = np.zeros(0, np.int64)
        # Whether the last sample had the time of the one before.
        self._frozen = np.zeros(0, np.bool_)

    def cover(self, size: int) -> None:
        self.last.cover(size)
        self._kinds, self._given = grown(self._kinds, size), grown(self._given, size)
        self._frozen = grown(self._frozen, size)

    def forget(self, handles: Positions) -> None:
        self.last.forget(handles)
        self._kinds[handles] = self._given[handles] = self._frozen[handles] = 0

    def flag(self, runs: Runs, arrival: NDArray[np.int64], keep_repeats: Mask) -> Runs:
        """`keep_repeats`, by handle: an equal message with an equal time is a new sample, not the same one again."""
        rows, time = runs.rows, np.ascontiguousarray(runs.rows["time"])
        kinds = self._kinds_of(runs)
        previous_kinds = runs.shifted(kinds, self._kinds)
        has_previous = previous_kinds != 0
        frozen = has_previous & (time == runs.shifted(time, self.last.rows["time"]))
        repeated = frozen
        if frozen.any():
            is_new = keep_repeats[runs.handles] & (rows["flags"] & (Flag.INITIAL | Flag.REDELIVERED) == 0)
            repeated = self.last.repeats(runs, frozen & ~is_new)
            # Another holder may have stored a change in between, so only the archive can tell whether it is a copy.
            again = keep_repeats[runs.handles] & (rows["flags"] & (Flag.INITIAL | Flag.REDELIVERED) == Flag.REDELIVERED)
            # It keeps its time, by which a copy is known, unless the clock stood still before.
            frozen = frozen & ~(repeated & again & ~runs.shifted(frozen, self._frozen))
            repeated = repeated & ~again
        self._frozen[runs.channels] = frozen[runs.ends]
        self.last.remember(runs, runs.ends)
        self.last.rows["other_time"][runs.channels] = arrival[runs.ends]
        self._kinds[runs.channels] = kinds[runs.ends]
        rows["flags"][has_previous & (kinds != previous_kinds)] |= np.uint16(Flag.TYPE_CHANGED)

        # A time that is in the future, or no time at all, does not put the next one out of order.
        given = np.where((time >= EARLIEST_NS) & (time <= arrival) & (rows["flags"] & Flag.RETIMED == 0), time, 0)
        backwards = (given != 0) & (given < runs.shifted(given, self._given))
        self._given[runs.channels] = given[runs.ends]
        if repeated.any():
            runs, arrival, frozen, backwards = (
                runs.where(~repeated),
                *(c[~repeated] for c in (arrival, frozen, backwards)),
            )
        if len(runs):
            self._times.assign(runs, arrival, frozen, backwards, keep_repeats)
        return runs

    @staticmethod
    def _kinds_of(runs: Runs) -> NDArray[np.uint16]:
        """The type, and for an array the type of its elements too."""
        kinds: NDArray[np.uint16] = runs.rows["type"].astype(np.uint16)
        if blobs := runs.samples.blobs:
            arrays = kinds == ValueType.ARRAY
            kinds[arrays] |= np.array([blobs[index][0] << 8 for index in runs.rows["value"][arrays].tolist()], "u2")
        return kinds
