"""The life of a channel, as a table."""

from enum import Enum, auto


class Stage(Enum):
    VALIDATING = auto()
    # The waiting room. The Validator keeps the channel and keeps trying, so it passes as soon as it can.
    REFUSED = auto()
    # It has passed. The Validator records it until a worker does.
    PLACING = auto()
    # It has passed, but no worker can take it. The Validator records it meanwhile.
    UNPLACED = auto()
    ACTIVE = auto()
    SUSPENDED = auto()
    REMOVED = auto()

    # Enum's own hash is written in Python, and the table is looked up for every channel.
    __hash__ = object.__hash__


class Signal(Enum):
    TRYING = "a Validator tries it"
    PASSED = "it connects and keeps to its limits"
    FAILED = "it does not connect, or is past its limits"
    FLOWS = "data flows on a worker"
    NO_WORKER = "no worker can take it"
    SILENT = "it stays disconnected"
    SUSPEND = "suspended"
    REMOVE = "nothing names it"
    RESUME = "named, and not suspended"

    __hash__ = object.__hash__


# A signal that is not in the table leaves the stage as it is.
LIFE: dict[tuple[Stage, Signal], Stage] = {
    (Stage.VALIDATING, Signal.PASSED): Stage.PLACING,
    (Stage.VALIDATING, Signal.FAILED): Stage.REFUSED,
    (Stage.VALIDATING, Signal.FLOWS): Stage.ACTIVE,
    (Stage.REFUSED, Signal.TRYING): Stage.VALIDATING,
    (Stage.REFUSED, Signal.PASSED): Stage.PLACING,
    (Stage.REFUSED, Signal.FLOWS): Stage.ACTIVE,
    (Stage.PLACING, Signal.FLOWS): Stage.ACTIVE,
    (Stage.PLACING, Signal.NO_WORKER): Stage.UNPLACED,
    (Stage.PLACING, Signal.SILENT): Stage.VALIDATING,
    (Stage.UNPLACED, Signal.FLOWS): Stage.ACTIVE,
    (Stage.UNPLACED, Signal.SILENT): Stage.VALIDATING,
    (Stage.ACTIVE, Signal.NO_WORKER): Stage.UNPLACED,
    (Stage.ACTIVE, Signal.SILENT): Stage.VALIDATING,
    (Stage.SUSPENDED, Signal.RESUME): Stage.VALIDATING,
    (Stage.REMOVED, Signal.RESUME): Stage.VALIDATING,
    **{(stage, Signal.SUSPEND): Stage.SUSPENDED for stage in Stage},
    **{(stage, Signal.REMOVE): Stage.REMOVED for stage in Stage},
}

# What users see.
STATE = {
    Stage.VALIDATING: "Validating",
    Stage.PLACING: "Validating",
    Stage.REFUSED: "Waiting",
    Stage.UNPLACED: "Waiting",
    Stage.ACTIVE: "Active",
    Stage.SUSPENDED: "Suspended",
    Stage.REMOVED: "Removed",
}
