"""A WorkerPool's status."""

from gapless_operator.core.model import status as core
from gapless_operator.kubernetes.kinds import POOL_LABEL
from gapless_operator.kubernetes.mirror import Seen
from gapless_operator.kubernetes.statuses.conditions import Condition, Status, ready


class PoolStatus(Status):
    """What has become of the pool's workers."""

    replicas: int | None = None
    """Its pods, but for those that are stopping."""
    ready_replicas: int | None = None
    """Those of them that have registered with the Master."""
    draining: int | None = None
    """Workers that are handing over their channels."""
    channels: int | None = None
    """Channels that its workers hold. One with two holders counts twice."""
    selector: str | None = None
    """The labels of its pods, for autoscalers."""


def pool_status(seen: Seen, counted: core.PoolStatus, deployment: Seen | None, fault: Condition | None) -> Status:
    """`deployment` is the one made from this generation of the pool."""
    pods = deployment.status if deployment else {}
    return PoolStatus(
        observedGeneration=seen.generation,
        conditions=[fault or _staffed(seen.spec["replicas"], counted, deployment)],
        replicas=pods.get("replicas", 0),
        readyReplicas=pods.get("readyReplicas", 0),
        draining=counted.draining,
        channels=counted.channels,
        selector=f"{POOL_LABEL}={seen.name}",
    )


def _staffed(wanted: int, counted: core.PoolStatus, deployment: Seen | None) -> Condition:
    pods = deployment.status if deployment else {}
    for each in pods.get("conditions", ()):
        if (each["type"], each["status"]) in (("ReplicaFailure", "True"), ("Progressing", "False")):
            return ready(each["reason"], each["message"])
    counts = [pods.get(name, 0) for name in ("replicas", "updatedReplicas", "readyReplicas")]
    if deployment is None or pods.get("observedGeneration", 0) < deployment.generation or set(counts) != {wanted}:
        return ready("Progressing", f"{counts[1]} of {wanted} pods up to date, {counts[2]} registered")
    if counted.draining:
        return ready("Draining", f"{counted.draining} workers handing over their channels")
    return ready("Registered", f"{wanted} of {wanted} workers registered", holds=True)
