"""Decides which jobs run where. It does no I/O and reads no clock.

It works in rounds. Each reads the running attempts and the waiting jobs in a transaction that is fenced by the epoch,
writes the Plan, and sends the Plan's orders only once that has been committed. So PostgreSQL knows of every command
that may be running, and a new leader counts them all.

An attempt keeps its place until its processes are known to be gone: its pilot says so, a neighbour has seen the pilot
dead, or the pilot's lease has run out. A lease counts from when the pilot sent a report that this leader heard before a
fenced commit, so no lease of an old leader outlasts the wait of a new one.
"""

import heapq
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from gapless_common.control.jobs import Outcome
from gapless_operator.workflows.life import RULES, Fate, fate
from gapless_protos.jobs_pb2 import Assignment, Ending, Orders, PilotReport

# For a pilot to kill its commands once its lease has run out, and for clocks that run at different rates.
KILL_MARGIN = 2.0
# A pilot that has missed its heartbeats gets nothing new.
_FRESH_SECONDS = 3.0
# gRPC's limit is 4 MiB.
_ORDERS_BYTES = 2**20


class Task(NamedTuple):
    """A step of one run."""

    workflow: str
    run: int
    step: str
    step_json: str
    retries: int
    concurrency: int
    # Empty if no pool selects the Workflow.
    pool: str
    cancelled: bool
    traceparent: str = ""

    @property
    def lane(self) -> tuple[str, str]:
        return self.workflow, self.step


class Job(NamedTuple):
    id: int
    task: Task
    failures: int
    losses: int


class Attempt(NamedTuple):
    id: str
    secret: str
    session: str
    pilot: str
    job: Job


class Ended(NamedTuple):
    attempt: Attempt
    ending: Ending
    fate: Fate


@dataclass
class Plan:
    ended: list[Ended] = field(default_factory=list)
    started: list[Attempt] = field(default_factory=list)
    # By session.
    orders: dict[str, Orders] = field(default_factory=dict)


@dataclass
class _Pilot:
    report: PilotReport
    heard: float
    # What the last orders said, if they answered this report.
    told: object = None


class Limiter:
    """Make it after the epoch has begun. Times are monotonic seconds."""

    def __init__(self, epoch: int, lease: float, random: Random, now: float) -> None:
        self._epoch, self._lease, self._random, self._began = epoch, lease, random, now
        self._pilots: dict[str, _Pilot] = {}
        # When each was last said to be dead.
        self._dead: dict[str, float] = {}
        self._round = 0

    def hear(self, report: PilotReport, now: float) -> None:
        known = self._pilots.get(report.session)
        if known is None or report.number > known.report.number:
            self._pilots[report.session] = _Pilot(report, now)
        self._dead.update(dict.fromkeys(report.dead_sessions, now))

    def ready(self, now: float) -> list[PilotReport]:
        """The pilots that take new jobs."""
        return [
            pilot.report
            for session, pilot in self._pilots.items()
            if now - pilot.heard < _FRESH_SECONDS and not pilot.report.draining and session not in self._dead
        ]

    def plan(self, running: Sequence[Attempt], waiting: Sequence[Job], slots: Mapping[str, int], now: float) -> Plan:
        """`waiting` are jobs that are due, oldest first. `slots` says how many a pilot of each pool runs at once."""
        plan, going = Plan(), []
        endings = {(session, e.attempt): e for session, pilot in self._pilots.items() for e in pilot.report.endings}
        for attempt in running:
            ending = endings.get((attempt.session, attempt.id)) or self._loss(attempt, now)
            if ending is None or ending.outcome not in RULES:
                going.append(attempt)
                continue
            job = attempt.job
            next_state = fate(Outcome(ending.outcome), job.failures, job.losses, job.task.retries, self._random)
            plan.ended.append(Ended(attempt, ending, next_state))
        plan.started = self._admit(going, waiting, slots, now)
        plan.orders = self._orders([*going, *plan.started])
        self._forget(now - 2 * (self._lease + KILL_MARGIN))
        return plan

    def _loss(self, attempt: Attempt, now: float) -> Ending | None:
        pilot = self._pilots.get(attempt.session)
        if attempt.session in self._dead:
            reason = f"pilot {attempt.pilot} died"
        elif now - (pilot.heard if pilot else self._began) > self._lease + KILL_MARGIN:
            reason = f"pilot {attempt.pilot} was silent for {self._lease:g} s"
        else:
            return None
        return Ending(attempt=attempt.id, outcome=Outcome.LOST, reason=reason)

    def _admit(
        self, going: Sequence[Attempt], waiting: Sequence[Job], slots: Mapping[str, int], now: float
    ) -> list[Attempt]:
        """The step with the fewest running goes first, to the pilot with the fewest."""
        in_lane = Counter(attempt.job.task.lane for attempt in going)
        on_pilot = Counter(attempt.session for attempt in going)
        pools: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
        for report in self.ready(now):
            heapq.heappush(pools[report.pool], (on_pilot[report.session], report.session, report.name))
        queues: dict[tuple[str, str], deque[Job]] = defaultdict(deque)
        for job in waiting:
            queues[job.task.lane].append(job)
        turns = sorted((in_lane[lane], queue[0].id, lane) for lane, queue in queues.items())
        started = []
        while turns:
            count, _, lane = heapq.heappop(turns)
            job = queues[lane].popleft()
            pilots = pools[job.task.pool]
            if count >= job.task.concurrency or not pilots or pilots[0][0] >= slots.get(job.task.pool, 0):
                continue
            load, session, name = pilots[0]
            heapq.heapreplace(pilots, (load + 1, session, name))
            started.append(Attempt(self._token(), self._token(), session, name, job))
            if queues[lane]:
                heapq.heappush(turns, (count + 1, queues[lane][0].id, lane))
        return started

    def _orders(self, attempts: Sequence[Attempt]) -> dict[str, Orders]:
        """For the pilots that have reported since their last orders, or whose attempts have changed."""
        self._round += 1
        by_session = defaultdict(list)
        for attempt in attempts:
            by_session[attempt.session].append(attempt)
        all_orders = {}
        for session, pilot in self._pilots.items():
            own = by_session[session]
            news = {(attempt.id, attempt.job.task.cancelled) for attempt in own}
            if news == pilot.told:
                continue
            pilot.told = news
            all_orders[session] = Orders(
                epoch=self._epoch,
                number=self._round,
                answers=pilot.report.number,
                lease_seconds=self._lease,
                attempts=[attempt.id for attempt in own],
                assignments=_assignments(own, set(pilot.report.attempts)),
                stops=[attempt.id for attempt in own if attempt.job.task.cancelled],
            )
        return all_orders

    def _forget(self, before: float) -> None:
        self._pilots = {session: pilot for session, pilot in self._pilots.items() if pilot.heard > before}
        self._dead = {session: said for session, said in self._dead.items() if said > before}

    def _token(self) -> str:
        return f"{self._random.getrandbits(128):032x}"


def _assignments(attempts: Sequence[Attempt], taken: set[str]) -> list[Assignment]:
    assignments, size = [], 0
    for attempt in attempts:
        if attempt.id not in taken and size < _ORDERS_BYTES:
            task = attempt.job.task
            size += len(task.step_json) + 400
            assignments.append(
                Assignment(
                    attempt=attempt.id,
                    secret=attempt.secret,
                    workflow=task.workflow,
                    run=task.run,
                    job=attempt.job.id,
                    step_json=task.step_json,
                    traceparent=task.traceparent,
                )
            )
    return assignments
