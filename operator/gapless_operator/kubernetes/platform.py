"""Joins the Master to the API server: resources come in, and statuses, Events and Deployments go out."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from gapless_common.database import Database
from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.subscription import Subscription
from gapless_common.resources.workflow import Workflow
from gapless_operator.core.model import events
from gapless_operator.core.model.status import Notice, PoolStatus, SubscriptionStatus, WorkflowStatus
from gapless_operator.kubernetes.api import Api
from gapless_operator.kubernetes.events import EventWriter
from gapless_operator.kubernetes.kinds import LEASE, LEASE_NAME, POOL, RELEASE, RELEASE_NAME, SUBSCRIPTION, WORKFLOW
from gapless_operator.kubernetes.last_good import LastGood
from gapless_operator.kubernetes.lease import LeaseLock
from gapless_operator.kubernetes.mirror import Mirror, Seen
from gapless_operator.kubernetes.pools import PoolKeeper
from gapless_operator.kubernetes.reader import Reader
from gapless_operator.kubernetes.release import Release
from gapless_operator.kubernetes.statuses.conditions import Status, invalid, ready
from gapless_operator.kubernetes.statuses.pool import pool_status
from gapless_operator.kubernetes.statuses.subscription import subscription_status
from gapless_operator.kubernetes.statuses.workflow import workflow_status
from gapless_operator.kubernetes.statuses.writer import StatusWriter
from gapless_operator.kubernetes.sync import Sync
from gapless_operator.kubernetes.workloads import workload_name
from gapless_operator.platform import Platform
from gapless_operator.resources import Resources
from gapless_operator.settings import MasterSettings

log = logging.getLogger(__name__)


class KubernetesPlatform(Platform):
    lock: LeaseLock

    def __init__(self, settings: MasterSettings) -> None:
        self._api = Api.from_environment()
        self.lock = LeaseLock(self._api)
        self._subscriptions = Reader(SUBSCRIPTION, Subscription, self._subscription_changed)
        self._pools = Reader(POOL, WorkerPool, self._pool_changed)
        self._workflows = Reader(WORKFLOW, Workflow, self._workflow_changed)
        describers: dict[Reader[Any], Callable[[Seen], Status | None]] = {
            self._subscriptions: self._describe_subscription,
            self._pools: self._describe_pool,
            self._workflows: self._describe_workflow,
        }
        self._readers = {reader.mirror.kind.name: reader for reader in describers}
        self._writer = StatusWriter(self._api, {reader.mirror: describe for reader, describe in describers.items()})
        self._last_good = LastGood([self._pools, self._subscriptions])
        self._release = Mirror(RELEASE)
        self._release.listeners.append(self._release_changed)
        self._keeper = PoolKeeper(self._api, self._pools, self.notice)
        self._events = EventWriter(self._api, settings.name)
        # What the core has said in this term.
        self._subscription_counts: dict[str, SubscriptionStatus] = {}
        self._pool_counts: dict[str, PoolStatus] = {}
        self._workflow_counts: dict[str, WorkflowStatus] = {}
        self._term: list[asyncio.Task[None]] = []

    async def run(self, resources: Resources) -> None:
        self._resources = resources
        mirrors = [self._release, self._keeper.deployments, self._keeper.budgets]
        sync = Sync(self._api, [*mirrors, *(reader.mirror for reader in self._readers.values())])
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._tasks.create_task(self._events.run())
                await sync.run(self._synced)
        finally:
            await self._api.close()

    async def recall(self, database: Database) -> None:
        await self._last_good.recall(database)

    async def remember(self, database: Database, epoch: int) -> None:
        await self._last_good.store(database, epoch)

    def lead(self, leading: bool) -> None:
        while self._term:
            self._term.pop().cancel()
        self._subscription_counts, self._pool_counts, self._workflow_counts = {}, {}, {}
        self._writer.enabled = leading
        if leading:
            work = self._writer.run(), self._keeper.run(self._check_pools)
            self._term = [self._tasks.create_task(each) for each in work]
            for reader in self._readers.values():
                for name in reader.problems:
                    self._writer.check(reader.mirror, name)

    def subscription_status(self, name: str, status: SubscriptionStatus) -> None:
        if self._subscription_counts.get(name) != status:
            self._subscription_counts[name] = status
            self._writer.check(self._subscriptions.mirror, name)

    def pool_status(self, name: str, status: PoolStatus) -> None:
        self._pool_counts[name] = status
        self._writer.check(self._pools.mirror, name)

    def workflow_status(self, name: str, status: WorkflowStatus) -> None:
        self._workflow_counts[name] = status
        self._writer.check(self._workflows.mirror, name)

    def notice(self, notice: Notice) -> None:
        if reader := self._readers.get(notice.kind):
            seen = reader.mirror.get(notice.name)
            self._events.post(reader.mirror.kind.reference(notice.name, seen.uid if seen else ""), notice)
        else:
            self._events.post(LEASE.reference(LEASE_NAME, self.lock.uid), notice)

    def _synced(self) -> None:
        if not self._resources.synced:
            self._resources.feed(events.Synced())

    def _subscription_changed(self, name: str) -> None:
        had_secret = self._keeper.with_secrets.pop(name, None)
        if good := self._subscriptions.good.get(name):
            subscription, seen = good
            self._resources.feed(events.SubscriptionApplied(subscription, seen.created_ns, seen.generation))
            if subscription.spec.source.secret:
                self._keeper.with_secrets[name] = subscription
        else:
            self._subscription_counts.pop(name, None)
            self._resources.feed(events.SubscriptionDeleted(name))
        if had_secret or name in self._keeper.with_secrets:
            self._keeper.wake()
        self._show_problems()

    def _pool_changed(self, name: str) -> None:
        if good := self._pools.good.get(name):
            pool, release = good[0], self._keeper.release
            # No worker is replaced now, so none must wait for its replacement.
            if release and release.uninstalling:
                pool = pool.model_copy(update={"spec": pool.spec.model_copy(update={"replicas": 0})})
            self._resources.feed(events.PoolApplied(pool))
        else:
            self._resources.feed(events.PoolDeleted(name))
        self._show_problems()

    def _workflow_changed(self, name: str) -> None:
        self._resources.invalid_workflows = frozenset(self._workflows.problems)
        if good := self._workflows.good.get(name):
            self._resources.feed(events.WorkflowApplied(good[0], good[1].generation))
        else:
            self._workflow_counts.pop(name, None)
            self._resources.feed(events.WorkflowDeleted(name))
        self._show_problems()

    def _release_changed(self, name: str) -> None:
        # Without it the pools stay as they are.
        self._keeper.release = None
        if seen := self._release.get(name):
            try:
                self._keeper.release = Release.model_validate({**seen.spec, "uid": seen.uid}, extra="ignore")
            except ValidationError as error:
                log.error("the ConfigMap %s is not as the chart writes it: %s", name, error)
        for pool in self._pools.good:
            self._pool_changed(pool)
        self._keeper.wake()

    def _show_problems(self) -> None:
        self._resources.problems = [each for reader in self._readers.values() for each in reader.problems.values()]
        problems, good = self._subscriptions.problems, self._subscriptions.good
        self._resources.outdated = {problem.file: [name] for name, problem in problems.items() if name in good}

    def _check_pools(self) -> None:
        for seen in self._pools.mirror:
            self._writer.check(self._pools.mirror, seen.name)

    def _describe_subscription(self, seen: Seen) -> Status | None:
        fault, release, secret = None, self._keeper.release, seen.spec["source"].get("secret")
        if problem := self._subscriptions.problems.get(seen.name):
            fault = invalid(problem, outdated=seen.name in self._subscriptions.good)
        elif secret and release and release.withholds(secret):
            fault = ready("SecretWithheld", f"spec.source.secret: {secret} is not for sources to use")
        return subscription_status(seen, self._subscription_counts.get(seen.name), fault)

    def _describe_pool(self, seen: Seen) -> Status | None:
        counted, outcome = self._pool_counts.get(seen.name), self._keeper.outcomes.get(seen.name)
        deployment = self._keeper.deployments.get(workload_name(seen.name))
        if problem := self._pools.problems.get(seen.name):
            fault = invalid(problem)
        elif self._keeper.release is None:
            fault = ready("NoRelease", f"the chart's ConfigMap {RELEASE_NAME} is missing or damaged")
        elif counted is None or outcome is None or outcome.pool_generation != seen.generation:
            return None
        elif outcome.refusal:
            fault = ready("Refused", outcome.refusal)
        elif deployment is None or deployment.generation < outcome.deployment_generation:
            return None
        else:
            fault = None
        return pool_status(seen, counted or PoolStatus(0, 0, 0), deployment, fault)

    def _describe_workflow(self, seen: Seen) -> Status | None:
        problem = self._workflows.problems.get(seen.name)
        return workflow_status(seen, self._workflow_counts.get(seen.name), invalid(problem) if problem else None)
