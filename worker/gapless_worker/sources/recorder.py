"""A Sink that remembers what a source tells it, for `gapless probe` and for tests of sources."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.remarks import Topic
from gapless_common.samples import Samples, ValueType
from gapless_common.values import decode_value, encode_value, python_values
from gapless_worker.source import Update


class Audited(NamedTuple):
    update: Update
    deadband: float
    delay: float


@dataclass
class Recording:
    """What is known of one channel."""

    address: str
    parent: int | None = None
    connected: bool = False
    # For each time that it connected: whether the server had kept what was sent meanwhile.
    resumed: list[bool] = field(default_factory=list)
    # Likewise: whether it still had the session, with or without evidence that nothing is missing.
    kept: list[bool] = field(default_factory=list)
    crowded: bool = False
    # Why it is not connected, once the source has said so.
    reason: str = ""
    # When it was last known to be connected, if the source noticed the failure late.
    since_ns: int | None = None
    metadata: Metadata | None = None
    # Values are as a reader would get them back, and `type` is always set.
    updates: list[Update] = field(default_factory=list)
    lags: list[tuple[int, int]] = field(default_factory=list)
    # One for each of `lags`.
    lag_causes: list[Cause] = field(default_factory=list)
    # When each silence began that ended without a loss.
    delays: list[int] = field(default_factory=list)
    heard_ns: int = 0
    audits: list[Audited] = field(default_factory=list)
    origin: str = ""
    remarks: dict[Topic, str] = field(default_factory=dict)

    @property
    def values(self) -> list[object]:
        return [update.value for update in self.updates]


class Recorder:
    """Use it as `source.add(recorder.open(addresses))`, then call `source.poll()` and `recorder.store()` often."""

    def __init__(self) -> None:
        self.channels: dict[int, Recording] = {}
        # Each way in which the source broke the rules of the interface.
        self.faults: list[str] = []
        self._handles = itertools.count()
        self._children: dict[tuple[int, str], int] = {}
        self._waiting: list[Callable[[], None]] = []

    def __getitem__(self, address: str) -> Recording:
        return {channel.address: channel for channel in self.channels.values()}[address]

    def open(self, addresses: Sequence[str]) -> dict[int, str]:
        """New handles for these channels."""
        handles = {next(self._handles): address for address in addresses}
        self.channels.update({handle: Recording(address) for handle, address in handles.items()})
        return handles

    def forget(self, handles: Sequence[int]) -> None:
        """The channels were removed. To hear of them again is a fault."""
        gone = set(handles)
        self.channels = {h: c for h, c in self.channels.items() if h not in gone and c.parent not in gone}

    def store(self, *, dropped: bool = False) -> None:
        """Play the archive: all that was delivered is now safe, or else it was dropped."""
        waiting, self._waiting = self._waiting, []
        if not dropped:
            for callback in waiting:
                callback()

    def connected(self, handles: Sequence[int], *, resumed: bool = False, kept: bool = False) -> None:
        for channel in self._with_children(handles):
            channel.connected, channel.reason, channel.heard_ns = True, "", time.time_ns()
            channel.resumed.append(resumed)
            channel.kept.append(kept)

    def disconnected(self, handles: Sequence[int], reason: str, since_ns: int | None = None) -> None:
        if not reason:
            self.faults.append("disconnected without a reason")
        if since_ns is not None and since_ns > time.time_ns():
            self.faults.append("disconnected since a time in the future")
        for channel in self._with_children(handles):
            if channel.connected:
                channel.since_ns = since_ns
            channel.connected, channel.reason = False, reason

    def lagged(self, handles: Sequence[int], from_ns: int, to_ns: int, cause: Cause = Cause.LAGGED) -> None:
        if from_ns > to_ns:
            self.faults.append("a lag ends before it begins")
        for channel in self._with_children(handles):
            channel.lags.append((from_ns, to_ns))
            channel.lag_causes.append(cause)

    def delayed(self, handles: Sequence[int], since_ns: int) -> None:
        for channel in self._with_children(handles):
            channel.delays.append(since_ns)

    def heard_ns(self, handle: int) -> int:
        return self._channel(handle).heard_ns

    def audited(
        self, handle: int, update: Update, *, deadband: float = 0.0, delay: float = 0.0, read_ns: int = 0
    ) -> None:
        if read := self._as_read(handle, update):
            self._channel(handle).audits.append(Audited(read, deadband, delay))

    def served_by(self, handles: Sequence[int], origin: str) -> None:
        for handle in handles:
            self._channel(handle).origin = origin

    def remark(self, handles: Sequence[int], topic: Topic, text: str) -> None:
        for channel in map(self._channel, handles):
            channel.remarks = {t: said for t, said in (channel.remarks | {topic: text}).items() if said}

    def describe(self, handle: int, metadata: Metadata) -> None:
        self._channel(handle).metadata = metadata

    def deliver(self, samples: Samples) -> None:
        columns = (samples.rows[name].tolist() for name in ("channel", "time", "severity", "status", "flags", "event"))
        types = samples.rows["type"].tolist()
        for value, type_, handle, time_ns, severity, status, flags, event in zip(
            python_values(samples), types, *columns, strict=True
        ):
            self._record(handle, Update(value, time_ns, severity, status, flags, event, ValueType(type_)))

    def deliver_one(self, handle: int, update: Update) -> None:
        if read := self._as_read(handle, update):
            self._record(handle, read)

    def child(self, handle: int, address: str) -> int:
        if (handle, address) not in self._children:
            child = self._children[handle, address] = next(self._handles)
            self.channels[child] = Recording(address, handle, self._channel(handle).connected)
        return self._children[handle, address]

    def crowded(self, handle: int) -> None:
        self._channel(handle).crowded = True

    def when_stored(self, callback: Callable[[], None]) -> None:
        self._waiting.append(callback)

    def _as_read(self, handle: int, update: Update) -> Update | None:
        try:
            type_, stored = encode_value(update.value)
        except TypeError as error:
            self.faults.append(f"{self._channel(handle).address}: {error}")
            return None
        return update._replace(value=decode_value(type_, stored), type=update.type or type_)

    def _record(self, handle: int, update: Update) -> None:
        channel = self._channel(handle)
        if not channel.connected:
            self.faults.append(f"{channel.address}: an update while it is not connected")
        channel.updates.append(update)
        channel.heard_ns = time.time_ns()

    def _channel(self, handle: int) -> Recording:
        if handle not in self.channels:
            self.faults.append(f"heard of the handle {handle}, which was removed or never added")
            return Recording(f"handle {handle}")
        return self.channels[handle]

    def _with_children(self, handles: Sequence[int]) -> list[Recording]:
        parents = set(handles)
        return [*map(self._channel, handles), *(c for c in self.channels.values() if c.parent in parents)]
