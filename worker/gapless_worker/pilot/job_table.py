"""The pilot's side of the job protocol, without I/O."""

from typing import NamedTuple

from gapless_common.control.jobs import Outcome
from gapless_protos.jobs_pb2 import Assignment, Ending, Orders, PilotReport

HEARTBEAT_SECONDS = 1.0
# Each carries a log, and gRPC's limit is 4 MiB.
_ENDINGS_IN_A_REPORT = 50
_REMEMBERED_REPORTS = 256


class Changes(NamedTuple):
    # To carry out in this order. Those dropped are no longer counted by the Master, and must die at once.
    dropped: list[str]
    stopped: list[str]
    started: list[Assignment]


class JobTable:
    """Times are monotonic seconds."""

    def __init__(self, session: str, name: str, pool: str) -> None:
        self._identity = PilotReport(session=session, name=name, pool=pool)
        # With its ending, once it has one.
        self.attempts: dict[str, Ending | None] = {}
        # No command may run after this.
        self.lease_end = 0.0
        self.draining = False
        self.has_news = True
        self._obeyed = (0, 0)
        self._number = 0
        self._sent_at: dict[int, float] = {}
        # With the number of the first report that names each.
        self.dead_sessions: dict[str, int] = {}

    def drain(self) -> None:
        self.draining = self.has_news = True

    def note_dead(self, session: str) -> None:
        self.dead_sessions[session], self.has_news = self._number + 1, True

    def end(self, ending: Ending) -> None:
        """Call this only when the attempt's processes are gone."""
        if ending.attempt in self.attempts:
            self.attempts[ending.attempt], self.has_news = ending, True

    def due(self, now: float) -> PilotReport | None:
        if not self.has_news and now - self._sent_at[self._number] < HEARTBEAT_SECONDS:
            return None
        self._number, self.has_news = self._number + 1, False
        self._sent_at[self._number] = now
        self._sent_at.pop(self._number - _REMEMBERED_REPORTS, None)
        report = PilotReport(
            number=self._number,
            draining=self.draining,
            attempts=self.attempts,
            endings=self._endings()[:_ENDINGS_IN_A_REPORT],
            dead_sessions=self.dead_sessions,
        )
        report.MergeFrom(self._identity)
        return report

    def obey(self, orders: Orders, now: float) -> Changes | None:
        """None for orders that are out of date."""
        if (orders.epoch, orders.number) <= self._obeyed:
            return None
        self._obeyed = (orders.epoch, orders.number)
        if (sent_at := self._sent_at.get(orders.answers)) is not None:
            self.lease_end = max(self.lease_end, sent_at + orders.lease_seconds)
        self.dead_sessions = {session: first for session, first in self.dead_sessions.items() if first > orders.answers}
        listed, stops = set(orders.attempts), set(orders.stops)
        dropped = [attempt for attempt in self.attempts if attempt not in listed]
        for attempt in dropped:
            del self.attempts[attempt]
        stopped = [attempt for attempt, ending in self.attempts.items() if attempt in stops and ending is None]
        started = []
        for assignment in orders.assignments:
            if assignment.attempt in self.attempts or now >= self.lease_end:
                continue
            self.attempts[assignment.attempt], self.has_news = None, True
            if self.draining or assignment.attempt in stops:
                self.end(Ending(attempt=assignment.attempt, outcome=Outcome.STOPPED, reason="it was never begun"))
            else:
                started.append(assignment)
        self.has_news = self.has_news or bool(dropped and self._endings())
        return Changes(dropped, stopped, started)

    def _endings(self) -> list[Ending]:
        return [ending for ending in self.attempts.values() if ending and ending.outcome != Outcome.SUCCEEDED]
