"""The real limiter and the real pilots' job tables, in virtual time, with everything between them going wrong.

Messages are lost, late and repeated. Pilots die, freeze, drain and are cut off. Leaders die, or are deposed without
knowing it. Commits fail, or succeed without the leader learning so. `run(seed)` checks the promises at every step.
"""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field
from random import Random

from gapless_common.control.jobs import Outcome
from gapless_operator.workflows.limiter import Attempt, Job, Limiter, Task
from gapless_protos.jobs_pb2 import Ending
from gapless_worker.pilot.job_table import JobTable

LEASE, SLOTS, RETRIES = 6.0, 3, 2
TROUBLE_ENDS, DEADLINE = 60.0, 600.0


@dataclass
class Row:
    """A job, as PostgreSQL has it."""

    job: Job
    seconds: float
    poisoned: bool
    state: str = "Waiting"
    due: float = 0.0
    attempt: Attempt | None = None
    outputs: int = 0


@dataclass(eq=False)
class Pilot:
    session: str
    job_table: JobTable
    # By attempt, the job of each command that is alive.
    commands: dict = field(default_factory=dict)
    alive: bool = True
    frozen_until: float = 0.0
    cut_off_until: float = 0.0
    leader: Limiter | None = None


class World:
    def __init__(self, seed):
        self.random, self.now = Random(seed), 0.0
        self.events, self.order = [], itertools.count()
        self.epoch, self.leaders, self.pilots = 0, {}, []
        self.cancelled, self.begun, self.recorded = set(), set(), set()
        self.happened = Counter()
        limits = {step: self.random.randint(1, 4) for step in "ab"}
        tasks = [Task("w", run, step, "{}", RETRIES, limits[step], "pool", False) for run in range(3) for step in "ab"]
        self.rows = {
            number: Row(
                Job(number, self.random.choice(tasks), 0, 0),
                seconds=self.random.choice([0.1, 1, 3, 15]),
                poisoned=self.random.random() < 0.1,
            )
            for number in range(24)
        }

    def later(self, delay, action, *arguments):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, arguments))

    def chance(self, probability):
        return self.now < TROUBLE_ENDS and self.random.random() < probability

    def transmit(self, pilot, action, *arguments):
        if self.now >= pilot.cut_off_until and not self.chance(0.1):
            for _ in range(2 if self.chance(0.1) else 1):
                self.later(self.random.uniform(0, 10 if self.chance(0.1) else 0.05), action, *arguments)

    # The Masters.

    def elect(self):
        self.epoch += 1
        leader = self.new_limiter()
        self.leaders[leader] = self.epoch
        self.later(0, self.round, leader)

    def new_limiter(self):
        return Limiter(self.epoch, LEASE, self.random, self.now)

    def is_fenced_off(self, leader):
        return self.leaders[leader] != self.epoch

    def round(self, leader):
        if leader not in self.leaders:
            return
        self.later(self.random.uniform(0.2, 0.5), self.round, leader)
        if self.is_fenced_off(leader) or self.chance(0.05):
            return
        running = [row.attempt._replace(job=self.view(row)) for row in self.rows.values() if row.attempt]
        due = [self.view(row) for row in self.rows.values() if row.state == "Waiting" and row.due <= self.now]
        plan = leader.plan(running, [job for job in due if not job.task.cancelled], {"pool": SLOTS}, self.now)
        if self.chance(0.05):
            return
        for attempt, _, fate in plan.ended:
            row = self.rows[attempt.job.id]
            row.state, row.due, row.attempt = fate.state, self.now + fate.delay, None
            row.job = row.job._replace(failures=fate.failures, losses=fate.losses)
        for attempt in plan.started:
            row = self.rows[attempt.job.id]
            assert attempt.id not in self.recorded, "an attempt's id was used before"
            row.state, row.attempt = "Running", attempt
            self.recorded.add(attempt.id)
        if not self.chance(0.05):
            for pilot in self.pilots:
                if orders := plan.orders.get(pilot.session):
                    self.transmit(pilot, self.obey, pilot, orders)

    def view(self, row):
        return row.job._replace(task=row.job.task._replace(cancelled=row.job.task.run in self.cancelled))

    def hear(self, leader, report):
        leader.hear(report, self.now)

    # The pilots.

    def launch(self):
        session = f"pilot{len(self.pilots)}"
        self.pilots.append(pilot := Pilot(session, JobTable(session, session, "pool")))
        self.later(0, self.tick, pilot)
        return pilot

    def tick(self, pilot):
        if not pilot.alive:
            return
        self.later(0.25, self.tick, pilot)
        self.guard(pilot)
        if self.now < pilot.frozen_until:
            return
        if pilot.leader not in self.leaders or (self.leaders[pilot.leader] != self.epoch and not self.chance(0.98)):
            pilot.leader = max(self.leaders, key=self.leaders.get)
        if report := pilot.job_table.due(self.now):
            self.transmit(pilot, self.hear, pilot.leader, report)

    def guard(self, pilot):
        """The guardian is a process of its own, and works while its pilot is frozen."""
        if self.now >= pilot.job_table.lease_end:
            for attempt in list(pilot.commands):
                self.exit(pilot, attempt, Outcome.LOST)

    def obey(self, pilot, orders):
        if self.now < pilot.frozen_until:
            return self.later(pilot.frozen_until - self.now, self.obey, pilot, orders)
        self.guard(pilot)
        if not pilot.alive or (changes := pilot.job_table.obey(orders, self.now)) is None:
            return None
        for attempt in changes.dropped:
            pilot.commands.pop(attempt, None)
        for attempt in changes.stopped:
            self.later(self.random.uniform(0, 2), self.exit, pilot, attempt, Outcome.STOPPED)
        for assignment in changes.started:
            row, attempt = self.rows[assignment.job], assignment.attempt
            assert attempt not in self.begun, "an attempt was run twice"
            self.begun.add(attempt)
            pilot.commands[attempt] = row
            self.later(row.seconds, self.exit, pilot, attempt, Outcome.FAILED if row.poisoned else Outcome.SUCCEEDED)
        return None

    def exit(self, pilot, attempt, outcome):
        if row := pilot.commands.pop(attempt, None):
            self.happened[outcome] += 1
            delay = max(pilot.frozen_until - self.now, 0) + (self.random.uniform(0, 12) if self.chance(0.2) else 0)
            self.later(delay, self.conclude, pilot, attempt, row, outcome)

    def conclude(self, pilot, attempt, row, outcome):
        if not pilot.alive:
            return
        # What the archive does in one transaction.
        if outcome == Outcome.SUCCEEDED and row.attempt and row.attempt.id == attempt:
            row.state, row.attempt, row.outputs = "Succeeded", None, row.outputs + 1
        pilot.job_table.end(Ending(attempt=attempt, outcome=outcome))

    # The troubles.

    def trouble(self):
        if self.now >= TROUBLE_ENDS:
            return
        self.later(self.random.uniform(0.5, 7), self.trouble)
        pilot = self.random.choice([pilot for pilot in self.pilots if pilot.alive and not pilot.job_table.draining])
        kind = self.random.choice(["kill", "vanish", "freeze", "cut", "drain", "failover", "split"] * 3 + ["cancel"])
        self.happened[kind] += 1
        if kind in ("kill", "vanish"):
            pilot.alive, pilot.commands = False, {}
            successor = self.launch()
            if kind == "kill":
                successor.job_table.note_dead(pilot.session)
        elif kind == "freeze":
            pilot.frozen_until = self.now + self.random.uniform(0, 3 * LEASE)
        elif kind == "cut":
            pilot.cut_off_until = self.now + self.random.uniform(0, 3 * LEASE)
        elif kind == "drain":
            pilot.job_table.drain()
            self.launch()
        elif kind == "cancel":
            self.cancelled.add(0)
        else:
            if kind == "failover":
                self.leaders.clear()
            self.elect()

    # The promises.

    def check(self):
        commands = [(attempt, row) for pilot in self.pilots for attempt, row in pilot.commands.items()]
        in_lane = Counter(row.job.task.lane for _, row in commands)
        for attempt, row in commands:
            assert row.attempt and row.attempt.id == attempt, f"job {row.job.id} runs without being recorded"
            assert in_lane[row.job.task.lane] <= row.job.task.concurrency, "a step is past its concurrency"
        assert all(len(pilot.commands) <= SLOTS for pilot in self.pilots), "a pilot is past its slots"

    def is_settled(self):
        return all(
            row.state in ("Succeeded", "Parked") or (row.state == "Waiting" and row.job.task.run in self.cancelled)
            for row in self.rows.values()
        )

    def run(self):
        self.elect()
        for _ in range(3):
            self.launch()
        self.later(1, self.trouble)
        while not self.is_settled():
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
            self.check()
            assert self.now < DEADLINE, "some jobs never finish"
        for row in self.rows.values():
            if row.job.task.run not in self.cancelled:
                expected = ("Parked", 0, RETRIES + 1) if row.poisoned else ("Succeeded", 1, 0)
                assert (row.state, row.outputs, row.job.failures) == expected, f"job {row.job.id} ended wrongly"
        return self.happened


def run(seed, world=World):
    """Raises AssertionError, with the seed, if a promise is broken. Returns counts of what happened."""
    made = world(seed)
    try:
        return made.run()
    except AssertionError as error:
        raise AssertionError(f"seed {seed}, at {made.now:.2f} s: {error}") from None
