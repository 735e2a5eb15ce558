"""Workflows, runs and jobs as users see them."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator

from gapless_archive.catalog.views import JsonObject, View, from_json

RunState = Literal["Queued", "Running", "Parked", "Succeeded", "Cancelling", "Cancelled"]
JobState = Literal["Waiting", "Running", "Succeeded", "Parked", "Cancelled"]


class WorkflowView(View):
    name: str
    spec: JsonObject
    status: JsonObject
    """As in the resource's status."""


class TaskView(View):
    step: str
    dataset: str
    """Where its outputs go."""
    jobs: int
    waiting: int
    running: int
    succeeded: int
    parked: int


class RunView(View):
    id: int
    workflow: str
    dataset: str
    state: RunState
    message: str
    trace_id: str
    """Empty unless it is traced."""
    tasks: Annotated[list[TaskView], BeforeValidator(from_json)]
    """The steps that have begun."""
    output: str | None
    """The result, once it has succeeded."""
    created: datetime
    started: datetime | None
    finished: datetime | None


class JobView(View):
    id: int
    run: int
    step: str
    state: JobState
    input: str | None
    """The path of its first input."""
    inputs: int
    attempts: int
    pilot: str | None
    """This, `exit_code` and `reason` are of its newest attempt."""
    exit_code: int | None
    reason: str | None


class AttemptView(View):
    id: str
    state: Literal["Running", "Succeeded", "Failed", "Lost", "Stopped"]
    pilot: str
    exit_code: int | None
    """Negative for a signal."""
    reason: str
    log: str
    """The end of what the command printed."""
    started: datetime
    ended: datetime | None
