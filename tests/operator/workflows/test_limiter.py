from collections import Counter
from random import Random

import pytest

from gapless_common.control.jobs import LOG_BYTES, Outcome
from gapless_operator.workflows.life import MAX_LOSSES, fate
from gapless_operator.workflows.limiter import Job, Limiter, Task
from gapless_protos.jobs_pb2 import Ending, PilotReport
from gapless_worker.pilot.job_table import JobTable
from tests.operator.workflows.simulation import LEASE, World, run


def test_the_promises_hold_in_simulation():
    happened = sum((run(seed) for seed in range(60)), Counter())
    troubles = {"kill", "vanish", "freeze", "cut", "drain", "failover", "split", "cancel"}
    assert happened.keys() == troubles | set(Outcome)


class Unfenced(World):
    def is_fenced_off(self, leader):
        return False


class Unguarded(World):
    def guard(self, pilot):
        pass


class Impatient(World):
    """A new leader does not wait for the leases that the old one gave."""

    def new_limiter(self):
        return Limiter(self.epoch, LEASE, self.random, self.now - 2 * LEASE)


class Credulous(World):
    """A pilot obeys orders that are out of date."""

    def obey(self, pilot, orders):
        pilot.job_table._obeyed = (0, 0)
        super().obey(pilot, orders)


@pytest.mark.parametrize("faulty", [Unfenced, Unguarded, Impatient, Credulous])
def test_the_simulation_catches_a_planted_fault(faulty):
    with pytest.raises(AssertionError, match=r"seed \d+"):
        for seed in range(100):
            run(seed, faulty)


def test_retries_back_off_with_jitter_up_to_a_ceiling():
    random = Random(0)
    for failures, most in [(0, 2), (1, 4), (2, 8), (50, 300)]:
        delays = {fate(Outcome.FAILED, failures, 0, 100, random).delay for _ in range(20)}
        assert len(delays) == 20 and most / 2 <= min(delays) and max(delays) <= most


def test_a_lost_pilot_costs_no_retry_but_a_job_that_keeps_losing_them_is_parked():
    states = [fate(Outcome.LOST, 0, losses, 0, Random(0)).state for losses in range(MAX_LOSSES)]
    assert states == ["Waiting"] * (MAX_LOSSES - 1) + ["Parked"]


def jobs(workflow, numbers, step_json="{}", pool="pool"):
    return [Job(number, Task(workflow, 1, "step", step_json, 0, 10_000, pool, False), 0, 0) for number in numbers]


def test_a_long_queue_does_not_starve_another_workflow_and_pools_are_kept_apart():
    limiter = Limiter(1, LEASE, Random(0), 0)
    for name in "ab":
        limiter.hear(PilotReport(session=name, number=1, pool="pool"), 0)
    waiting = jobs("old", range(100)) + jobs("new", range(100, 200)) + jobs("gpu", [200], pool="gpu")
    started = limiter.plan([], waiting, {"pool": 4, "gpu": 4}, 0).started
    assert Counter(attempt.job.task.workflow for attempt in started) == {"old": 4, "new": 4}
    assert Counter(attempt.session for attempt in started) == {"a": 4, "b": 4}


def test_messages_stay_within_the_limit_of_grpc():
    limiter, job_table = Limiter(1, LEASE, Random(0), 0), JobTable("s", "n", "pool")
    running, waiting = [], jobs("w", range(300), step_json="x" * 65536)
    while len(job_table.attempts) < 300:
        limiter.hear(job_table.due(0), 0)
        plan = limiter.plan(running, waiting, {"pool": 300}, 0)
        running, waiting = running + plan.started, []
        assert plan.orders["s"].ByteSize() < 4 * 2**20
        job_table.obey(plan.orders["s"], 0)
    for attempt in running:
        job_table.end(Ending(attempt=attempt.id, outcome=Outcome.FAILED, log="\ufffd" * LOG_BYTES))
    assert job_table.due(0).ByteSize() < 4 * 2**20
