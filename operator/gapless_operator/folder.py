"""The platform of one machine: the resources of a folder, as `gapless up` has read them, and a lock in PostgreSQL."""

import asyncio
from pathlib import Path

from gapless_common.database import UNAVAILABLE, Database
from gapless_common.errors import cause_of
from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.snapshot import Snapshot
from gapless_common.resources.subscription import Subscription
from gapless_common.resources.workflow import Workflow
from gapless_operator.core.model.events import (
    PoolApplied,
    PoolDeleted,
    SubscriptionApplied,
    SubscriptionDeleted,
    Synced,
    WorkflowApplied,
    WorkflowDeleted,
)
from gapless_operator.lock import LockState, LockUnavailable
from gapless_operator.platform import Platform
from gapless_operator.resources import Resources


class RowLock:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def read(self) -> LockState:
        state = await self._query("SELECT holder, version::text FROM leader_lock")
        assert state, "the migration inserts the row"
        return state

    async def swap(self, expected: LockState, holder: str) -> LockState | None:
        return await self._query(
            """UPDATE leader_lock SET holder = $1, version = version + 1 WHERE version::text = $2
               RETURNING holder, version::text""",
            holder,
            expected.version,
        )

    async def _query(self, query: str, *arguments: str) -> LockState | None:
        try:
            async with self._database.connection() as connection:
                row = await connection.fetchrow(query, *arguments)
        except UNAVAILABLE as error:
            raise LockUnavailable(f"PostgreSQL: {cause_of(error)}") from error
        return LockState(*row) if row else None


class FolderPlatform(Platform):
    def __init__(self, snapshot: Path, database: Database) -> None:
        self.lock = RowLock(database)
        self._snapshot = snapshot

    async def run(self, resources: Resources) -> None:
        seen = None
        while True:
            if self._snapshot.exists():
                stat = self._snapshot.stat()
                if seen != (seen := (stat.st_ino, stat.st_mtime_ns, stat.st_size)):
                    _feed(Snapshot.model_validate_json(self._snapshot.read_bytes()), resources)
            await asyncio.sleep(0.1)


def _feed(snapshot: Snapshot, resources: Resources) -> None:
    gone_pools, gone_subscriptions = set(resources.pools), set(resources.subscriptions)
    gone_workflows = set(resources.workflows)
    outdated: dict[str, list[str]] = {problem.file: [] for problem in snapshot.problems}
    for entry in snapshot.entries:
        match entry.resource:
            case WorkerPool() as pool:
                gone_pools.discard(pool.metadata.name)
                resources.feed(PoolApplied(pool))
            case Subscription() as subscription:
                gone_subscriptions.discard(subscription.metadata.name)
                resources.feed(SubscriptionApplied(subscription, entry.created_ns))
                outdated.get(entry.file, []).append(subscription.metadata.name)
            case Workflow() as workflow:
                gone_workflows.discard(workflow.metadata.name)
                resources.feed(WorkflowApplied(workflow))
    for name in gone_workflows:
        resources.feed(WorkflowDeleted(name))
    for name in gone_subscriptions:
        resources.feed(SubscriptionDeleted(name))
    for name in gone_pools:
        resources.feed(PoolDeleted(name))
    resources.problems, resources.outdated = snapshot.problems, outdated
    resources.feed(Synced())
