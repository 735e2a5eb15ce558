"""A channel, and the stream of structures that it has while it is connected."""

import time
from dataclasses import dataclass
from typing import Any

from gapless_common.alarms import AlarmStatus
from gapless_common.samples import Flag
from gapless_worker.source import Sink, Update
from gapless_worker.sources.epics.allowance import Allowance
from gapless_worker.sources.epics.records import STALE_NS, Stamp, Target
from gapless_worker.sources.epics.sought import Sought
from gapless_worker.sources.pva.client import Monitor
from gapless_worker.sources.pva.overrun import OverrunWatch
from gapless_worker.sources.pva.structures import Reader, metadata_of

_DISABLE = int(AlarmStatus.DISABLE)


@dataclass(slots=True, eq=False, kw_only=True)
class Channel(Sought):
    target: Target
    queue_size: int
    # How long its monitor may take to give a first value.
    patience: float
    monitor: Monitor | None = None
    # Set while it is connected.
    stream: "Stream | None" = None


class Stream:
    """Each `empty_ns` is a time at which the monitor's queue was empty, so that what it has now has come since."""

    def __init__(self, sink: Sink, handle: int, target: Target, reader: Reader, queue_size: int) -> None:
        self._sink, self._handle, self._target, self._reader = sink, handle, target, reader
        self._stamp = target.stamp
        self._watch = OverrunWatch(queue_size)
        self._message = ""
        self._severity = 0
        # Its server was there at this time, or later.
        self.heard_ns = 0

    def begin(self, first: Any, empty_ns: int) -> None:
        update, self._message = self._reader.update(first, Flag.INITIAL)
        self._watch.note(update.time_ns, empty_ns, time.time_ns())
        self._sink.describe(self._handle, metadata_of(first, self._message))
        self._sink.connected([self._handle])
        self._deliver(update, empty_ns)
        self.heard_ns = empty_ns

    def take(self, structure: Any, empty_ns: int) -> None:
        is_sample, has_metadata = self._reader.changes(structure)
        update, message = self._reader.update(structure, 0)
        self.heard_ns = empty_ns
        if has_metadata or message != self._message:
            self._message = message
            self._sink.describe(self._handle, metadata_of(structure, message))
        if lost := self._watch.note(update.time_ns, empty_ns, time.time_ns()):
            self._sink.lagged([self._handle], *lost)
        if is_sample:
            self._deliver(update, empty_ns)

    def audited(self, structure: Any, allowance: Allowance, empty_ns: int) -> None:
        update = self._judged(self._reader.update(structure, 0)[0], empty_ns)
        if not self._target.follows_alarms:
            update = update._replace(severity=self._severity)
        self._sink.audited(self._handle, update, deadband=allowance.deadband, delay=allowance.delay)

    def _deliver(self, update: Update, empty_ns: int) -> None:
        # pvAccess sends only what was posted, so such a field would keep the alarm that it had on connecting.
        if self._target.is_posted_without_alarm:
            update = update._replace(severity=0, status=0)
        self._severity = update.severity
        self._sink.deliver_one(self._handle, self._judged(update, empty_ns))

    def _judged(self, update: Update, empty_ns: int) -> Update:
        """A disabled record does not process, so its alarm comes with an old stamp."""
        if (not self._stamp and update.status != _DISABLE) or update.time_ns is None:
            return update
        if self._stamp == Stamp.IF_FRESH and update.time_ns >= empty_ns - STALE_NS:
            return update
        return update._replace(flags=update.flags | Flag.RETIMED)
