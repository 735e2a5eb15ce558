"""What every status has."""

from typing import Annotated, Literal

from pydantic import Field

from gapless_common.resources.base import Model
from gapless_common.resources.snapshot import Problem
from gapless_operator.kubernetes.kinds import Body

# The reason of a Subscription that is about to be ready.
VALIDATING = "Validating"
LONGEST_TEXT = 1000


class Condition(Model):
    type: str
    """What it is about, such as Ready."""
    status: Literal["True", "False"]
    """Whether it holds."""
    reason: str
    """Why, in one word."""
    message: str
    """Why, in a sentence."""
    observed_generation: int = 0
    """The generation of the resource that it describes."""
    last_transition_time: str = Field("", json_schema_extra={"format": "date-time"})
    """When its status last changed."""


class Status(Model):
    observed_generation: int = 0
    """The generation of the resource that the Master has acted on."""
    conditions: Annotated[
        list[Condition],
        Field(json_schema_extra={"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}),
    ] = []
    """Ready comes first."""


def condition(type_: str, reason: str, message: str, holds: bool) -> Condition:
    return Condition(type=type_, status="True" if holds else "False", reason=reason, message=message[:LONGEST_TEXT])


def ready(reason: str, message: str, holds: bool = False) -> Condition:
    return condition("Ready", reason, message, holds)


def invalid(problem: Problem, outdated: bool = False) -> Condition:
    meanwhile = "; its last good version keeps running" if outdated else ""
    return ready("Invalid", f"{problem.field}: {problem.message}{meanwhile}")


def as_written(status: Status, before: Body, now: str) -> Body:
    """A condition keeps its time for as long as it keeps its status, so equal statuses are written alike."""
    written = status.model_dump(exclude_none=True)
    times = {(old["type"], old["status"]): old.get("lastTransitionTime") for old in before.get("conditions", ())}
    for each in written["conditions"]:
        each["observedGeneration"] = status.observed_generation
        each["lastTransitionTime"] = times.get((each["type"], each["status"])) or now
    return written
