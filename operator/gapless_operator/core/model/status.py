"""What the core says about itself, for people."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

# How many channels a status lists with their reasons.
LISTED = 20


class Explained(NamedTuple):
    channel: str
    reason: str


class Remark(NamedTuple):
    # A gapless_common.remarks.Topic, or one of a later release.
    topic: str
    # Empty if the source does not say.
    server: str
    text: str


@dataclass(frozen=True)
class SubscriptionStatus:
    generation: int
    # Empty if no pool selects it.
    pool: str
    suspended: bool
    # How many it names. Unless it is suspended, this is active + validating + waiting + conflicts.
    channels: int
    active: int
    validating: int
    waiting: int
    # Held by an older Subscription.
    conflicts: int
    # Of the active ones: with fewer holders than `replicas`, past their limits, and just now disconnected.
    degraded: int
    quarantined: int
    disconnected: int
    waiting_channels: tuple[Explained, ...]
    conflicting_channels: tuple[Explained, ...]
    # Of its last edit, if that was traced. The leader fills it in.
    trace_id: str = ""
    # Two servers answer to the name, it has come to mean another node, or its holders are at different origins.
    ambiguous: int = 0
    ambiguous_channels: tuple[Explained, ...] = ()
    # Why the recipe from before its last edit is still in force.
    source_failure: str = ""


@dataclass(frozen=True)
class PoolStatus:
    """Also given for a deleted pool, until `workers` is 0."""

    # Registered, the draining ones included.
    workers: int
    draining: int
    # Holds on its workers. A deleted pool has drained when this is 0.
    channels: int


@dataclass(frozen=True)
class Notice:
    """Worth a line in the log, and a Kubernetes Event."""

    # "Master" is for what concerns no one resource.
    kind: Literal["Subscription", "WorkerPool", "Master"]
    name: str
    # One word, such as WorkerLost.
    reason: str
    message: str
    warning: bool = False


class Placement(NamedTuple):
    """A channel, as the table `placements` has it."""

    channel: str
    subscription: str
    state: str
    reason: str
    holders: list[str]
    quarantined: bool
    updates_per_second: float
    bytes_per_second: float
    origin: str = ""
    source: str = ""
    remarks: tuple[Remark, ...] = ()


@dataclass(frozen=True)
class RunCounts:
    queued: int
    running: int
    parked: int
    succeeded: int
    cancelled: int


@dataclass(frozen=True)
class JobCounts:
    """Of the runs that have not finished."""

    waiting: int
    running: int
    parked: int
    succeeded: int


@dataclass(frozen=True)
class WorkflowStatus:
    generation: int
    # The pool that runs its jobs. Empty if no pool with the role Process selects it.
    pool: str
    # Registered and not draining.
    pilots: int
    runs: RunCounts
    jobs: JobCounts
    # Why the oldest parked run is parked.
    message: str
    # Of the newest run that has begun, if that is traced.
    trace_id: str = ""
