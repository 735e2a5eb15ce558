"""The channels that are being read, by handle. This is the Sink that sources talk to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gapless_common.batch import MARGIN_NS, Cause
from gapless_common.metadata import Metadata
from gapless_common.remarks import Topic
from gapless_common.resources.subscription import Recipe
from gapless_common.samples import Flag, Samples
from gapless_worker.clock import Clock
from gapless_worker.pipeline.pipeline import Pipeline
from gapless_worker.recording.audit import Auditor
from gapless_worker.recording.coverage import Coverage
from gapless_worker.recording.feed import Feed
from gapless_worker.recording.pauses import STALL_SECONDS
from gapless_worker.source import Update

# A batch is cut early at this size.
BATCH_BYTES = 4 * 2**20
_REASON_CHARACTERS = 500
# What has waited comes in within this time.
_CATCH_UP_SECONDS = 1.0
_INITIAL = Flag.INITIAL.value
_FOUND_SILENT = "A read found a value that the server had not sent, so the subscription was made again."


@dataclass(eq=False, slots=True)
class Reading:
    handle: int
    name: str
    feed: Feed
    recipe: Recipe
    throttled: bool
    connected: bool = False
    # Why it is not connected. Empty until the source has said.
    reason: str = ""
    covering: bool = False
    metadata: Metadata | None = None
    # What the name has led to, and what the Master asks that it should lead to.
    origin: str = ""
    wanted_origin: str = ""
    remarks: dict[Topic, str] = field(default_factory=dict)
    # A wildcard's matches by address, and a match's wildcard.
    children: dict[str, Reading] | None = None
    parent: Reading | None = None
    # A wildcard that takes no more matches covers nothing itself, since unheard matches would inherit that.
    crowded: bool = False
    # When it is to be removed, and why.
    retired: tuple[float, Cause] | None = None

    def family(self) -> list[Reading]:
        return [self, *self.children.values()] if self.children else [self]


class _Delay(NamedTuple):
    readings: set[Reading]
    since_ns: int
    cause: Cause
    over_at: float


class Readings:
    def __init__(self, clock: Clock, validates: bool) -> None:
        self._clock = clock
        self.pipeline = Pipeline(validates)
        self.coverage = Coverage()
        self.auditor = Auditor(clock, self.pipeline.last)
        self._by_handle: dict[int, Reading] = {}
        self._free: list[int] = []
        self._delays: list[_Delay] = []
        # When this process last began to stand still, and when it had caught up.
        self._stall_ns = (0, 0)
        # Those of which the Master should hear. Whoever reports them empties it.
        self.changed: dict[Reading, None] = {}
        self.described: defaultdict[Metadata, list[str]] = defaultdict(list)
        # By wildcard, the matches of which the archive should hear.
        self.matched: defaultdict[str, list[str]] = defaultdict(list)
        self.callbacks: list[Callable[[], None]] = []
        self.on_full_batch: Callable[[], None] = lambda: None
        # Everything up to this time has been cut into batches.
        self.watermark_ns = clock.now_ns() - MARGIN_NS

    def open(self, names: list[str], feed: Feed, recipe: Recipe, throttled: bool) -> list[Reading]:
        """Give the channels their handles. The source is not yet told."""
        readings = []
        for name in names:
            handle = self._free.pop() if self._free else len(self._by_handle)
            readings.append(Reading(handle, name, feed, recipe, throttled))
            self._by_handle[handle] = readings[-1]
        handles = [reading.handle for reading in readings]
        self.pipeline.open(handles, names, keep_repeats=feed.resumable)
        self.pipeline.configure(handles, recipe, throttled)
        self.auditor.open(handles, feed)
        self.auditor.configure(handles, recipe.audit)
        return readings

    def configure(self, readings: list[Reading], recipe: Recipe, throttled: bool) -> None:
        self.treat()
        members = _families(readings)
        for reading in members:
            reading.recipe, reading.throttled = recipe, throttled
        self.pipeline.configure([reading.handle for reading in members], recipe, throttled)
        self.auditor.configure([reading.handle for reading in members], recipe.audit)

    def close(self, readings: list[Reading], cause: Cause, since_ns: int | None = None) -> None:
        """`since_ns`: when they stopped delivering, if that was before now."""
        self.treat()
        members = _families(readings)
        time_ns = (since_ns or self._clock.now_ns()) - MARGIN_NS
        self.coverage.explain([reading.name for reading in members if not reading.covering], time_ns, cause)
        self._uncover(members, time_ns, cause)
        self.pipeline.close([reading.handle for reading in members])
        self.auditor.close([reading.handle for reading in members])
        for reading in members:
            del self._by_handle[reading.handle]
            self._free.append(reading.handle)

    def treat(self) -> None:
        """Put what has been delivered through the pipeline, and act on what the meter then says."""
        meter = self.pipeline.meter
        self.pipeline.treat(self._clock.now(), self._clock.now_ns())
        news, meter.news = self._known(sorted(meter.news)), set()
        self._uncover([r for r in news if r.handle in meter.dropping], self.watermark_ns, Cause.QUARANTINED)
        self._cover(news, self._clock.now_ns())
        self._note(news)
        skews = self.pipeline.times.skews
        remarks, skews.news = skews.news, {}
        for handle, text in remarks.items():
            self.remark([handle], Topic.CLOCK, text)

    def paused(self, now_ns: int) -> None:
        """Nothing was received since the watermark, and the servers may have dropped what they could not send."""
        readings = [reading for reading in self._by_handle.values() if reading.covering]
        self._uncover(readings, self.watermark_ns, Cause.LAGGED)
        self._cover([reading for reading in readings if reading.feed.resumable], now_ns)
        # A server that merges updates keeps the newest.
        self._cover(readings, now_ns, confirms=True)

    def stalled(self) -> None:
        """This process has stood still since the watermark."""
        self._note_stall()
        self._delay((r for r in self._by_handle.values() if not r.parent), self.watermark_ns, Cause.LAGGED)

    def doubt_arrivals(self) -> None:
        """Where an update that has waited is stored under its arrival, the value before it may have ended sooner."""
        guessed_ns, covered_ns = self.pipeline.times.guessed_ns, self.auditor.covered_since_ns
        for held, since_ns, cause, _ in self._delays:
            late = self._known(np.flatnonzero(guessed_ns > since_ns + 2 * MARGIN_NS).tolist())
            late = [r for r in late if r.covering and (r.parent or r) in held]
            late = [r for r in late if guessed_ns[r.handle] >= covered_ns(r.handle)]
            # A wildcard has covered a match until its first message.
            parents = {r.parent: None for r in late if r.parent and covered_ns(r.handle) > since_ns}
            for reading in (*late, *(parent for parent in parents if parent.covering)):
                self._uncover([reading], max(since_ns, covered_ns(reading.handle)), cause)
                self._cover([reading], max(self._clock.now_ns(), int(guessed_ns[reading.handle]) + 1))
        self._delays = [delay for delay in self._delays if delay.over_at > self._clock.now()]

    def rewind(self, now_ns: int) -> None:
        """The clock was set back, so coverage that began by it must begin again."""
        self.watermark_ns = now_ns - MARGIN_NS
        early = [r for r in self._by_handle.values() if r.covering and self.auditor.covered_since_ns(r.handle) > now_ns]
        self._uncover(early, now_ns, Cause.LAGGED)
        self._cover([reading for reading in early if reading.feed.resumable], now_ns)
        self._cover(early, now_ns, confirms=True)

    def audit(self) -> None:
        """Act on the answers that have come, and ask the next questions. Call it after `treat`."""
        for handle, since_ns, update, read_ns in self.auditor.judge():
            reading = self._by_handle[handle]
            self._uncover([reading], since_ns, Cause.SILENT)
            if update:
                found = update._replace(flags=update.flags | Flag.INITIAL)
                self.pipeline.add_one(handle, found, read_ns, came_earlier=True)
            self.remark([handle], Topic.AUDIT, _FOUND_SILENT)
            self.disconnected([handle], "its subscription had failed, and is being made again")
            reading.feed.renew(handle, reading.wanted_origin or reading.origin)
        self.auditor.ask()

    def connected(self, handles: Sequence[int], *, resumed: bool = False, kept: bool = False) -> None:
        readings = [reading for reading in _families(self._known(handles)) if not reading.connected]
        for reading in readings:
            reading.connected, reading.reason = True, ""
        positions, now_ns = np.array([reading.handle for reading in readings], np.intp), self._clock.now_ns()
        self.pipeline.meter.set_connected(positions, True)
        self.pipeline.times.connect(positions, resumed)
        if kept and not resumed:
            self.coverage.doubt([r.name for r in readings if r.handle not in self.pipeline.meter.dropping], now_ns)
        # A source that keeps messages has no current value to repeat.
        self._cover(readings, now_ns, resumed, confirms=not any(r.feed.resumable for r in readings))
        # In a move there and back, another holder has had messages that this one never will.
        self.coverage.begin_again([r.name for r in readings if r.feed.resumable], now_ns)
        self._note(readings)

    def disconnected(self, handles: Sequence[int], reason: str, since_ns: int | None = None) -> None:
        reason = _fit(reason) or "disconnected"
        readings = [reading for reading in _families(self._known(handles)) if reading.reason != reason]
        for reading in readings:
            reading.connected, reading.reason = False, reason
        self.pipeline.meter.set_connected(np.array([reading.handle for reading in readings], np.intp), False)
        self._uncover(readings, self._last_good_ns(since_ns or self._clock.now_ns()), Cause.DISCONNECTED)
        self._note(readings)

    def lagged(self, handles: Sequence[int], from_ns: int, to_ns: int, cause: Cause = Cause.LAGGED) -> None:
        readings = [reading for reading in _families(self._known(handles)) if reading.covering]
        self._uncover(readings, from_ns, cause)
        self._cover(readings, to_ns)

    def delayed(self, handles: Sequence[int], since_ns: int) -> None:
        self._delay(self._known(handles), since_ns - MARGIN_NS, Cause.DISCONNECTED)

    def heard_ns(self, handle: int) -> int:
        return max(self.pipeline.heard_ns(handle), self.auditor.covered_since_ns(handle))

    def audited(
        self, handle: int, update: Update, *, deadband: float = 0.0, delay: float = 0.0, read_ns: int = 0
    ) -> None:
        self.auditor.answer(handle, update, deadband, delay, read_ns)

    def served_by(self, handles: Sequence[int], origin: str) -> None:
        origin = _fit(origin)
        readings = [reading for reading in self._known(handles) if reading.origin != origin]
        for reading in readings:
            reading.origin = origin
        self.auditor.serve([reading.handle for reading in readings], origin.partition(" ")[0])
        self._note(readings)

    def remark(self, handles: Sequence[int], topic: Topic, text: str) -> None:
        text = _fit(text)
        readings = [reading for reading in self._known(handles) if reading.remarks.get(topic, "") != text]
        for reading in readings:
            reading.remarks = {t: said for t, said in (reading.remarks | {topic: text}).items() if said}
        self._note(readings)

    def describe(self, handle: int, metadata: Metadata) -> None:
        if (reading := self._by_handle.get(handle)) and reading.metadata is not metadata:
            if reading.metadata != metadata:
                self.described[metadata].append(reading.name)
            reading.metadata = metadata

    def deliver(self, samples: Samples) -> None:
        self.pipeline.add(samples, self._clock.now_ns())
        if self.pipeline.waiting_bytes >= BATCH_BYTES:
            self.on_full_batch()

    def deliver_one(self, handle: int, update: Update) -> None:
        if update.flags & _INITIAL and not update.flags & Flag.REDELIVERED and self._is_known(handle):
            return
        self.pipeline.add_one(handle, update, self._clock.now_ns())
        if self.pipeline.waiting_bytes >= BATCH_BYTES:
            self.on_full_batch()

    def child(self, handle: int, address: str) -> int:
        parent = self._by_handle[handle]
        parent.children = parent.children or {}
        if address not in parent.children:
            [child] = self.open([parent.feed.spec.prefix + address], parent.feed, parent.recipe, parent.throttled)
            child.parent, parent.children[address] = parent, child
            self.matched[parent.name].append(child.name)
            if parent.connected:
                self.connected([child.handle])
        return parent.children[address].handle

    def crowded(self, handle: int) -> None:
        self._by_handle[handle].crowded = True
        self._uncover([self._by_handle[handle]], self._clock.now_ns() - MARGIN_NS, Cause.UNVERIFIED)

    def when_stored(self, callback: Callable[[], None]) -> None:
        self.callbacks.append(callback)

    def describe_again(self) -> None:
        self.described.clear()
        for reading in self._by_handle.values():
            if reading.metadata:
                self.described[reading.metadata].append(reading.name)
            if reading.parent:
                self.matched[reading.parent.name].append(reading.name)

    def _known(self, handles: Iterable[int]) -> list[Reading]:
        return [reading for reading in map(self._by_handle.get, handles) if reading]

    def _delay(self, readings: Iterable[Reading], since_ns: int, cause: Cause) -> None:
        self._delays.append(_Delay(set(readings), since_ns, cause, self._clock.now() + _CATCH_UP_SECONDS))

    def _note_stall(self) -> None:
        """Stalls in quick succession are one, since the process may not have caught up between them."""
        began_ns, ended_ns = self._stall_ns
        began_ns = began_ns if began_ns <= self.watermark_ns < ended_ns else self.watermark_ns
        self._stall_ns = began_ns, self._clock.now_ns() + round(_CATCH_UP_SECONDS * 1e9)

    def _last_good_ns(self, heard_ns: int) -> int:
        """What a source reads after a stall may have been sent, and its connection lost, as the stall began."""
        # A source may wake before the next batch is cut.
        if self._clock.now_ns() - self.watermark_ns - MARGIN_NS > STALL_SECONDS * 1e9:
            self._note_stall()
        began_ns, ended_ns = self._stall_ns
        return began_ns if began_ns < heard_ns - MARGIN_NS < ended_ns else heard_ns - MARGIN_NS

    def _is_known(self, handle: int) -> bool:
        """Whether another reading records the topic, so that the message which its broker retains is no news."""
        reading = self._by_handle.get(handle)
        return reading is not None and reading.feed.resumable and self.coverage.is_shared(reading.name)

    def _note(self, readings: list[Reading]) -> None:
        for reading in readings:
            self.changed[reading.parent or reading] = None

    def _cover(self, readings: list[Reading], time_ns: int, resumed: bool = False, confirms: bool = False) -> None:
        dropping = self.pipeline.meter.dropping
        readings = [r for r in readings if r.connected and not (r.covering or r.crowded) and r.handle not in dropping]
        for reading in readings:
            reading.covering = True
        self.auditor.cover([reading.handle for reading in readings], time_ns)
        self.coverage.open([reading.name for reading in readings], time_ns, resumed, confirms)

    def _uncover(self, readings: list[Reading], time_ns: int, cause: Cause) -> None:
        readings = [reading for reading in readings if reading.covering]
        for reading in readings:
            reading.covering = False
        self.auditor.uncover([reading.handle for reading in readings])
        self.coverage.close([reading.name for reading in readings], time_ns, cause)


def _fit(text: str) -> str:
    """It may quote a server, and must be fit for protobuf and PostgreSQL."""
    return text[:_REASON_CHARACTERS].encode(errors="replace").decode().replace("\0", " ")


def _families(readings: list[Reading]) -> list[Reading]:
    return [member for reading in readings for member in reading.family()]
