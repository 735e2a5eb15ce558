"""Which of the servers that answer to a name a channel takes. It does no I/O, and is told the time."""

import heapq
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping
from typing import Generic, Protocol, TypeVar

from gapless_common.remarks import Topic
from gapless_worker.source import Sink
from gapless_worker.sources.epics.schedule import SearchSchedule
from gapless_worker.sources.epics.sought import Server, Sought, report_disconnected

# How long to wait for more answers after the first, so that every holder chooses among the same.
GATHER_SECONDS = 0.15
# How long a channel waits for its own server while another answers.
GONE_AFTER = 30.0
# Names that have a server are searched for again, to see who else answers: each at most this often, and this many a
# second. The second pair is for names that are known to have more than one.
RECOUNT_EVERY, RECOUNT_RATE = 30.0, 50
RIVALS_EVERY, RIVALS_RATE = 5.0, 200
# A server that has missed more askings than this no longer counts.
MOST_MISSES = 2
_MOST_ANSWERS = 16

C = TypeVar("C", bound=Sought)
C_contra = TypeVar("C_contra", bound=Sought, contravariant=True)


class Connector(Protocol[C_contra]):
    def connect(self, channel: C_contra, server: Server) -> None:
        """The channel leaves any other server that it is on."""

    def contested(self, channel: C_contra) -> None:
        """Another server than the channel's own has begun to answer."""


