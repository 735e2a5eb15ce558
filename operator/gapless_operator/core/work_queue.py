"""Which channels need looking at, now or later. This is what keeps the cost of an event in proportion to it."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator

from gapless_operator.core.model.graph import Channel


class WorkQueue:
    def __init__(self) -> None:
        self.now = 0.0
        self._queue: deque[Channel] = deque()
        self._queued: set[Channel] = set()
        self._alarms: list[tuple[float, str, int, Channel]] = []
        self._alarms_set = 0
        # Placed less well than they ask for. They are looked at again when there is more room.
        self.wanting: dict[Channel, None] = {}

    def __bool__(self) -> bool:
        return bool(self._queue)

    def add(self, channel: Channel) -> None:
        if channel not in self._queued:
            self._queued.add(channel)
            self._queue.append(channel)

    def extend(self, channels: Iterable[Channel]) -> None:
        for channel in channels:
            self.add(channel)

    def add_at(self, channel: Channel, time: float) -> None:
        if channel.alarm is None or time < channel.alarm:
            channel.alarm = time
            self._alarms_set += 1
            heapq.heappush(self._alarms, (time, channel.name, self._alarms_set, channel))

    def take(self, most: int) -> Iterator[Channel]:
        while self._alarms and self._alarms[0][0] <= self.now:
            time, _, _, channel = heapq.heappop(self._alarms)
            if channel.alarm == time:
                channel.alarm = None
                self.add(channel)
        for _ in range(min(most, len(self._queue))):
            channel = self._queue.popleft()
            self._queued.remove(channel)
            yield channel

    def lasted(self, channel: Channel, what: str, is_so: bool, seconds: float) -> bool:
        """Whether something has been so for this long. If it is so but not yet for long enough, an alarm is set."""
        if not is_so:
            if channel.waits and channel.waits.pop(what, None) is not None and not channel.waits:
                channel.waits = None
            return False
        if channel.waits is None:
            channel.waits = {}
        deadline = channel.waits.setdefault(what, self.now) + seconds
        if self.now < deadline:
            self.add_at(channel, deadline)
        return self.now >= deadline
