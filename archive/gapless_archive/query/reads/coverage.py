"""What gaps mean for a read: how much of a range was covered, and how far a value may be carried."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from gapless_archive.channels.gaps import end_of
from gapless_archive.model.results import EARLIEST, LATEST, Coverage, Gap
from gapless_common.samples import Flag, Rows


def covered_fraction(coverage: Coverage, start: int, stop: int, now: int) -> float | None:
    """Of the part of the range between the channel's beginning and now. None if there is no such part."""
    if coverage.since_ns is None:
        return None
    start, stop = max(start, coverage.since_ns), min(stop, now)
    if start >= stop:
        return None
    lost = sum(max(0, min(stop, end_of(gap)) - max(start, gap.from_ns)) for gap in coverage.gaps)
    return 1 - lost / (stop - start)


class Holes:
    """One channel's gaps, with those that touch joined."""

    def __init__(self, gaps: Sequence[Gap], confirmed_ns: Collection[int] = ()) -> None:
        """From each of the confirmed ends, the sample before it holds again."""
        self.spans: list[tuple[int, int]] = []
        for gap in gaps:
            if self.spans and gap.from_ns <= self.spans[-1][1]:
                self.spans[-1] = self.spans[-1][0], max(self.spans[-1][1], end_of(gap))
            else:
                self.spans.append((gap.from_ns, end_of(gap)))
        # One more at the end of time, so that every search finds something.
        self._starts, self._ends = np.array([*self.spans, (LATEST, LATEST)], np.int64).T
        self._confirmed = np.array([EARLIEST, *sorted(confirmed_ns)], np.int64)

    def touch(self, first: NDArray[np.int64], last: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether a gap holds any time from `first` to `last`."""
        starts: NDArray[np.int64] = self._starts[self._next(first)]
        return starts <= last

    def forbid(self, rows: Rows, times: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether a gap keeps each sample from standing for the value at the corresponding time."""
        own = rows["time"]
        gap = self._next(own)
        # A value that changed during a gap, and that the source gave on connecting again, holds from the gap's end.
        first_value = (
            (rows["flags"] & Flag.INITIAL.value != 0) & (self._starts[gap] <= own) & (self._ends[gap] <= times)
        )
        since = np.where(first_value, self._ends[gap], own)
        confirmed = self._confirmed[np.searchsorted(self._confirmed[1:], times, "right")]
        since = np.maximum(since, confirmed)
        carried: NDArray[np.bool_] = own != times
        return carried & self.touch(np.minimum(since, times), np.maximum(since, times))

    def _next(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._ends[:-1], times, "right")
