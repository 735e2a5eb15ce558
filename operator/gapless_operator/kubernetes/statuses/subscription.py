"""A Subscription's status."""

from gapless_common.resources.base import Model
from gapless_operator.core.model import status as core
from gapless_operator.kubernetes.mirror import Seen
from gapless_operator.kubernetes.statuses.conditions import (
    LONGEST_TEXT,
    VALIDATING,
    Condition,
    Status,
    condition,
    ready,
)


class Counts(Model):
    total: int
    """Named by the Subscription."""
    active: int
    """Being recorded."""
    validating: int
    """Being tried by a Validator."""
    waiting: int
    """In the waiting room."""
    conflicts: int
    """Held by an older Subscription."""
    degraded: int
    """Active, with fewer holders than `replicas`."""
    quarantined: int
    """Active, and past their limits."""
    disconnected: int
    """Active, and just now disconnected."""
    ambiguous: int = 0
    """Their names lead to more than one server or node."""


class Explained(Model):
    channel: str
    """The channel's name."""
    reason: str
    """Why it is listed."""


class SubscriptionStatus(Status):
    """What has become of the Subscription's channels."""

    pool: str | None = None
    """The WorkerPool that serves it."""
    channels: Counts | None = None
    """How many channels are in each state."""
    waiting_channels: list[Explained] | None = None
    """The first 20 channels in the waiting room. `gapless channels` lists them all."""
    conflicting_channels: list[Explained] | None = None
    """The first 20 channels that an older Subscription holds."""
    ambiguous_channels: list[Explained] | None = None
    """The first 20 channels whose names lead to more than one server or node."""
    trace_id: str | None = None
    """The trace of its last edit, if that was traced."""


def subscription_status(seen: Seen, counted: core.SubscriptionStatus | None, fault: Condition | None) -> Status | None:
    """`fault` is what the core does not know of. None until there is something to say."""
    if counted is None:
        return Status(observedGeneration=seen.generation, conditions=[fault]) if fault else None
    counts = {name: getattr(counted, name) for name in Counts.model_fields if name != "total"}
    return SubscriptionStatus(
        observedGeneration=seen.generation if fault else counted.generation,
        conditions=[fault or _recording(counted), _degraded(counted)],
        pool=counted.pool or None,
        channels=Counts(total=counted.channels, **counts),
        waitingChannels=_listed(counted.waiting_channels),
        conflictingChannels=_listed(counted.conflicting_channels),
        ambiguousChannels=_listed(counted.ambiguous_channels),
        traceId=counted.trace_id or None,
    )


def _recording(counted: core.SubscriptionStatus) -> Condition:
    of_all = f"of {counted.channels} channels"
    if counted.suspended:
        return ready("Suspended", "spec.suspend is set")
    if counted.source_failure:
        return ready("SourceFails", counted.source_failure)
    if counted.waiting:
        return ready("Waiting", f"{counted.waiting} {of_all} waiting{_example(counted.waiting_channels)}")
    if counted.conflicts:
        return ready("Conflict", f"{counted.conflicts} {of_all} held elsewhere{_example(counted.conflicting_channels)}")
    if counted.validating:
        return ready(VALIDATING, f"{counted.validating} {of_all} being validated")
    return ready("Recording", f"{counted.active} {of_all} active", holds=True)


def _degraded(counted: core.SubscriptionStatus) -> Condition:
    if counted.ambiguous:
        message = f"{counted.ambiguous} of {counted.channels} channels may not be one signal"
        return condition("Degraded", "Ambiguous", message + _example(counted.ambiguous_channels), True)
    for reason, count, what in (
        ("Disconnected", counted.disconnected, "disconnected"),
        ("Quarantined", counted.quarantined, "past their limits"),
        ("TooFewHolders", counted.degraded, "on fewer workers than spec.replicas"),
    ):
        if count:
            return condition("Degraded", reason, f"{count} of {counted.active} active channels {what}", True)
    return condition("Degraded", "Healthy", "no active channel is in trouble", False)


def _listed(channels: tuple[core.Explained, ...]) -> list[Explained] | None:
    return [Explained(channel=channel, reason=reason[:LONGEST_TEXT]) for channel, reason in channels] or None


def _example(channels: tuple[core.Explained, ...]) -> str:
    return f"; {channels[0].channel}: {channels[0].reason}" if channels else ""
