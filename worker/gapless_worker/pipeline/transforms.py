"""On change, deadband, and at most one sample per period."""

import numpy as np

from gapless_common.resources.subscription import Deadband, Transform
from gapless_common.samples import Flag, Samples
from gapless_common.values import as_floats
from gapless_worker.pipeline.runs import LastSamples, Mask, Positions, Runs, grown

# How late a source may deliver a sample, after the end of its period, before the channel is taken to be quiet.
_LATE_NS = 500_000_000


class Step:
    """One place in the list of transforms. A channel has one list, so the lists can share each place's memory."""

    def __init__(self) -> None:
        self._kept = LastSamples()
        # Of a channel with a period: the newest sample if it was passed over, and when to give it out after all.
        self._held = LastSamples()
        self._held_until = np.zeros(0, np.int64)

    def cover(self, size: int) -> None:
        self._kept.cover(size)
        self._held.cover(size)
        self._held_until = grown(self._held_until, size)

    def forget(self, handles: Positions) -> None:
        self._kept.forget(handles)
        self._held.forget(handles)
        self._held_until[handles] = 0

    def overdue(self, now_ns: int) -> Positions:
        return np.flatnonzero((self._held_until != 0) & (self._held_until <= now_ns))

    def apply(self, transform: Transform, runs: Runs, overdue: Positions, now_ns: int) -> Runs:
        if transform.sample:
            return self._sample(runs, round(transform.sample.period * 1e9), overdue, now_ns)
        if transform.deadband:
            return self._deadband(runs, transform.deadband)
        changed = ~self._kept.repeats(runs, np.ones(len(runs), np.bool_))
        self._kept.remember(runs, runs.ends)
        return runs.where(changed)

    def _deadband(self, runs: Runs, deadband: Deadband) -> Runs:
        """Each choice depends on the one before, so this takes every channel's first sample, then its second, ..."""
        keep = np.zeros(len(runs), np.bool_)
        is_number = ~runs.samples.has_blob()
        values = as_floats(runs.samples)
        last = self._kept.recall(runs.channels)
        reference, alarms = as_floats(last), _alarms(runs.samples)
        reference_alarms = _alarms(last)
        newest = np.full(len(runs.starts), -1)
        for rank in range(runs.lengths.max(initial=0)):
            run = np.flatnonzero(runs.lengths > rank)
            at = runs.starts[run] + rank
            value, before = values[at], reference[run]
            with np.errstate(invalid="ignore", over="ignore"):
                width = deadband.absolute or np.abs(before) * (deadband.percent or 0) / 100
                within = (np.abs(value - before) <= width) & np.isfinite(before)
            within |= (value == before) | (np.isnan(value) & np.isnan(before))
            moved = ~(within & is_number[at]) | (alarms[at] != reference_alarms[run])
            run, at = run[moved], at[moved]
            keep[at], reference[run], reference_alarms[run], newest[run] = True, values[at], alarms[at], at
        self._kept.remember(runs, newest[newest >= 0])
        return runs.where(keep)

    def _sample(self, runs: Runs, period: int, overdue: Positions, now_ns: int) -> Runs:
        """Keep the first sample of each period.

        A channel that then changes again and falls quiet would show an old value for good. So the last sample that was
        passed over is kept too if the next period has none, and is stored under that period's start.
        """
        waiting = np.union1d(runs.channels[self._held_until[runs.channels] != 0], overdue)
        merged = Samples.join([self._held.recall(waiting), runs.samples])
        fresh, runs = runs.channels, Runs(merged[np.argsort(merged.rows["channel"], kind="stable")])
        self._held.forget(waiting)
        self._held_until[waiting] = 0

        rows, periods = runs.rows, runs.rows["time"] // period
        keep: Mask = periods != runs.shifted(periods, self._kept.rows["time"]) // np.where(runs.ranks, 1, period)
        keep[runs.starts] |= self._kept.rows["type"][runs.channels] == 0
        quiet_after = np.append(periods[1:] > periods[:-1] + 1, False)
        quiet_after[runs.ends] = ~np.isin(runs.channels, fresh)
        late = ~keep & quiet_after
        holding = runs.ends[~(keep | late)[runs.ends]]
        self._held.remember(runs, holding)
        self._held_until[runs.handles[holding]] = now_ns + 2 * period - rows["time"][holding] % period + _LATE_NS

        own_time = late & (rows["flags"] & np.uint16(Flag.RETIMED) == 0)
        rows["other_time"][own_time] = rows["time"][own_time]
        rows["time"][late] = (periods[late] + 1) * period
        rows["flags"][late] = rows["flags"][late] & ~np.uint16(Flag.INITIAL) | np.uint16(Flag.HELD)
        kept = runs.where(keep | late)
        self._kept.remember(kept, kept.ends)
        return kept


def _alarms(samples: Samples) -> Positions:
    """Severity, status and type in one number. A change in any of them is always kept."""
    rows = samples.rows
    alarms: Positions = rows["status"].astype(np.intp) << 16 | rows["severity"].astype(np.intp) << 8 | rows["type"]
    return alarms
