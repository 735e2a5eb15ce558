"""The life of a run. Each change is one transaction, so any replica may make it and a crash leaves nothing half done.

Queued ─► Running ─► Succeeded          Queued, Running and Parked ─► Cancelling ─► Cancelled
           ▲   ▼
           Parked
"""

import logging

import asyncpg

from gapless_archive.catalog.datasets import close_dataset, delete_dataset, ensure_dataset, give_to_users
from gapless_archive.catalog.files import files_held_by, files_in, release_files
from gapless_archive.catalog.requests import start_upload
from gapless_archive.catalog.storages import is_storage
from gapless_archive.chores import repeat
from gapless_archive.model.errors import NotFound, Refused
from gapless_archive.workflows.jobs import add_jobs, cancel_jobs
from gapless_common.database import Connection, Database
from gapless_common.process import Process
from gapless_common.resources.base import GROUP
from gapless_common.resources.workflow import WorkflowSpec
from gapless_common.telemetry import tracing

log = logging.getLogger(__name__)

OWNER = "workflow"
# Between looks, with and without a run that has not finished.
_PAUSE_SECONDS, _IDLE_PAUSE_SECONDS = 0.2, 0.5

_BUSY = """EXISTS (SELECT FROM tasks JOIN jobs ON task = tasks.id
                   WHERE run = runs.id AND jobs.state IN ('Waiting', 'Running'))"""


async def keep_runs(process: Process, database: Database) -> None:
    """Runs until the process is told to stop."""

    async def advance() -> bool:
        if not await database.fetchval("SELECT true FROM runs WHERE finished IS NULL LIMIT 1"):
            return False
        if not await advance_runs(database):
            await process.pause(_PAUSE_SECONDS)
        return True

    await repeat(process, "advancing runs", advance, pause=_IDLE_PAUSE_SECONDS)


async def advance_runs(database: Database) -> bool:
    """Whether any run moved."""
    async with database.connection() as connection:
        due = await connection.fetch(
            f"""SELECT id, workflow, state FROM runs WHERE finished IS NULL
                AND (state = 'Cancelling' OR (state = 'Running' AND NOT {_BUSY})) ORDER BY id LIMIT 100"""
        )
        admitting = await connection.fetch(
            "SELECT name FROM workflows WHERE EXISTS (SELECT FROM runs WHERE workflow = name AND state = 'Queued')"
        )
    moved = False
    for row in due:
        async with database.transaction(timeout=120) as connection:
            if run := await connection.fetchrow(
                "SELECT * FROM runs WHERE id = $1 FOR NO KEY UPDATE SKIP LOCKED", row["id"]
            ):
                with tracing.during(tracing.begin_span("advance", run["traceparent"], state=run["state"])):
                    moved |= await _advance(connection, run)
    for row in admitting:
        async with database.transaction() as connection:
            moved |= await _admit(connection, row["name"])
    return moved


async def _admit(connection: Connection, workflow: str) -> bool:
    spec = await connection.fetchval("SELECT spec FROM workflows WHERE name = $1 FOR NO KEY UPDATE", workflow)
    if spec is None:
        return False
    admitted = await connection.fetch(
        """UPDATE runs SET state = 'Running', spec = $2, started = now() WHERE id = ANY(ARRAY(
               SELECT id FROM runs WHERE workflow = $1 AND state = 'Queued' ORDER BY id
               LIMIT greatest($3 - (SELECT count(*) FROM runs WHERE workflow = $1 AND state = 'Running'), 0)
               FOR NO KEY UPDATE)) RETURNING id, created""",
        *(workflow, spec, WorkflowSpec.model_validate_json(spec).max_runs),
    )
    for run, created in admitted:
        # A run outlives processes, so its root span is only the time in the queue, and the rest follow it.
        span = tracing.begin_trace("run", since_ns=int(created.timestamp() * 1e9), workflow=workflow, run=run)
        if parent := tracing.traceparent(span):
            await connection.execute("UPDATE runs SET traceparent = $2 WHERE id = $1", run, parent)
        span.end()
    return bool(admitted)


