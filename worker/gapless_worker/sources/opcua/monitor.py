"""What one subscription delivers: its monitored items, and the signs that updates were lost."""

import itertools
import math
import time
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua

from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.remarks import Topic
from gapless_worker.source import Sink
from gapless_worker.sources.opcua.progress import Progress
from gapless_worker.sources.opcua.values import is_refusal, meaning_changed, overflowed, read_failed, to_update


@dataclass(eq=False)
class Item:
    handle: int
    # Ours, and never used again, so that a late notification cannot reach another channel.
    key: int
    node_id: Any = None
    metadata: Metadata = field(default_factory=Metadata)
    # The server's, once it has created the item.
    item_id: int | None = None
    queue_size: int = 0
    # The seconds that the server may take to notice a change.
    sampling: float = 0.0
    seen_ns: int = field(default_factory=time.time_ns)
    connected: bool = False
    # What came before it was called connected, and when that may be done.
    held: list[Any] = field(default_factory=list)
    due: float = float("inf")
    # When its channel was last said to be leaving.
    quiesced_ns: int = 0


class Monitor:
    def __init__(self, sink: Sink) -> None:
        self.by_handle: dict[int, Item] = {}
        # The server's items that are no longer wanted.
        self.unwanted: list[int] = []
        # Channels whose item has failed, to be tried again.
        self.failed: list[int] = []
        # Items whose units, limits or labels have changed.
        self.outdated: set[Item] = set()
        # Replaced once the server has chosen its intervals.
        self.progress = Progress(0, 0, time.time_ns())
        self._sink = sink
        self._by_key: dict[int, Item] = {}
        self._starting: dict[int, Item] = {}
        self._keys = itertools.count(1)
        # By key, the updates in the present run of messages.
        self._counts: Counter[int] = Counter()
        self._flags_overflows = False
        # What audits have read, and how far the messages must have come before it is passed on.
        self._readings: deque[tuple[int, Item, Any, int]] = deque()

    def begin(self, handle: int) -> Item:
        item = Item(handle, next(self._keys))
        self.by_handle[handle] = self._by_key[item.key] = self._starting[item.key] = item
        return item

    def holds(self, item: Item) -> bool:
        return item.key in self._by_key

    def created(self, item: Item, result: Any, asked_size: int) -> None:
        if not result.StatusCode.is_good():
            self.fail(item, f"the server refuses the node: {result.StatusCode.name}")
        elif not self.holds(item):
            self.unwanted.append(result.MonitoredItemId)
        else:
            item.item_id, item.queue_size = result.MonitoredItemId, max(result.RevisedQueueSize, 1)
            item.sampling = result.RevisedSamplingInterval / 1000 if 0 < result.RevisedSamplingInterval < 1e12 else 0.0
            # The holder before us stops when we are connected, and may still have an interval's updates to come.
            item.due = time.monotonic() + self.progress.interval
            self._sink.remark([item.handle], Topic.DELIVERY, self._of_queue(item.queue_size, asked_size))

    def drop(self, handle: int) -> None:
        if item := self.by_handle.pop(handle, None):
            del self._by_key[item.key]
            self._starting.pop(item.key, None)
            if item.item_id is not None:
                self.unwanted.append(item.item_id)

    def fail(self, item: Item, reason: str, since_ns: int | None = None) -> None:
        if self.holds(item):
            self._release(item)
            self.drop(item.handle)
            self.failed.append(item.handle)
            self._sink.disconnected([item.handle], reason, since_ns)

    def lose(self, handles: list[int], reason: str) -> None:
        """The session is over, for these channels, whether they had an item or not."""
        self.release_held(math.inf)
        for since_ns, some in self._by_complete_ns(list(self.by_handle.values())).items():
            self._sink.disconnected(some, reason, since_ns)
        self._sink.disconnected([handle for handle in handles if handle not in self.by_handle], reason)
        for handle in list(self.by_handle):
            self.drop(handle)

    def complete_ns(self, item: Item) -> int:
        """Each change of its node before this time has been delivered, or declared lost."""
        return min(self.progress.complete_ns, time.time_ns()) - round(item.sampling * 1e9)

    def alive_ns(self, item: Item) -> int:
        """When a node that has vanished without a word was last known to be there."""
        return min(max(item.seen_ns, self._sink.heard_ns(item.handle)), self.complete_ns(item))

    def release_held(self, before: float) -> None:
        for item in [item for item in self._starting.values() if item.due <= before]:
            self._release(item)

    def on_read(self, item: Item, data: Any, asked_ns: int) -> None:
        """The value waits for the messages to catch up, since an update that is in a backlog is no failure."""
        if not self.holds(item):
            return
        if is_refusal(data):
            self.fail(item, f"the server refuses the node: {data.StatusCode.name}", self.alive_ns(item))
        elif not read_failed(data):
            self._readings.append((asked_ns - round(self.progress.interval * 1e9), item, data, time.time_ns()))

    def on_publish(self, result: Any, asked_ns: int) -> None:
        """Raises ConnectionError if the subscription cannot go on."""
        message, now_ns = result.NotificationMessage, time.time_ns()
        for notification in message.NotificationData or ():
            if isinstance(notification, ua.StatusChangeNotification) and notification.Status.value:
                raise ConnectionError(f"it ended the subscription: {notification.Status.name}")
        self.progress.begin(message, asked_ns, now_ns)
        for notification in message.NotificationData or ():
            if isinstance(notification, ua.DataChangeNotification):
                self._on_changes(notification.MonitoredItems or [], now_ns)
        self.progress.end(result.MoreNotifications)
        if not self.progress.in_run:
            self._counts.clear()
        # One that waits for a time in the future has seen the clock set back.
        while self._readings and not self.progress.complete_ns < self._readings[0][0] <= now_ns:
            _, item, data, read_ns = self._readings.popleft()
            if self.holds(item):
                delay = item.sampling + self.progress.interval
                self._sink.audited(item.handle, to_update(data, item.metadata), delay=delay, read_ns=read_ns)

    def _on_changes(self, changes: list[Any], now_ns: int) -> None:
        keys = [change.ClientHandle for change in changes]
        self._counts.update(keys)
        flagged = {change.ClientHandle for change in changes if overflowed(change.Value)}
        self._flags_overflows |= bool(flagged)
        items = [self._by_key[key] for key in self._by_key.keys() & keys]
        # A queue of 1 is overwritten without a sign. The first value of an item has overwritten nothing.
        stalled = [i for i in items if i.queue_size == 1 and (i.connected or i.held)] if self.progress.stalled else []
        for change in changes:
            if (item := self._by_key.get(change.ClientHandle)) is None:
                continue
            if is_refusal(change.Value):
                self.fail(item, f"the server refuses the node: {change.Value.StatusCode.name}", self.complete_ns(item))
            elif item.connected:
                self._sink.deliver_one(item.handle, to_update(change.Value, item.metadata))
            else:
                item.held.append(change.Value)
            if meaning_changed(change.Value):
                self.outdated.add(item)
        self._lagged([item for item in items if item.key in flagged or self._was_full(item)], now_ns, Cause.LAGGED)
        self._lagged(stalled, now_ns, Cause.UNVERIFIED)

    def _was_full(self, item: Item) -> bool:
        """Not every server sets the overflow bit, so a full queue counts until this one has shown that it does."""
        return not self._flags_overflows and 1 < item.queue_size <= self._counts[item.key]

    def _lagged(self, items: list[Item], now_ns: int, cause: Cause) -> None:
        items = [item for item in items if self.holds(item)]
        for item in items:
            self._release(item)
            del self._counts[item.key]
        for since_ns, handles in self._by_complete_ns(items).items():
            self._sink.lagged(handles, min(since_ns, now_ns), now_ns, cause)

    def _by_complete_ns(self, items: list[Item]) -> dict[int, list[int]]:
        groups = defaultdict(list)
        for item in items:
            groups[self.complete_ns(item)].append(item.handle)
        return groups

    def _release(self, item: Item) -> None:
        if item.held:
            del self._starting[item.key]
            held, item.held, item.connected = item.held, [], True
            self._sink.describe(item.handle, item.metadata)
            self._sink.connected([item.handle])
            for index, data in enumerate(held):
                self._sink.deliver_one(item.handle, to_update(data, item.metadata, initial=index == 0))

    def _of_queue(self, granted: int, asked: int) -> str:
        if granted >= asked:
            return ""
        grant = f"The server grants a queue of {granted}, not the {asked} asked for."
        if granted > 1:
            return f"{grant} An overflow is a gap."
        return (
            f"{grant} Of the changes within {self.progress.interval:g} s only the last arrives, and a stall is a gap."
        )