class Chooser(Generic[C]):
    def __init__(
        self, schedule: SearchSchedule, sink: Sink, connector: Connector[C], listed: Collection[str], now: float
    ) -> None:
        """`listed`: the names of the servers whose addresses are configured."""
        self._schedule, self._sink, self._connector, self._listed = schedule, sink, connector, listed
        self.channels: dict[int, C] = {}
        self._by_number: dict[int, C] = {}
        # For channels that are about to be added.
        self._origins: dict[int, str] = {}
        # Each has the time at which it is due, and the number of a search.
        self._gathering: deque[tuple[float, int]] = deque()
        # A heap of the times at which patience ends, each with a handle.
        self._waiting: list[tuple[float, int]] = []
        # That of the last `settle`.
        self._now = now
        self._contested: set[int] = set()
        self._all, self._rivalled = _Rounds(), _Rounds()
        self._next_recount = 0.0
        self._changed: dict[C, None] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._gathering) or self._schedule.is_busy

    def add(self, channel: C) -> None:
        self.channels[channel.handle] = channel
        channel.wanted = self._origins.pop(channel.handle, "")
        self.search(channel, eager=True)

    def remove(self, handle: int) -> C | None:
        self._origins.pop(handle, None)
        if channel := self.channels.pop(handle, None):
            self._end_search(channel)
            self._changed.pop(channel, None)
        return channel

    def search(self, channel: C, *, eager: bool) -> None:
        """`eager` is false if its server was there and would not serve it."""
        if channel not in self._schedule:
            channel.missing_since = self._now
        self._end_search(channel)
        channel.refused, channel.answers = not eager, {}
        self._schedule.add(channel, eager=eager)
        self._by_number[channel.search] = channel

    def keep_to(self, origins: Mapping[int, str]) -> None:
        for handle, origin in origins.items():
            if (channel := self.channels.get(handle)) is None:
                self._origins[handle] = origin
            elif channel in self._schedule:
                channel.wanted = origin
                self.search(channel, eager=True)
            elif channel.server and origin in (channel.server.name, channel.server.full_name):
                channel.wanted = ""
            else:
                # It stays where it is until that server answers.
                channel.wanted = origin
                self._contested.add(channel.search)
                self._rivalled.hurry()

    def answered(self, number: int, server: Server, now: float) -> bool:
        """Whether this was news."""
        if (channel := self._by_number.get(number)) is None:
            return False
        is_news = server not in channel.answers
        if is_news and len(channel.answers) >= _MOST_ANSWERS:
            return False
        channel.answers[server] = 0
        if channel not in self._schedule:
            if channel.wanted in (server.name, server.full_name):
                self._choose(channel, server)
            elif is_news:
                self._count_rivals(channel)
        elif self._is_own(channel, server):
            self._choose(channel, server)
        elif is_news:
            self._gathering.append((now + GATHER_SECONDS, number))
        return is_news

    def settle(self, now: float) -> None:
        """Make the choices that are due, and tell the sink what has changed."""
        self._now = now
        while self._gathering and self._gathering[0][0] <= now:
            if (channel := self._by_number.get(self._gathering.popleft()[1])) and channel in self._schedule:
                self._decide(channel, now)
        while self._waiting and self._waiting[0][0] <= now:
            channel = self.channels.get(heapq.heappop(self._waiting)[1])
            if channel and channel.patient_until is not None and channel.patient_until <= now:
                self.search(channel, eager=True)
        origins, remarks = defaultdict(list), defaultdict(list)
        for channel in self._changed:
            origins[channel.origin].append(channel.handle)
            remarks[channel.remark].append(channel.handle)
        self._changed.clear()
        for origin, handles in origins.items():
            self._sink.served_by(handles, origin)
        for remark, handles in remarks.items():
            self._sink.remark(handles, Topic.AMBIGUOUS, remark)

    def recount(self, now: float) -> list[C]:
        """Channels that have a server, and are now to be searched for once."""
        if now < self._next_recount:
            return []
        self._next_recount = now + min(1.0, RIVALS_EVERY)
        numbers = self._all.take(self._by_number, now, RECOUNT_EVERY, RECOUNT_RATE)
        numbers |= self._rivalled.take(self._contested, now, RIVALS_EVERY, RIVALS_RATE)
        channels = [c for c in map(self._by_number.get, numbers) if c and c not in self._schedule]
        for channel in channels:
            before = len(channel.answers)
            channel.answers = {
                s: misses + 1 for s, misses in channel.answers.items() if misses <= MOST_MISSES or s == channel.server
            }
            if len(channel.answers) < before:
                self._count_rivals(channel)
        return channels

    def _end_search(self, channel: C) -> None:
        self._schedule.take(channel.search)
        self._by_number.pop(channel.search, None)
        self._contested.discard(channel.search)

    @staticmethod
    def _is_own(channel: C, server: Server) -> bool:
        if not (own := channel.wanted or channel.origin):
            return False
        if own == server.full_name or (own == server.name and not channel.rivals):
            return True
        # After a restart it may have another TCP port, but hardly that of a server which was seen beside it.
        is_namesake = server.name == own.partition(" ")[0]
        others = [rival for rival in channel.rivals if rival.name == server.name]
        if own == server.name:
            return bool(channel.wanted) or not any(map(server.is_same, others))
        return is_namesake and own == channel.origin and not any(map(server.is_same, others))

    def _decide(self, channel: C, now: float) -> None:
        server = min(channel.answers, key=lambda each: (each.name, each.address))
        own = channel.wanted or channel.origin
        # The Subscription may have been edited to name another server.
        is_replaced = not channel.origin and server.name in self._listed and own.partition(" ")[0] not in self._listed
        if not own or is_replaced:
            self._choose(channel, server)
        elif self._has_waited(channel, now):
            self._choose(channel, server, f"It was served by {own}, which stopped answering, and now is by {server}.")
        else:
            if channel.patient_until is None:
                channel.patient_until = (now if channel.rivals else channel.missing_since) + GONE_AFTER
                heapq.heappush(self._waiting, (channel.patient_until, channel.handle))
            reason = f"its server {own} does not answer; {server} does, and is taken after {GONE_AFTER:g} s"
            report_disconnected(self._sink, [channel], reason)

    @staticmethod
    def _has_waited(channel: C, now: float) -> bool:
        """A name that had one server has moved if that is long gone. Of two, either may be the quicker to restart."""
        if channel.patient_until is None:
            return not channel.rivals and now - channel.missing_since >= GONE_AFTER
        return channel.patient_until <= now

    def _choose(self, channel: C, server: Server, remark: str = "") -> None:
        self._schedule.take(channel.search)
        # Those that were seen before may only be slower to answer.
        channel.answers = dict.fromkeys(channel.rivals, MOST_MISSES) | channel.answers
        if remark:
            channel.answers = {each: misses for each, misses in channel.answers.items() if not misses}
        channel.server, channel.wanted, channel.patient_until = server, "", None
        channel.rivals, channel.remark = _rivals_of(server, channel.answers), remark
        self._describe(channel, server)
        self._connector.connect(channel, server)

    def _count_rivals(self, channel: C) -> None:
        assert channel.server
        before, channel.rivals = channel.rivals, _rivals_of(channel.server, channel.answers)
        if channel.rivals != before:
            channel.remark = ""
            self._describe(channel, channel.server)
            if not before:
                self._connector.contested(channel)

    def _describe(self, channel: C, server: Server) -> None:
        has_namesake = any(rival.name == server.name for rival in channel.rivals)
        channel.origin = server.full_name if has_namesake else server.name
        if channel.rivals:
            others = ", ".join(sorted({str(rival) for rival in channel.rivals}))
            channel.remark = f"More than one server has this name. It is read from {server}, and not from {others}."
        if channel.rivals or channel.wanted:
            self._contested.add(channel.search)
        else:
            self._contested.discard(channel.search)
        self._changed[channel] = None


def _rivals_of(server: Server, answers: Collection[Server]) -> tuple[Server, ...]:
    return tuple({other.address: other for other in answers if not other.is_same(server)}.values())


class _Rounds:
    """Goes through a changing set of numbers again and again, a few at a time."""

    def __init__(self) -> None:
        self._left: list[int] = []
        self._next: float | None = None

    def hurry(self) -> None:
        self._next = 0.0

    def take(self, numbers: Iterable[int], now: float, every: float, most: int) -> set[int]:
        if self._next is None:
            self._next = now + every
        elif not self._left and now >= self._next:
            self._left, self._next = list(numbers), now + every
        return {self._left.pop() for _ in range(min(most, len(self._left)))}