async def _advance(connection: Connection, run: asyncpg.Record) -> bool:
    if run["state"] == "Cancelling":
        await cancel_jobs(connection, run["id"])
    if await connection.fetchval(f"SELECT {_BUSY} FROM runs WHERE id = $1", run["id"]):
        return False
    tasks = await connection.fetch("SELECT * FROM tasks WHERE run = $1 ORDER BY position", run["id"])
    if run["state"] == "Cancelling":
        for task in tasks:
            await delete_dataset(connection, task["output"])
        await _finish(connection, run, tasks, "Cancelled")
    elif run["state"] == "Running":
        try:
            async with connection.transaction():
                if not (trouble := await _parked_jobs(connection, run)):
                    await _take_next_step(connection, run, tasks)
        except Refused as error:
            trouble = str(error)
        if trouble:
            log.warning("run %d of %s is parked: %s", run["id"], run["workflow"], trouble)
            await connection.execute("UPDATE runs SET state = 'Parked', message = $2 WHERE id = $1", run["id"], trouble)
    return True


async def _parked_jobs(connection: Connection, run: asyncpg.Record) -> str:
    first = await connection.fetchrow(
        """SELECT jobs.id, jobs.step, count(*) OVER () AS parked,
                  (SELECT reason FROM attempts WHERE job = jobs.id ORDER BY started DESC LIMIT 1) AS reason
           FROM tasks JOIN jobs ON task = tasks.id WHERE run = $1 AND state = 'Parked' ORDER BY jobs.id LIMIT 1""",
        run["id"],
    )
    if first is None:
        return ""
    others = f" (and {first['parked'] - 1} more)" if first["parked"] > 1 else ""
    return f"job {first['id']} of step {first['step']}{others}: {first['reason']}"


async def _take_next_step(connection: Connection, run: asyncpg.Record, tasks: list[asyncpg.Record]) -> None:
    spec = WorkflowSpec.model_validate_json(run["spec"])
    if tasks:
        await close_dataset(connection, tasks[-1]["output"])
    if len(tasks) >= 2 and not spec.steps[len(tasks) - 2].keep:
        await delete_dataset(connection, tasks[-2]["output"])
    if len(tasks) < len(spec.steps):
        await _start_task(connection, run, spec, tasks)
        return
    if storage := spec.output.storage:
        if not await is_storage(connection, storage):
            raise NotFound(f"there is no storage {storage} to upload the result to")
        await start_upload(connection, tasks[-1]["output"], storage)
    await _finish(connection, run, tasks, "Succeeded")


async def _start_task(
    connection: Connection, run: asyncpg.Record, spec: WorkflowSpec, done: list[asyncpg.Record]
) -> None:
    step = spec.steps[len(done)]
    labels = {f"{GROUP}/workflow": run["workflow"], f"{GROUP}/run": str(run["id"]), f"{GROUP}/step": step.name}
    if step is spec.steps[-1]:
        labels = spec.output.labels | labels
    output = await ensure_dataset(connection, f"{run['workflow']}.{run['id']}.{step.name}", labels, owner=OWNER)
    files = await (files_in(connection, done[-1]["output"]) if done else files_held_by(connection, _holder(run)))
    task = await connection.fetchval(
        "INSERT INTO tasks (run, position, step, output) VALUES ($1, $2, $3, $4) RETURNING id",
        *(run["id"], len(done), step.model_dump_json(), output),
    )
    if files:
        await add_jobs(connection, task, run["workflow"], step, sorted(files))


async def _finish(connection: Connection, run: asyncpg.Record, tasks: list[asyncpg.Record], state: str) -> None:
    """Its datasets pass to the users, and may now start other Workflows."""
    await give_to_users(connection, [task["output"] for task in tasks])
    await release_files(connection, _holder(run))
    await connection.execute("UPDATE runs SET state = $2, finished = clock_timestamp() WHERE id = $1", run["id"], state)
    log.info("run %d of %s: %s", run["id"], run["workflow"], state.lower())


def _holder(run: asyncpg.Record) -> str:
    return f"run {run['id']}"


async def count_unfinished(connection: Connection) -> tuple[list[str], list[asyncpg.Record], list[asyncpg.Record]]:
    """The Workflows' names, and the counts of unfinished runs and of their jobs, by Workflow and state."""
    runs = await connection.fetch("SELECT workflow, state, count(*) FROM runs WHERE finished IS NULL GROUP BY 1, 2")
    jobs = await connection.fetch(
        """SELECT runs.workflow, jobs.state, count(*) FROM runs JOIN tasks ON run = runs.id JOIN jobs ON task = tasks.id
           WHERE finished IS NULL GROUP BY 1, 2"""
    )
    return await connection.fetchval("SELECT ARRAY(SELECT name FROM workflows)"), runs, jobs
