"""One channel's state, and the news of it that Tango's threads send to the event loop."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.remarks import Topic
from gapless_common.samples import Flag
from gapless_common.values import encode_value
from gapless_worker.source import Sink, Update
from gapless_worker.sources.tango.counters import Tally
from gapless_worker.sources.tango.thresholds import Thresholds

News = deque[tuple["Attribute", Callable[[], None]]]

# A server that takes longer to answer has stood still or been out of reach, and so have its events.
LATE_SECONDS = 2.0
_READ = int(Flag.INITIAL | Flag.FILTERED)


class Attribute:
    """The public methods may be called on any thread. They take effect when the source empties `news`."""

    def __init__(self, handle: int, name: str, sink: Sink, news: News) -> None:
        self.name = name
        self.removed = False
        # When its channel was last said to be leaving.
        self.quiesced_ns = 0
        self.tally: Tally | None = None
        # When its device last answered in good time.
        self.vouched_ns: Callable[[], int] = time.time_ns
        # Whether an answer is overdue now.
        self.is_overdue: Callable[[], bool] = bool
        # Whether its latest audit was in doubt, and how often it was found silent. An event clears both.
        self.doubted = False
        self.silences = 0
        self._handle = handle
        self._sink = sink
        self._news = news
        self._connected = False
        self._reason = ""
        self._arrived_ns = 0
        # As it came: one that was read has a flag of _READ.
        self._last = Update(None, None)
        # Nothing has arrived since the present value was last called for.
        self._wants_reading = True
        # A loss goes on until the next value. This is how far it has been declared, and its cause.
        self._loss: tuple[int, Cause] | None = None
        self._origin = self._former_origin = ""

    def watched(self, origin: str, metadata: Metadata, delivery: str) -> None:
        """`delivery`: the remark on why it is polled, if it is."""
        self._tell(self._watched, origin, metadata, delivery)

    def keep_to(self, origin: str) -> None:
        self._tell(self._compare_origin, origin)

    def expect_reading(self) -> None:
        self._tell(setattr, self, "_wants_reading", True)

    def update(self, update: Update) -> None:
        if self.is_overdue():
            # It has waited. The archive must know that before it prefers this event to another holder's.
            self.doubt(self.vouched_ns(), time.time_ns(), Cause.UNVERIFIED)
        self._news.append((self, partial(self._update, update, time.time_ns())))

    def audited(self, update: Update, thresholds: Thresholds, delay: float) -> None:
        self._tell(self._audited, update, thresholds, delay, time.time_ns())

    def missed_events(self) -> None:
        self._tell(self._missed, time.time_ns())

    def lose(self, since_ns: int, cause: Cause) -> None:
        """The value is unknown from then until the next update."""
        self._tell(self._lose, since_ns, time.time_ns(), cause)

    def doubt(self, from_ns: int, to_ns: int, cause: Cause) -> None:
        """Events of that time may be missing."""
        self._tell(self._sink.lagged, [self._handle], min(from_ns, to_ns), to_ns, cause)

    def fail(self, reason: str, since_ns: int | None = None) -> None:
        vouched_ns = self.vouched_ns()
        self._tell(self._fail, reason, since_ns, vouched_ns if time.time_ns() - vouched_ns > LATE_SECONDS * 1e9 else 0)

    def _tell(self, action: Callable[..., None], *arguments: object) -> None:
        self._news.append((self, partial(action, *arguments)))

    def _watched(self, origin: str, metadata: Metadata, delivery: str) -> None:
        former, self._origin = self._origin or self._former_origin, origin
        self._sink.served_by([self._handle], origin)
        self._compare_origin(former)
        self._sink.describe(self._handle, metadata)
        self._sink.remark([self._handle], Topic.DELIVERY, delivery)

    def _compare_origin(self, former: str) -> None:
        if not self._origin:
            self._former_origin = former
        elif former and former != self._origin:
            text = f"The name has come to mean another attribute: {self._origin}. It meant {former}."
            self._sink.remark([self._handle], Topic.AMBIGUOUS, text)

    def _update(self, update: Update, arrived_ns: int) -> None:
        if update.flags & Flag.INITIAL and self._connected and not self._wants_reading:
            # An event has overtaken the reading.
            return
        last, self._last, self._wants_reading = self._last, update, False
        if not update.flags & _READ:
            self.doubted, self.silences = False, 0
        if not self._connected:
            self._connected, self._reason = True, ""
            self._sink.connected([self._handle])
            if not update.flags & _READ:
                # A server that polls greets its first subscriber with the present value.
                update = update._replace(flags=update.flags | Flag.INITIAL)
        elif self._loss:
            self._sink.lagged([self._handle], self._loss[0], max(self._loss[0], arrived_ns), self._loss[1])
        elif update.time_ns == last.time_ns and (update.flags | last.flags) & _READ and _are_equal(update, last):
            # One reading of the server's, which came by an event and from its cache, or twice from its cache.
            return
        self._arrived_ns, self._loss = arrived_ns, None
        self._sink.deliver_one(self._handle, update)

    def _audited(self, update: Update, thresholds: Thresholds, delay: float, read_ns: int) -> None:
        if self._connected and not self._loss:
            last = self._last
            deadband = thresholds.deadband(last.value, update.value, last_was_event=not last.flags & _READ)
            self._sink.audited(self._handle, update, deadband=deadband, delay=delay, read_ns=read_ns)

    def _missed(self, noticed_ns: int) -> None:
        if self._connected:
            # The last event may have waited in a full queue for long, so its own time counts too.
            since = min(self._arrived_ns, max(self._last.time_ns or 0, self._arrived_ns - 60 * 10**9), noticed_ns)
            self._sink.lagged([self._handle], since, noticed_ns)

    def _lose(self, since_ns: int, noticed_ns: int, cause: Cause) -> None:
        if self._connected:
            self._sink.lagged([self._handle], min(since_ns, noticed_ns), noticed_ns, cause)
            self._loss, self._wants_reading = (noticed_ns, cause), True

    def _fail(self, reason: str, since_ns: int | None, silent_ns: int) -> None:
        """`silent_ns`: since when the device has not answered, if that is long. Later events may have waited."""
        if self._connected or reason != self._reason:
            since_ns = max(since_ns, self._sent_ns()) if since_ns and self._connected else None
            earlier = silent_ns if self._connected else 0, self._loss[0] if self._loss else 0
            since_ns = min(filter(None, [since_ns, *earlier]), default=None)
            self._connected, self._reason, self._loss = False, reason, None
            self._sink.disconnected([self._handle], reason, since_ns)

    def _sent_ns(self) -> int:
        """Up to when the last update shows that the subscription worked. Tango may have held it up for seconds."""
        stamp_ns, balanced_ns = self._last.time_ns or 0, self.tally.balanced_ns if self.tally else 0
        return min(self._arrived_ns, max(balanced_ns, stamp_ns if stamp_ns <= self._arrived_ns else 0))


def _are_equal(one: Update, other: Update) -> bool:
    return (one.severity, one.status) == (other.severity, other.status) and (
        encode_value(one.value) == encode_value(other.value)
    )
