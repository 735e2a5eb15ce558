"""The tables `jobs` and `attempts`, as far as the archive uses them. The Master starts and ends attempts."""

import hmac

import asyncpg

from gapless_archive.catalog.views import where
from gapless_archive.model.errors import NotFound, Refused
from gapless_archive.workflows.views import AttemptView, JobView
from gapless_common.control.jobs import storable
from gapless_common.database import Connection, Database, Executor
from gapless_common.resources.workflow import Step


class Over(Refused):
    """The attempt has been ended, or there is none with this secret."""

    status = 410


async def add_jobs(connection: Connection, task: int, workflow: str, step: Step, files: list[int]) -> None:
    inputs = "ARRAY[file] FROM unnest($4::bigint[]) file" if step.mode == "EachFile" else "$4::bigint[]"
    query = f"INSERT INTO jobs (task, workflow, step, inputs) SELECT $1, $2, $3, {inputs}"
    await connection.execute(query, task, workflow, step.name, files)


async def cancel_jobs(connection: Connection, run: int) -> None:
    await connection.execute(
        """UPDATE jobs SET state = 'Cancelled' FROM tasks
           WHERE task = tasks.id AND run = $1 AND state IN ('Waiting', 'Parked')""",
        run,
    )


async def revive_jobs(connection: Connection, run: int) -> list[asyncpg.Record]:
    return await connection.fetch(
        """UPDATE jobs SET state = 'Waiting', failures = 0, losses = 0, due = now() FROM tasks
           WHERE task = tasks.id AND run = $1 AND state = 'Parked' RETURNING jobs.id""",
        run,
    )


async def find_attempt(database: Database, attempt: str, secret: str) -> asyncpg.Record:
    query = """SELECT attempts.id, secret, attempts.state, job, workflow, jobs.step, inputs, run, output
               FROM attempts JOIN jobs ON jobs.id = job JOIN tasks ON tasks.id = task WHERE attempts.id = $1"""
    rows = await database.fetch(query, attempt)
    if not rows or not hmac.compare_digest(rows[0]["secret"].encode(), secret.encode()):
        raise Over("there is no attempt with this id and secret")
    return rows[0]


async def store_log(database: Database, attempt: str, log: str) -> None:
    await database.execute("UPDATE attempts SET log = $2 WHERE id = $1 AND state = 'Running'", attempt, storable(log))


async def record_success(connection: Connection, attempt: str, log: str) -> None:
    # A run that is being cancelled waits for this attempt to end before it deletes its datasets.
    recorded = await connection.fetchval(
        """WITH ended AS (
               UPDATE attempts SET state = 'Succeeded', exit_code = 0, log = $2, ended = clock_timestamp()
               WHERE id = $1 AND state = 'Running' RETURNING job)
           UPDATE jobs SET state = 'Succeeded' FROM ended WHERE id = job RETURNING true""",
        *(attempt, storable(log)),
    )
    if not recorded:
        raise Over("the attempt has ended")


async def find_jobs(connection: Executor, limit: int, **wanted: object) -> list[JobView]:
    clause, values = where({"run": "run = ?", "after": "jobs.id > ?", "states": "state = ANY(?)"}, wanted)
    rows = await connection.fetch(
        f"""SELECT jobs.id, run, jobs.step, state, cardinality(inputs) AS inputs, newest.*,
                   (SELECT path FROM files WHERE id = inputs[1]) AS input,
                   (SELECT count(*) FROM attempts WHERE job = jobs.id) AS attempts
            FROM jobs JOIN tasks ON tasks.id = task LEFT JOIN LATERAL (
                SELECT pilot, exit_code, reason FROM attempts WHERE job = jobs.id ORDER BY started DESC LIMIT 1
            ) newest ON true
            WHERE {clause} ORDER BY jobs.id LIMIT {limit:d}""",
        *values,
    )
    return [JobView.of(row) for row in rows]


async def find_attempts(connection: Executor, job: int) -> list[AttemptView]:
    """The newest 200, oldest first."""
    if not await connection.fetchval("SELECT true FROM jobs WHERE id = $1", job):
        raise NotFound(f"there is no job {job}")
    rows = await connection.fetch("SELECT * FROM attempts WHERE job = $1 ORDER BY started DESC LIMIT 200", job)
    return [AttemptView.of(row) for row in reversed(rows)]
