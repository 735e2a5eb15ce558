"""Workflows, jobs and attempts in PostgreSQL. Each function works inside a fenced transaction."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, fields

import asyncpg

from gapless_common.control.jobs import storable
from gapless_common.database import Connection
from gapless_common.resources.workflow import WorkflowSpec
from gapless_operator.core.model.status import JobCounts, RunCounts, WorkflowStatus
from gapless_operator.workflows.limiter import Attempt, Job, Plan, Task


async def store_workflows(
    connection: Connection, specs: Mapping[str, WorkflowSpec], invalid: Iterable[str] = ()
) -> None:
    """The unfinished runs of a deleted Workflow are cancelled, and owed again if it returns. An invalid one's wait."""
    existing = [*specs, *invalid]
    await connection.execute("DELETE FROM workflows WHERE name <> ALL($1)", existing)
    await connection.execute(
        """UPDATE runs SET state = 'Cancelling', automatic = false, message = 'its Workflow was deleted'
           WHERE state IN ('Queued', 'Running', 'Parked') AND workflow <> ALL($1)""",
        existing,
    )
    await connection.executemany(
        """INSERT INTO workflows (name, spec) VALUES ($1, $2)
           ON CONFLICT (name) DO UPDATE SET spec = $2 WHERE workflows.spec <> $2""",
        [(name, spec.model_dump_json()) for name, spec in specs.items()],
    )


async def load_work(
    connection: Connection, slots: int, task_of: Callable[[asyncpg.Record], Task]
) -> tuple[list[Attempt], list[Job]]:
    """The running attempts, and as many due jobs of each step as could start."""
    running = await connection.fetch(
        """SELECT attempts.id, secret, session, pilot, job, task, failures, losses
           FROM attempts JOIN jobs ON jobs.id = job WHERE attempts.state = 'Running'"""
    )
    rows = await connection.fetch(
        """SELECT tasks.id, workflow, run, step, runs.state <> 'Running' AS cancelled, traceparent
           FROM tasks JOIN runs ON runs.id = run WHERE tasks.id = ANY($1::bigint[] || ARRAY(
               SELECT max(tasks.id) FROM runs JOIN tasks ON run = runs.id
               WHERE finished IS NULL AND state = 'Running' GROUP BY run))""",
        list({row["task"] for row in running}),
    )
    tasks = {row["id"]: task_of(row) for row in rows}
    live = {number: task for number, task in tasks.items() if not task.cancelled}
    lanes = {task.lane: min(task.concurrency, slots) for task in live.values() if task.pool and slots}
    waiting = await connection.fetch(
        """SELECT job.* FROM unnest($1::text[], $2::text[], $3::int[]) lane (workflow, step, most), LATERAL (
               SELECT id, task, failures, losses FROM jobs WHERE state = 'Waiting' AND workflow = lane.workflow
               AND step = lane.step AND due <= now() AND task = ANY($4) ORDER BY id LIMIT most) job""",
        *([workflow for workflow, _ in lanes], [step for _, step in lanes], list(lanes.values()), list(live)),
    )
    attempts = [
        Attempt(attempt, secret, session, pilot, Job(job, tasks[task], failures, losses))
        for attempt, secret, session, pilot, job, task, failures, losses in running
    ]
    return attempts, [Job(job, tasks[task], failures, losses) for job, task, failures, losses in waiting]


class Overtaken(Exception):
    """A job was cancelled while the plan was made. The round is rolled back."""


async def store_plan(connection: Connection, plan: Plan, epoch: int) -> None:
    """An attempt that has succeeded meanwhile is left as it is."""
    if plan.ended:
        await connection.executemany(
            """WITH ended AS (
                   UPDATE attempts SET state = $2, exit_code = $3, reason = $4, log = coalesce(nullif($5, ''), log),
                                       ended = clock_timestamp()
                   WHERE id = $1 AND state = 'Running' RETURNING job)
               UPDATE jobs SET state = $6, failures = $7, losses = $8, due = now() + make_interval(secs => $9)
               FROM ended WHERE id = job""",
            [
                (
                    *(attempt.id, ending.outcome, ending.exit_code if ending.HasField("exit_code") else None),
                    *(storable(ending.reason), storable(ending.log), *fate),
                )
                for attempt, ending, fate in plan.ended
            ],
        )
    if plan.started:
        recorded = await connection.fetchval(
            """WITH taken AS (UPDATE jobs SET state = 'Running' WHERE id = ANY($5) AND state = 'Waiting' RETURNING id),
               recorded AS (
                   INSERT INTO attempts (id, secret, session, pilot, job, epoch)
                   SELECT *, $6 FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::bigint[]))
               SELECT count(*) FROM taken""",
            *zip(*((*attempt[:4], attempt.job.id) for attempt in plan.started), strict=True),
            epoch,
        )
        if recorded != len(plan.started):
            raise Overtaken


async def load_progress(connection: Connection, workflow: str) -> tuple[RunCounts, JobCounts, str, str]:
    runs = await connection.fetch(
        """SELECT CASE state WHEN 'Cancelling' THEN 'cancelled' ELSE lower(state) END, count(*)
           FROM runs WHERE workflow = $1 GROUP BY 1""",
        workflow,
    )
    jobs = await connection.fetch(
        """SELECT lower(jobs.state), count(*) FROM runs JOIN tasks ON run = runs.id JOIN jobs ON task = tasks.id
           WHERE runs.workflow = $1 AND runs.state IN ('Running', 'Parked') GROUP BY 1""",
        workflow,
    )
    message = await connection.fetchval(
        "SELECT 'run ' || id || ': ' || message FROM runs WHERE workflow = $1 AND state = 'Parked' ORDER BY id LIMIT 1",
        workflow,
    )
    trace_id = await connection.fetchval(
        """SELECT split_part(traceparent, '-', 2) FROM runs WHERE workflow = $1 AND started IS NOT NULL
           ORDER BY id DESC LIMIT 1""",
        workflow,
    )
    return RunCounts(**_counts(RunCounts, runs)), JobCounts(**_counts(JobCounts, jobs)), message or "", trace_id or ""


def _counts(kind: type[RunCounts | JobCounts], rows: Sequence[asyncpg.Record]) -> dict[str, int]:
    found = {row[0]: row[1] for row in rows}
    return {field.name: found.get(field.name, 0) for field in fields(kind)}


async def store_status(connection: Connection, workflow: str, status: WorkflowStatus) -> None:
    await connection.execute(
        "UPDATE workflows SET status = $2 WHERE name = $1 AND status IS DISTINCT FROM $2",
        *(workflow, json.dumps(asdict(status))),
    )
