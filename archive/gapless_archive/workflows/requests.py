"""What users ask of runs. Each function works inside its caller's transaction."""

from collections.abc import Sequence
from operator import itemgetter

import asyncpg

from gapless_archive.catalog.datasets import lock_dataset_by_id
from gapless_archive.catalog.views import View, where
from gapless_archive.model.errors import Conflict, NotFound, Refused
from gapless_archive.workflows.jobs import revive_jobs
from gapless_archive.workflows.views import RunView, WorkflowView
from gapless_common.database import Connection, Database, Executor
from gapless_common.resources.workflow import WorkflowSpec

MAX_QUEUED_RUNS = 1000
_CONDITIONS = {
    "ids": "id = ANY(?)",
    "after": "id > ?",
    "workflow": "workflow = ?",
    "dataset": "dataset IN (SELECT id FROM datasets WHERE name = ?)",
    "states": "state = ANY(?)",
}


class QueueFull(Refused):
    status = 429


async def submit_run(connection: Connection, workflow: str, dataset: int) -> int:
    """Run a Workflow on a closed dataset, whatever its labels. If such a run is under way, return that one."""
    # The dataset is locked before the Workflow, as when it is closed.
    name, state, owner = itemgetter("name", "state", "owner")(await lock_dataset_by_id(connection, dataset))
    await _lock_spec(connection, workflow)
    if state not in ("CLOSED", "TO_UPLOAD") or owner == "workflow":
        raise Conflict(
            f"dataset {name} is {'in use by a run' if owner == 'workflow' else state}, so no run can take it"
        )
    if unfinished := await connection.fetchval(
        "SELECT id FROM runs WHERE workflow = $1 AND dataset = $2 AND state IN ('Queued', 'Running')", workflow, dataset
    ):
        return int(unfinished)
    queued = await connection.fetchval("SELECT count(*) FROM runs WHERE workflow = $1 AND state = 'Queued'", workflow)
    if queued >= MAX_QUEUED_RUNS:
        raise QueueFull(f"Workflow {workflow} has {queued} runs queued; try again when it has under {MAX_QUEUED_RUNS}")
    if (run := await connection.fetchval("SELECT queue_run($1, $2, false)", workflow, dataset)) is None:
        raise Conflict(f"dataset {name} was made by Workflow {workflow}, which cannot feed on its own output")
    return int(run)


async def cancel_run(connection: Connection, number: int) -> None:
    run = await _lock_run(connection, number)
    if run["state"] == "Succeeded":
        raise Conflict(f"run {number} has already succeeded")
    if run["state"] != "Cancelled":
        await connection.execute("UPDATE runs SET state = 'Cancelling', message = '' WHERE id = $1", number)


async def rerun(connection: Connection, number: int) -> int:
    """A finished run is followed by a new one. An unfinished one tries its parked jobs again.

    It does so with the steps as they now are, since a mended command is the usual reason to try again.
    """
    run = await _lock_run(connection, number)
    if run["state"] in ("Succeeded", "Cancelling", "Cancelled"):
        return await submit_run(connection, run["workflow"], run["dataset"])
    revived = await revive_jobs(connection, number)
    if not revived and run["state"] != "Parked":
        raise Conflict(f"run {number} is {run['state']}, and has no parked job")
    current, begun = await _lock_spec(connection, run["workflow"]), WorkflowSpec.model_validate_json(run["spec"])
    mended = {step.name: step for step in current.steps}
    spec = current.model_copy(update={"steps": [mended.get(step.name, step) for step in begun.steps]})
    await connection.execute(
        "UPDATE tasks SET step = $2::jsonb -> 'steps' -> position WHERE run = $1", number, spec.model_dump_json()
    )
    await connection.execute(
        "UPDATE runs SET state = 'Running', message = '', spec = $2 WHERE id = $1", number, spec.model_dump_json()
    )
    return number


async def _lock_run(connection: Connection, number: int) -> asyncpg.Record:
    if (run := await connection.fetchrow("SELECT * FROM runs WHERE id = $1 FOR NO KEY UPDATE", number)) is None:
        raise NotFound(f"there is no run {number}")
    return run


async def _lock_spec(connection: Connection, workflow: str) -> WorkflowSpec:
    if (spec := await connection.fetchval("SELECT spec FROM workflows WHERE name = $1 FOR SHARE", workflow)) is None:
        raise NotFound(f"there is no Workflow {workflow}")
    return WorkflowSpec.model_validate_json(spec)


async def find_workflows(connection: Executor) -> list[WorkflowView]:
    rows = await connection.fetch("SELECT name, spec, coalesce(status, '{}') AS status FROM workflows ORDER BY name")
    return [WorkflowView.of(row) for row in rows]


async def find_runs(connection: Executor, limit: int, **wanted: object) -> list[RunView]:
    clause, values = where(_CONDITIONS, wanted)
    rows = await connection.fetch(
        f"""SELECT id, workflow, (SELECT name FROM datasets WHERE id = dataset) AS dataset, state, message, tasks,
                   CASE state WHEN 'Succeeded' THEN tasks -> -1 ->> 'dataset' END AS output, created, started, finished,
                   split_part(traceparent, '-', 2) AS trace_id
            FROM (SELECT * FROM runs WHERE {clause} ORDER BY id LIMIT {limit:d}) page, LATERAL (
                SELECT coalesce(jsonb_agg(task ORDER BY position), '[]') AS tasks FROM (
                    SELECT position, step ->> 'name' AS step, (SELECT name FROM datasets WHERE id = output) AS dataset,
                           counts.*
                    FROM tasks, LATERAL (
                        SELECT count(*) AS jobs, count(*) FILTER (WHERE state = 'Waiting') AS waiting,
                               count(*) FILTER (WHERE state = 'Running') AS running,
                               count(*) FILTER (WHERE state = 'Succeeded') AS succeeded,
                               count(*) FILTER (WHERE state = 'Parked') AS parked
                        FROM jobs WHERE task = tasks.id) counts
                    WHERE run = page.id) task) steps
            ORDER BY id""",
        *values,
    )
    return [RunView.of(row) for row in rows]


async def get_run(connection: Executor, run: int) -> RunView:
    if not (found := await find_runs(connection, 1, ids=[run])):
        raise NotFound(f"there is no run {run}")
    return found[0]


async def newest_runs(database: Database, offset: int, limit: int) -> tuple[Sequence[View], int]:
    """A page, the newest first, and the number of all."""
    query = "SELECT (SELECT count(*) FROM runs), ARRAY(SELECT id FROM runs ORDER BY id DESC OFFSET $1 LIMIT $2)"
    [(total, ids)] = await database.fetch(query, offset, limit)
    return (await find_runs(database, limit, ids=ids))[::-1], total
