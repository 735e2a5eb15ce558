"""What each cause of a gap means, and what to do about it."""

from collections.abc import Iterable

from pydantic import BaseModel, Field

from gapless_archive.diagnosis.findings import Step
from gapless_common.batch import Cause

# Where a backfilled history ends.
NOT_RECORDED = "not recorded"
LIMITS = "Find out why the source sends this, or change `validation` in its Subscription."
STAFF = "See that a WorkerPool selects its Subscription, and that the pool's workers are running and have room."

_CAUSES: dict[str, tuple[str, str | Step]] = {
    Cause.DISCONNECTED: ("the source could not be reached", "Check the server, and the network to it."),
    Cause.WORKER_LOST: (
        "its worker was lost before another took over",
        "Find out why the worker died or was cut off. With `replicas: 2` one lost worker costs nothing.",
    ),
    Cause.STOPPED: ("its worker stopped with no other to take over", STAFF),
    Cause.MOVED: ("its worker gave it up before the next had connected", STAFF),
    Cause.LAGGED: (
        "its worker did not keep up with the source",
        "Add workers to its pool, or give them more CPU. If the server has a queue, lengthen it.",
    ),
    Cause.SPOOL_FULL: (
        "its worker's spool was full, so new samples were dropped",
        "Get ingest, Redis and PostgreSQL going again, or make room on the worker's disk.",
    ),
    Cause.BATCH_LOST: (
        "a batch of its worker could not be stored",
        Step(text="See whether the batch can be replayed.", command="gapless dead-letters list"),
    ),
    Cause.QUARANTINED: ("it was past its limits", LIMITS),
    Cause.SUSPENDED: ("its Subscription was suspended", "To resume, take `suspend: true` out of the Subscription."),
    Cause.REMOVED: ("no Subscription named it", "To record it again, add it to a Subscription."),
    Cause.SILENT: (
        "the connection stood, but the server had stopped sending its changes",
        "Gapless subscribes again by itself. If it recurs, check the server's events and polling, or "
        "`source.epics.mask`. A shorter `audit.period` finds it sooner.",
    ),
    Cause.UNVERIFIED: (
        "the server may have kept and delivered everything, but nothing shows that it did",
        "What it did deliver is stored. Keep a worker connected, or set `source.mqtt.trustBroker` for a broker that "
        "drops nothing.",
    ),
    Cause.EXPIRED: (
        "its samples were older than the retention, and were deleted",
        "To keep more from now on, lengthen `retention` in its Subscription.",
    ),
    Cause.DATA_LOST: (
        "its samples were recorded, but their file was destroyed and given up",
        Step(
            text="The gap ends with the channel's next sample. Check the other files, and keep copies on a second "
            "storage.",
            command="gapless verify",
        ),
    ),
    NOT_RECORDED: (
        "the history that was copied in ends here, and Gapless was not yet recording",
        "If the appliance has this time, run `gapless backfill` again.",
    ),
}


class Gap(BaseModel):
    from_ns: int
    to_ns: int | None = Field(description="Null while it lasts.")
    cause: str


class Explanation(BaseModel):
    cause: str
    meaning: str = Field(description="A clause about a channel that has such a gap.")
    remedy: Step


def explain(cause: str) -> Explanation:
    """A backfill or a later release may give a cause that is not known here."""
    meaning, remedy = _CAUSES.get(cause, (cause, "The logs of that time may have more."))
    return Explanation(cause=cause, meaning=meaning, remedy=Step(text=remedy) if isinstance(remedy, str) else remedy)


def explain_each(causes: Iterable[str]) -> list[Explanation]:
    return [explain(cause) for cause in dict.fromkeys(causes)]
