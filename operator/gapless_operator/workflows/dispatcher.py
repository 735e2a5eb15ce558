"""One term's limiter, joined to the pilots, the platform and PostgreSQL."""

import asyncio
import json
import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from random import SystemRandom

import asyncpg

from gapless_common.control.jobs import Outcome
from gapless_common.database import UNAVAILABLE, Database
from gapless_common.resources.pool import Role
from gapless_operator.core.claims import select_pool
from gapless_operator.core.model.graph import Pool
from gapless_operator.core.model.status import WorkflowStatus
from gapless_operator.platform import Platform
from gapless_operator.resources import Resources
from gapless_operator.state import fenced
from gapless_operator.workflows import records
from gapless_operator.workflows.limiter import Limiter, Task
from gapless_operator.workflows.service import JobService
from gapless_protos.jobs_pb2 import PilotReport

log = logging.getLogger(__name__)

# New jobs are found by looking, and a report brings the next look forward.
_ROUND_SECONDS = 0.2
_LEAST_PAUSE_SECONDS = 0.02
_STATUS_SECONDS = 1.0


@dataclass
class Dispatcher:
    database: Database
    platform: Platform
    resources: Resources
    service: JobService
    lease: float

    async def run(self, epoch: int) -> None:
        """Until cancelled. Raises Deposed."""
        limiter = Limiter(epoch, self.lease, SystemRandom(), time.monotonic())
        wake = asyncio.Event()

        def listener(report: PilotReport) -> None:
            limiter.hear(report, time.monotonic())
            wake.set()

        stored, stored_invalid = None, None
        statuses: dict[str, WorkflowStatus] = {}
        status_due, running, complaint = 0.0, True, ""
        self.service.open(listener)
        try:
            while True:
                wanted = wake.is_set() or running or limiter.ready(time.monotonic())
                wake.clear()
                try:
                    specs = {name: each.workflow.spec for name, each in self.resources.workflows.items()}
                    invalid = self.resources.invalid_workflows
                    if (stored, stored_invalid) != (specs, invalid):
                        async with fenced(self.database, epoch) as connection:
                            await records.store_workflows(connection, specs, invalid)
                        stored, stored_invalid = specs, invalid
                    if wanted:
                        running = await self._round(limiter, epoch)
                    if time.monotonic() >= status_due:
                        statuses = await self._publish(limiter, epoch, statuses)
                        status_due = time.monotonic() + _STATUS_SECONDS
                    complaint = ""
                except (*UNAVAILABLE, records.Overtaken):
                    running = True
                except asyncpg.PostgresError as error:
                    # Recording must not lose its leader over a Workflow.
                    if complaint != (complaint := str(error)):
                        log.exception("no job can be started")
                with suppress(TimeoutError):
                    async with asyncio.timeout(_ROUND_SECONDS if wanted or stored else _STATUS_SECONDS):
                        await wake.wait()
                    await asyncio.sleep(_LEAST_PAUSE_SECONDS)
        finally:
            self.service.close()

    async def _round(self, limiter: Limiter, epoch: int) -> bool:
        """Whether any attempt was running."""
        slots = {name: applied.pool.spec.slots for name, applied in self.resources.pools.items()}
        async with fenced(self.database, epoch) as connection:
            room = sum(slots.get(pilot.pool, 0) for pilot in limiter.ready(time.monotonic()))
            running, waiting = await records.load_work(connection, room, self._task)
            plan = limiter.plan(running, waiting, slots, time.monotonic())
            await records.store_plan(connection, plan, epoch)
        for session, orders in plan.orders.items():
            self.service.send(session, orders)
        for attempt, ending, fate in plan.ended:
            if ending.outcome != Outcome.STOPPED:
                job, then = attempt.job, "is parked" if fate.state == "Parked" else "will be tried again"
                log.warning("job %d of %s, step %s, %s: %s", job.id, *job.task.lane, then, ending.reason)
        return bool(running or plan.started)

    def _task(self, row: asyncpg.Record) -> Task:
        """A run keeps the steps that it began with, but a change of concurrency applies at once."""
        step = json.loads(row["step"])
        applied = self.resources.workflows.get(row["workflow"])
        current = (each for each in (applied.workflow.spec.steps if applied else ()) if each.name == step["name"])
        return Task(
            workflow=row["workflow"],
            run=row["run"],
            step=step["name"],
            step_json=row["step"],
            retries=step["retries"],
            concurrency=next((each.concurrency for each in current), step["concurrency"]),
            pool=self._pool(row["workflow"]),
            cancelled=row["cancelled"],
            traceparent=row["traceparent"],
        )

    def _pool(self, workflow: str) -> str:
        if (applied := self.resources.workflows.get(workflow)) is None:
            return ""
        pools = (Pool(name, 0, each.pool.spec) for name, each in self.resources.pools.items())
        pool = select_pool(pools, applied.workflow.metadata.labels, Role.PROCESS)
        return pool.name if pool else ""

    async def _publish(
        self, limiter: Limiter, epoch: int, before: dict[str, WorkflowStatus]
    ) -> dict[str, WorkflowStatus]:
        statuses = {}
        for name, applied in list(self.resources.workflows.items()):
            pool = self._pool(name)
            pilots = sum(pilot.pool == pool for pilot in limiter.ready(time.monotonic()))
            async with self.database.connection() as connection:
                progress = await records.load_progress(connection, name)
            status = statuses[name] = WorkflowStatus(applied.generation, pool, pilots, *progress)
            if status != before.get(name):
                async with fenced(self.database, epoch) as connection:
                    await records.store_status(connection, name, status)
                self.platform.workflow_status(name, status)
        return statuses
