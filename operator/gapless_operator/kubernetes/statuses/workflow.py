"""A Workflow's status."""

from dataclasses import asdict

from gapless_common.resources.base import Model
from gapless_operator.core.model import status as core
from gapless_operator.kubernetes.mirror import Seen
from gapless_operator.kubernetes.statuses.conditions import Condition, Status, condition, ready


class Runs(Model):
    queued: int
    """Waiting for their turn under `maxRuns`."""
    running: int
    """Under way."""
    parked: int
    """Held up by a job that keeps failing."""
    succeeded: int
    """Through every step."""
    cancelled: int
    """Stopped on request."""


class Jobs(Model):
    waiting: int
    """For a pilot, or for their next attempt."""
    running: int
    """On a pilot."""
    parked: int
    """Out of retries."""
    succeeded: int
    """With their output registered."""


class WorkflowStatus(Status):
    """How far the Workflow's runs have come."""

    pool: str | None = None
    """The WorkerPool that runs its jobs."""
    pilots: int | None = None
    """That pool's workers that take jobs."""
    runs: Runs | None = None
    """How many runs are in each state."""
    jobs: Jobs | None = None
    """How many jobs of unfinished runs are in each state."""
    trace_id: str | None = None
    """The trace of the newest run that has begun, if that is traced."""


def workflow_status(seen: Seen, counted: core.WorkflowStatus | None, fault: Condition | None) -> Status | None:
    if counted is None:
        return Status(observedGeneration=seen.generation, conditions=[fault]) if fault else None
    parked = ("JobFailed", counted.message, True) if counted.runs.parked else ("Healthy", "no run is parked", False)
    return WorkflowStatus(
        observedGeneration=seen.generation if fault else counted.generation,
        conditions=[fault or _piloted(counted), condition("Parked", *parked)],
        pool=counted.pool or None,
        pilots=counted.pilots,
        runs=Runs(**asdict(counted.runs)),
        jobs=Jobs(**asdict(counted.jobs)),
        traceId=counted.trace_id or None,
    )


def _piloted(counted: core.WorkflowStatus) -> Condition:
    if not counted.pool:
        return ready("NoPool", "no pool with the role Process selects it")
    if not counted.pilots:
        return ready("NoPilots", f"pool {counted.pool} has no pilot")
    return ready("Piloted", f"pool {counted.pool} runs its jobs", holds=True)
