"""Takes what sources deliver, and gives out what is to be stored."""

import numpy as np
from numpy.typing import NDArray

from gapless_common.resources.subscription import Recipe, Transform
from gapless_common.samples import NO_EVENT, ROW, Flag, Samples, ValueType, channel_key
from gapless_common.values import encode_value
from gapless_worker.clock import STEP_NS
from gapless_worker.pipeline.meter import Meter
from gapless_worker.pipeline.oddities import Oddities
from gapless_worker.pipeline.runs import Runs, grown
from gapless_worker.pipeline.times import Timekeeper
from gapless_worker.pipeline.transforms import Step
from gapless_worker.source import Update

_INT64 = range(-(2**63), 2**63)
# In place of a mask for the nanoseconds: the event number is the one that the source gives.
_USER_TAG = -1


class Pipeline:
    """Samples are gathered and then treated together. A change to a channel first treats what has been gathered."""

    def __init__(self, validates: bool) -> None:
        self.meter = Meter(validates)
        self.times = Timekeeper()
        self._oddities = Oddities(self.times)
        # Each channel's last sample before transforms. Its `time` is the source's, and its `other_time` the arrival.
        self.last = self._oddities.last
        self._steps: list[Step] = []
        # By handle. A key of 0 is a handle that is not in use.
        self._keys = np.zeros(0, np.uint64)
        self._event_masks = np.zeros(0, np.int64)
        self._keep_repeats = np.zeros(0, np.bool_)
        self._chain_of = np.zeros(0, np.int32)
        # Each distinct list of transforms. The first is the empty one.
        self._chains: list[list[Transform]] = [[]]
        self._gathered: list[Samples] = []
        self._arrivals: list[NDArray[np.int64]] = []
        self._singles: list[tuple[int, ...]] = []
        self._single_blobs: list[bytes] = []
        self._single_arrivals: list[int] = []
        self._stamp = 0
        self._ready: list[Samples] = []
        self.waiting_bytes = 0

    def open(self, handles: list[int], names: list[str], keep_repeats: bool) -> None:
        size = max(handles) + 1
        self._keys, self._event_masks = grown(self._keys, size), grown(self._event_masks, size)
        self._keep_repeats, self._chain_of = grown(self._keep_repeats, size), grown(self._chain_of, size)
        positions = np.array(handles)
        for part in self._parts():
            part.cover(len(self._keys))
            part.forget(positions)
        self._keys[positions] = [channel_key(name) for name in names]
        self._keep_repeats[positions] = keep_repeats

    def configure(self, handles: list[int], recipe: Recipe, throttled: bool) -> None:
        positions = np.array(handles)
        self.meter.limit(positions, recipe.validation, throttled)
        self.times.allow(positions, recipe.max_skew)
        event = recipe.event_number
        self._event_masks[positions] = 0 if event is None else (1 << (event.nanosecond_bits or 0)) - 1 or _USER_TAG
        if recipe.transforms not in self._chains:
            self._chains.append(recipe.transforms)
        while len(self._steps) < len(recipe.transforms):
            self._steps.append(Step())
            self._steps[-1].cover(len(self._keys))
        chain = self._chains.index(recipe.transforms)
        for step in self._steps:
            step.forget(positions[self._chain_of[positions] != chain])
        self._chain_of[positions] = chain

    def close(self, handles: list[int]) -> None:
        positions = np.array(handles)
        self._keys[positions] = 0
        for part in self._parts():
            part.forget(positions)

    def forget_values(self) -> None:
        """Samples were lost after they passed here, so the next must not be left out for repeating one of them."""
        self._oddities.forget(handles := np.flatnonzero(self._keys))
        for step in self._steps:
            step.forget(handles)

    def add(self, samples: Samples, now_ns: int) -> None:
        self._gather_singles()
        self._gathered.append(samples)
        self._arrivals.append(np.full(len(samples), now_ns))
        self.waiting_bytes += samples.rows.nbytes + sum(map(len, samples.blobs))

    def add_one(self, handle: int, update: Update, now_ns: int, *, came_earlier: bool = False) -> None:
        value, time, severity, status, flags, event, declared, receipt = update
        try:
            type_, stored = encode_value(value)
        except TypeError:
            type_, stored, declared, flags = *encode_value(repr(value)), None, flags | Flag.UNPARSED
        if isinstance(stored, bytes):
            self.waiting_bytes += len(stored)
            self._single_blobs.append(stored)
            stored = len(self._single_blobs) - 1
        elif declared and declared < ValueType.FLOAT32 and type_ < ValueType.FLOAT32:
            type_ = declared
        # Stamps keep the order of arrival, but do not stay ahead of a clock that has been set back.
        if not came_earlier:
            now_ns = self._stamp = self._stamp + 1 if 0 <= self._stamp - now_ns < STEP_NS else now_ns
        if time is None:
            time = now_ns
        elif time not in _INT64:
            time = _INT64[0 if time < 0 else -1]
        self._singles.append((handle, time, receipt, event, stored, status & 0xFFFFFFFF, flags, severity, type_))
        self._single_arrivals.append(now_ns)
        self.waiting_bytes += ROW.itemsize

    def treat(self, now: float, now_ns: int) -> None:
        self._gather_singles()
        if not self._gathered and not any(len(step.overdue(now_ns)) for step in self._steps):
            return
        runs = Runs(Samples())
        if self._gathered:
            samples, arrival = Samples.join(self._gathered), np.concatenate(self._arrivals)
            self._gathered, self._arrivals = [], []
            handles = samples.rows["channel"].astype(np.intp)
            order = np.argsort(handles, kind="stable")
            # A faulty source may name a handle that is not in use.
            order = order[(handles[order] >= 0) & (handles[order] < len(self._keys))]
            order = order[self._keys[handles[order]] != 0]
            if len(order):
                runs = self._screen(Runs(samples[order]), arrival[order], now)
        for part in self._transform(runs, now_ns) if self._steps else [runs]:
            if len(part):
                part.rows["channel"] = self._keys[part.handles]
                self._ready.append(part.samples)

    def heard_ns(self, handle: int) -> int:
        """When the channel's last treated sample arrived. One that waits has come later, so this errs early."""
        row = self.last.rows[handle]
        return int(row["other_time"]) if row["type"] else 0

    def take(self) -> Samples:
        """All that has been treated, with keys in place of handles."""
        ready, self._ready, self.waiting_bytes = self._ready, [], 0
        return Samples.join(ready)

    def _parts(self) -> list[Meter | Timekeeper | Oddities | Step]:
        return [self.meter, self.times, self._oddities, *self._steps]

    def _gather_singles(self) -> None:
        if self._singles:
            self._gathered.append(Samples(np.array(self._singles, ROW), self._single_blobs))
            self._arrivals.append(np.array(self._single_arrivals, np.int64))
            self._singles, self._single_blobs, self._single_arrivals = [], [], []

    def _screen(self, runs: Runs, arrival: NDArray[np.int64], now: float) -> Runs:
        admitted = self.meter.admit(runs, now)
        runs, arrival = runs.where(admitted), arrival[admitted]
        if self._event_masks[runs.channels].any():
            masks = self._event_masks[runs.handles]
            from_time = runs.rows["time"] % 10**9 & masks
            runs.rows["event"] = np.select([masks == _USER_TAG, masks > 0], [runs.rows["event"], from_time], NO_EVENT)
        else:
            runs.rows["event"] = NO_EVENT
        return self._oddities.flag(runs, arrival, self._keep_repeats)

    def _transform(self, runs: Runs, now_ns: int) -> list[Runs]:
        chain_of = self._chain_of[runs.handles]
        overdue = [step.overdue(now_ns) for step in self._steps]
        parts = []
        for chain in np.unique(np.concatenate([chain_of, *(self._chain_of[due] for due in overdue)])).tolist():
            part = runs.where(chain_of == chain)
            for transform, step, due in zip(self._chains[chain], self._steps, overdue, strict=False):
                part = step.apply(transform, part, due[self._chain_of[due] == chain], now_ns)
            if chain:
                part.rows["flags"] |= np.uint16(Flag.FILTERED)
            parts.append(part)
        return parts
