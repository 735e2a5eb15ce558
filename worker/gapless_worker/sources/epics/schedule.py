"""Which names to search for, and when. It does no I/O, and is told the time."""

import heapq
import random
from collections import defaultdict, deque
from collections.abc import Iterable

from gapless_worker.sources.epics.sought import Sought

DATAGRAM_BYTES = 1024
# A new name is sent three times, and waited for this long after each. Then it is overdue.
EAGER_WAITS = (0.25, 0.5, 1.25)
# Datagrams a second for new names and sweeps, and at most at once: a third of what an IOC's socket holds.
FAST_RATE = 1500
BURST = 30
# Overdue names take turns at this rate. Each rests for a round at first, and then for twice as long each time.
SLOW_RATE = 100
SHORTEST_ROUND = 1.0
LONGEST_REST = 300.0
# In each round: a name of each lost server, up to the first number, and as many other names as the second.
MOST_LOST_SERVERS = 250
GUESSES = 10
# Sweeps take at most one part in five of the time.
SWEEP_REST = 4

# As in Channel Access. Those of pvAccess are smaller.
_HEADER_BYTES = 16

# The names that go in one datagram.
Batch = list[Sought]


class SearchSchedule:
    """Overdue names are searched for ever more rarely, but a few of them are sent as scouts in every round.

    So a server that comes back is soon asked for one of its own. That one's success, like a new server's beacon, starts
    a sweep of all overdue names at the fast rate.
    """

    def __init__(self, longest_rest: float = LONGEST_REST) -> None:
        self._longest_rest = longest_rest
        # By the number of the search. A number is not reused, so a stale entry below finds nothing.
        self._missing: dict[int, Sought] = {}
        self._last_number = 0
        # For each eager attempt: the numbers to send, and those sent, with the time until which they wait.
        self._unsent: list[deque[int]] = [deque() for _ in EAGER_WAITS]
        self._sent: list[deque[tuple[float, list[int]]]] = [deque() for _ in EAGER_WAITS]
        # For each overdue number, how long it will rest after it is next sent.
        self._overdue: dict[int, float] = {}
        # A heap, by the time at which the rest ends.
        self._resting: list[tuple[float, list[int]]] = []
        self._due: list[int] = []
        # Overdue numbers by the server that they had. Those that had none go by the start of their name.
        self._lost: defaultdict[object, list[int]] = defaultdict(list)
        self._unknown: defaultdict[object, list[int]] = defaultdict(list)
        self._next_scouts = 0.0
        self._sweeping: list[int] = []
        self._sweep_wanted = False
        self._sweep_began: float | None = None
        self._next_sweep = 0.0
        self._fast_credit = float(BURST)
        self._slow_credit = 0.0
        self._credited = 0.0
        self._random = random.Random()

    def __len__(self) -> int:
        return len(self._missing)

    def __contains__(self, channel: Sought) -> bool:
        return channel.search in self._missing

    @property
    def is_busy(self) -> bool:
        return any(self._unsent) or self._sweep_began is not None

    def add(self, channel: Sought, *, eager: bool) -> None:
        channel.search = self._last_number = self._last_number % (2**32 - 1) + 1
        self._missing[channel.search] = channel
        if eager:
            self._unsent[0].appendleft(channel.search)
        else:
            self._slow_down([channel.search], self._credited)

    def take(self, number: int) -> Sought | None:
        """End a search. Returns its channel, unless it had ended already."""
        if channel := self._missing.pop(number, None):
            channel.overdue = self._overdue.pop(number, None) is not None
            if channel.overdue and not self._overdue:
                for stale in (self._resting, self._due, self._lost, self._unknown):
                    stale.clear()
        return channel

    def sweep(self) -> None:
        self._sweep_wanted = True

    def expire(self, now: float) -> list[Sought]:
        """The channels that have just become overdue."""
        expired = []
        for attempt, sent in enumerate(self._sent, 1):
            while sent and sent[0][0] <= now:
                unanswered = [number for number in sent.popleft()[1] if number in self._missing]
                if attempt < len(EAGER_WAITS):
                    self._unsent[attempt].extendleft(unanswered)
                else:
                    expired += unanswered
        if expired:
            self._slow_down(expired, now)
        return [self._missing[number] for number in expired]

    def batches(self, now: float) -> list[Batch]:
        elapsed, self._credited = now - self._credited, now
        self._fast_credit = min(BURST, self._fast_credit + elapsed * FAST_RATE)
        self._slow_credit = min(BURST, self._slow_credit + elapsed * SLOW_RATE)
        batches = []
        for unsent, sent, wait in zip(self._unsent, self._sent, EAGER_WAITS, strict=True):
            while self._fast_credit >= 1 and (batch := self._pack(unsent)):
                self._fast_credit -= 1
                sent.append((now + wait, [channel.search for channel in batch]))
                batches.append(batch)
        self._turn_sweep(now)
        while self._fast_credit >= 1 and (batch := self._pack(self._sweeping)):
            self._fast_credit -= 1
            batches.append(batch)
        while self._resting and self._resting[0][0] <= now:
            for number in heapq.heappop(self._resting)[1]:
                # At a random place, so that each datagram asks for the names of many servers.
                self._due.append(number)
                place = self._random.randrange(len(self._due))
                self._due[-1], self._due[place] = self._due[place], number
        while min(self._fast_credit, self._slow_credit) >= 1 and (batch := self._pack(self._due)):
            self._fast_credit -= 1
            self._slow_credit -= 1
            self._rest([channel.search for channel in batch], now)
            batches.append(batch)
        return batches

    def scouts(self, now: float) -> list[Batch]:
        if now < self._next_scouts or not self._overdue:
            return []
        self._next_scouts = now + SHORTEST_ROUND
        numbers = self._sample(self._lost, MOST_LOST_SERVERS, 0) | self._sample(self._unknown, GUESSES, GUESSES)
        return batches_of(self._missing[number] for number in numbers)

    def _sample(self, groups: dict[object, list[int]], most: int, least: int) -> set[int]:
        """One of each group, for at most `most` groups. If there are few groups, more of each."""
        chosen: set[int] = set()
        for key in (keys := self._random.sample(list(groups), min(most, len(groups)))):
            group, drawn = groups[key], list[int]()
            while group and len(drawn) < max(1, least // len(keys)):
                place = self._random.randrange(len(group))
                group[place], group[-1] = group[-1], group[place]
                if (number := group.pop()) in self._overdue:
                    drawn.append(number)
            group += drawn
            chosen.update(drawn)
            if not group:
                del groups[key]
        return chosen

    def _turn_sweep(self, now: float) -> None:
        if self._sweep_began is not None and not self._sweeping:
            self._next_sweep = now + SWEEP_REST * (now - self._sweep_began)
            self._sweep_began = None
        if self._sweep_wanted and self._sweep_began is None and now >= self._next_sweep:
            self._sweep_wanted, self._sweep_began, self._sweeping = False, now, list(self._overdue)

    def _slow_down(self, numbers: list[int], now: float) -> None:
        for number in numbers:
            channel = self._missing[number]
            self._overdue[number] = min(SHORTEST_ROUND, self._longest_rest)
            if not (last := channel.server or channel.wanted):
                self._unknown[tuple(channel.name.split(b":")[:-1][:2])].append(number)
            # One that was refused would be found in every round, and tell nothing.
            elif not channel.refused:
                self._lost[last].append(number)
        self._rest(numbers, now)

    def _rest(self, numbers: list[int], now: float) -> None:
        by_rest = defaultdict(list)
        for number in numbers:
            by_rest[rest := self._overdue[number]].append(number)
            self._overdue[number] = min(2 * rest, self._longest_rest)
        for rest, some in by_rest.items():
            heapq.heappush(self._resting, (now + rest, some))

    def _pack(self, queue: deque[int] | list[int]) -> Batch:
        """From the right-hand end of the queue."""
        batch: Batch = []
        size = _HEADER_BYTES
        while queue:
            if channel := self._missing.get(number := queue.pop()):
                if (size := size + _request_bytes(channel)) > DATAGRAM_BYTES and batch:
                    queue.append(number)
                    break
                batch.append(channel)
        return batch


def batches_of(channels: Iterable[Sought]) -> list[Batch]:
    batches: list[Batch] = []
    size = DATAGRAM_BYTES
    for channel in channels:
        if (size := size + _request_bytes(channel)) > DATAGRAM_BYTES:
            batches.append([])
            size = _HEADER_BYTES + _request_bytes(channel)
        batches[-1].append(channel)
    return batches


def _request_bytes(channel: Sought) -> int:
    return _HEADER_BYTES + (len(channel.name) | 7) + 1
