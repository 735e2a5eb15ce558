"""The span of a start, from when it is sent until the worker has answered for each of its channels."""

from collections import Counter

from gapless_common.telemetry import tracing
from gapless_operator.core.model.graph import Worker
from gapless_protos.control_pb2 import CONNECTING, DOWN, EXCESS, WATCHING, Start

_UNDECIDED = (CONNECTING, WATCHING)


class OrderSpan:
    def __init__(self, worker: Worker, start: Start, parent: str, deadline: float) -> None:
        self.parent, self._worker, self._deadline = parent, worker, deadline
        self._names = list(start.channels)
        # The first this many are decided, so that each is passed only once.
        self._decided = 0
        self.span = tracing.begin_span(
            "validate" if worker.validates else "assign",
            parent,
            worker=worker.name,
            pool=worker.pool.name,
            channels=len(self._names),
        )

    def is_over(self, now: float) -> bool:
        while self._decided < len(self._names):
            hold = self._worker.holds.get(self._names[self._decided])
            if hold and hold.state in _UNDECIDED:
                return now >= self._deadline
            self._decided += 1
        return True

    def end(self) -> None:
        holds = [hold for hold in map(self._worker.holds.get, self._names) if hold]
        states = Counter(hold.state for hold in holds)
        failed, undecided = states[DOWN] + states[EXCESS], states[CONNECTING] + states[WATCHING]
        tracing.describe(self.span, failed=failed, undecided=undecided)
        first = next((hold for hold in holds if hold.state in (DOWN, EXCESS)), None)
        tracing.end(self.span, f"{failed} failed; {first.channel.name}: {first.reason}" if first else "")
