"""Decides the time under which each sample is stored.

A source's time may be wrong. It is kept if it is believed, and a channel's stored times rise in the order of arrival,
so that a changed value is always the newer one.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from gapless_common.samples import Flag
from gapless_worker.pipeline.runs import Mask, Positions, Runs, grown
from gapless_worker.pipeline.skew import Skews

Times = NDArray[np.int64]

_SECOND = 10**9
# The start of 1991. EPICS stamps a record that was never processed 1990, and an unset clock starts in 1970 or 1990.
EARLIEST_NS = 662_688_000 * _SECOND
# An update may be old because it was held up. This is longer than any source takes to notice a dead connection.
_TRANSIT_NS = 15 * _SECOND
# After the worker itself has stalled, what waited has this many batches in which to come in.
_RECOVERY_CUTS = 40
# A believable time that is only this far behind the channel's last one will soon catch up with it.
_OVERTAKEN_NS = 30 * _SECOND
# For this long after the worker's clock is set, a time is believed if it agrees with the clock before or after.
_SELF_DOUBT_NS = 600 * _SECOND


class Timekeeper:
    def __init__(self) -> None:
        self.skews = Skews()
        # By handle. The time of the last sample as it was stored, and how far the source's clock may be off.
        self._assigned, self._max_skew = np.zeros(0, np.int64), np.zeros(0, np.int64)
        # Equal to `_assigned` if that is an arrival, or follows one by nanoseconds.
        self._guessed = np.zeros(0, np.int64)
        # When the last believed sample arrived, if it was old by then, as in a backlog. Otherwise 0.
        self._backlog = np.zeros(0, np.int64)
        # Whether the server may be delivering what it kept, so that an old time says nothing against its clock.
        self._kept = np.zeros(0, np.bool_)
        # When the latest update arrived that has no better time than that. 0 if there is none.
        self.guessed_ns = np.zeros(0, np.int64)
        self._cuts: deque[int] = deque(maxlen=_RECOVERY_CUTS)
        self._step_ns = self._stepped_at = 0

    def cover(self, size: int) -> None:
        self._assigned, self._max_skew = grown(self._assigned, size), grown(self._max_skew, size)
        self._backlog, self._kept = grown(self._backlog, size), grown(self._kept, size)
        self._guessed, self.guessed_ns = grown(self._guessed, size), grown(self.guessed_ns, size)
        self.skews.cover(size)

    def forget(self, handles: Positions) -> None:
        self._assigned[handles] = self._guessed[handles] = self._backlog[handles] = self.guessed_ns[handles] = 0
        self.skews.forget(handles)

    def allow(self, handles: Positions, max_skew: float) -> None:
        self._max_skew[handles] = min(round(max_skew * _SECOND), 2**60)

    def connect(self, handles: Positions, resumed: bool) -> None:
        self._kept[handles] = resumed

    def note_cut(self, now_ns: int, step_ns: int = 0) -> None:
        """`step_ns`: by how much the worker's clock has been set since the last cut."""
        if step_ns or not 0 <= now_ns - self._stepped_at < _SELF_DOUBT_NS:
            self._step_ns, self._stepped_at = self._step_ns + step_ns if step_ns else 0, now_ns
        self._cuts.append(now_ns)

    def assign(self, runs: Runs, arrival: Times, frozen: Mask, backwards: Mask, resumable: Mask) -> None:
        """Sets `time`, `other_time` and the flags. `resumable` is by handle."""
        rows, channels, ends = runs.rows, runs.channels, runs.ends
        time, flags = np.array(rows["time"]), np.array(rows["flags"])
        initial, disowned = flags & Flag.INITIAL != 0, (flags & Flag.RETIMED != 0) | (time < EARLIEST_NS)
        lateness = arrival - np.maximum(time, 0)
        allowed = np.repeat(self._max_skew[channels], runs.lengths)
        skewed = -lateness > allowed - min(self._step_ns, 0)
        oldest = min(self._cuts, default=int(arrival.min())) - _TRANSIT_NS - max(self._step_ns, 0)
        if (old := time < oldest - allowed).any():
            skewed |= old & ~initial & ~(self._kept | resumable)[runs.handles]
        # A backlog is over once an update comes in time.
        self._kept[channels] &= initial[ends] | (lateness[ends] > allowed[ends])
        telling = ~(initial | disowned)[ends]
        last = ends[telling]
        self.skews.observe(channels[telling], arrival[last], lateness[last], frozen[last], skewed[last])

        rows["other_time"][initial] = arrival[initial]
        rows["flags"][backwards] |= np.uint16(Flag.OUT_OF_ORDER)
        doubted = disowned | skewed | frozen | backwards
        if len(guessed := np.flatnonzero((doubted | (time == arrival)) & ~initial)):
            np.maximum.at(self.guessed_ns, runs.handles[guessed], arrival[guessed])
        # Only a worker's clock that was set back leaves a stored time so far ahead.
        self._assigned[channels[self._assigned[channels] > arrival[ends] + allowed[ends] + _SECOND]] = 0
        odd = np.logical_or.reduceat(doubted | (time <= runs.shifted(time, self._assigned)), runs.starts)
        backlog = np.where(~initial & (lateness > _SECOND), arrival, 0)
        self._assigned[channels[~odd]], self._backlog[channels[~odd]] = time[ends[~odd]], backlog[ends[~odd]]
        if not odd.any():
            return
        places = np.flatnonzero(np.repeat(odd, runs.lengths))
        # A message that is sent again keeps its time, by which it is known for a copy.
        refused = disowned | skewed | frozen
        fixed = (flags & Flag.REDELIVERED != 0) & ~refused
        columns = runs.handles, time, arrival, fixed, doubted, initial, backlog
        assigned = self._in_order(*(column[places].tolist() for column in columns))
        moved = (assigned != time[places]) | refused[places]
        places = places[moved]
        rows["flags"][places] |= np.uint16(Flag.RETIMED)
        rows["time"][places], rows["other_time"][places] = assigned[moved], time[places]

    def _in_order(self, *columns: list[int]) -> Times:
        """One by one, since each depends on the one before. Only channels with an odd sample come here."""
        times, current, assigned, backlog, guessed = [], -1, 0, 0, 0
        state: dict[int, tuple[int, int, int]] = {}
        for handle, time, arrival, fixed, doubted, initial, its_backlog in zip(*columns, strict=True):
            if handle != current:
                current, assigned, backlog = handle, int(self._assigned[handle]), int(self._backlog[handle])
                guessed = int(self._guessed[handle])
            # Nor may it go in before one that was stored under its arrival.
            if fixed := fixed and not time <= assigned == guessed:
                assigned, backlog = (time, its_backlog) if time > assigned else (assigned, backlog)
            elif not doubted and (time > assigned or (not initial and time > assigned - _OVERTAKEN_NS)):
                guessed += assigned == guessed and time <= assigned
                assigned, backlog = max(time, assigned + 1), its_backlog
            elif not initial and arrival - backlog < _SECOND:
                # Under its arrival it would be ahead of the rest of the backlog, which would all lose their times.
                assigned += 1
            else:
                assigned, backlog = max(arrival, assigned + 1), 0
                guessed = assigned
            times.append(time if fixed else assigned)
            state[handle] = assigned, backlog, guessed
        if state:
            handles = list(state)
            self._assigned[handles], self._backlog[handles], self._guessed[handles] = zip(*state.values(), strict=True)
        return np.array(times, np.int64)
