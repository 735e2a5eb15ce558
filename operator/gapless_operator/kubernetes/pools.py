"""Makes the cluster match the WorkerPools: the chart's own pools, and a Deployment and a budget for each pool.

A pool has no finalizer, which would outlast the operator and keep a namespace from being deleted. Kubernetes deletes
a deleted pool's pods, and they drain like any others.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from gapless_common.resources.pool import Role, WorkerPool
from gapless_common.resources.subscription import Subscription
from gapless_operator.core.model.status import Notice
from gapless_operator.kubernetes import workloads
from gapless_operator.kubernetes.api import Api, ApiError
from gapless_operator.kubernetes.kinds import BUDGET, DEPLOYMENT, POOL, Body
from gapless_operator.kubernetes.mirror import Mirror, Seen
from gapless_operator.kubernetes.reader import Reader
from gapless_operator.kubernetes.release import FROM_CHART, Release

log = logging.getLogger(__name__)

# Changes that come together, as from one `kubectl apply`, make one rollout.
_GATHER_SECONDS = 0.5
_RETRY_SECONDS = 5


class Outcome(NamedTuple):
    """Of the last attempt to deploy a pool."""

    pool_generation: int
    deployment_generation: int = 0
    refusal: str = ""


class _Applied(NamedTuple):
    manifest: Body
    uid: str
    generation: int


class PoolKeeper:
    def __init__(self, api: Api, pools: Reader[WorkerPool], notify: Callable[[Notice], None]) -> None:
        self._api, self._pools, self._notify = api, pools, notify
        self.deployments, self.budgets = Mirror(DEPLOYMENT), Mirror(BUDGET)
        self.release: Release | None = None
        # The Subscriptions that name a Secret.
        self.with_secrets: dict[str, Subscription] = {}
        self.outcomes: dict[str, Outcome] = {}
        self._applied: dict[tuple[Mirror, str], _Applied] = {}
        self._complaints: dict[str, str] = {}
        self._wake = asyncio.Event()
        for mirror in (pools.mirror, self.deployments, self.budgets):
            mirror.listeners.append(lambda _: self.wake())

    def wake(self) -> None:
        self._wake.set()

    async def run(self, reconciled: Callable[[], None]) -> None:
        """While leading, and only once every resource is known."""
        try:
            while True:
                self._wake.clear()
                try:
                    settled = self.release is None or await self._reconcile(self.release)
                except ApiError as error:
                    log.warning("cannot update the pools: %s", error)
                    settled = False
                reconciled()
                with suppress(TimeoutError):
                    async with asyncio.timeout(None if settled else _RETRY_SECONDS):
                        await self._wake.wait()
                await asyncio.sleep(_GATHER_SECONDS)
        finally:
            for memory in (self.outcomes, self._applied, self._complaints):
                memory.clear()

    async def _reconcile(self, release: Release) -> bool:
        if release.uninstalling:
            for mirror in (self.deployments, self.budgets):
                for seen in mirror:
                    await self._api.delete(mirror.kind, seen.name)
            return True
        refusals: dict[str, str] = {}
        changing = await self._supply(release, refusals)
        for name, (pool, seen) in list(self._pools.good.items()):
            if name not in changing:
                self.outcomes[name] = outcome = await self._deploy(release, pool, seen)
                if outcome.refusal:
                    refusals[name] = outcome.refusal
        for name in self.outcomes.keys() - self._pools.good.keys():
            del self.outcomes[name]
            for mirror in (self.deployments, self.budgets):
                self._applied.pop((mirror, workloads.workload_name(name)), None)
        for name, refusal in refusals.items() - self._complaints.items():
            log.warning("pool %s: %s", name, refusal)
            self._notify(Notice("WorkerPool", name, "Refused", refusal, warning=True))
        self._complaints = refusals
        return not refusals

    async def _supply(self, release: Release, refusals: dict[str, str]) -> set[str]:
        """Returns the pools that it changed. It leaves `kubectl scale` alone until the chart says something new."""
        changed = set()
        for name in release.pools:
            seen, manifest = self._pools.mirror.get(name), release.pool(name)
            digest = manifest["metadata"]["annotations"][FROM_CHART]
            if seen is None or seen.annotations.get(FROM_CHART, digest) != digest:
                try:
                    await self._api.apply(POOL, manifest)
                    changed.add(name)
                except ApiError as error:
                    refusals[name] = _refusal(error)
        for seen in self._pools.mirror:
            if FROM_CHART in seen.annotations and seen.name not in release.pools:
                await self._api.delete(POOL, seen.name)
        return changed

    async def _deploy(self, release: Release, pool: WorkerPool, seen: Seen) -> Outcome:
        template = release.pods[pool.spec.role]
        secrets = {name for name in secrets_for(pool, self.with_secrets.values()) if not release.withholds(name)}
        try:
            generation = await self._keep(self.deployments, workloads.deployment(pool, seen.uid, template, secrets))
            await self._keep(self.budgets, workloads.budget(pool, seen.uid, template))
        except ApiError as error:
            return Outcome(seen.generation, refusal=_refusal(error))
        return Outcome(seen.generation, generation)

    async def _keep(self, mirror: Mirror, manifest: Body) -> int:
        """Apply it unless it is as we left it, and return its generation."""
        name = manifest["metadata"]["name"]
        applied, seen = self._applied.get((mirror, name)), mirror.get(name)
        if not applied or not seen or applied != (manifest, seen.uid, seen.generation):
            metadata = (await self._api.apply(mirror.kind, manifest))["metadata"]
            applied = self._applied[mirror, name] = _Applied(manifest, metadata["uid"], metadata["generation"])
        return applied.generation


def secrets_for(pool: WorkerPool, subscriptions: Iterable[Subscription]) -> set[str]:
    """Those of every Subscription that the pool could serve, so that it can take over at once from another pool."""
    if pool.spec.role == Role.PROCESS:
        return set()
    selector = pool.spec.selector
    served = (each for each in subscriptions if selector is None or selector.matches(each.metadata.labels))
    return {each.spec.source.secret for each in served if each.spec.source.secret}


def _refusal(error: ApiError) -> str:
    # A field that the server's schema does not have is answered with status 500.
    if error.refused or "typed patch object" in str(error):
        return str(error)
    raise error
