"""A pool's workers, and the choice among them."""

import heapq
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from gapless_common.resources.pool import Role, WorkerPoolSpec
from gapless_operator.core.model.status import PoolStatus
from gapless_operator.core.worker import Worker


@dataclass(eq=False, slots=True)
class Pool:
    name: str
    # When it last had a worker to offer, or else when it was applied.
    staffed_at: float
    # None if workers name a pool that does not exist, or no longer does.
    spec: WorkerPoolSpec | None = None
    workers: dict[str, Worker] = field(default_factory=dict)
    # Balancing has begun, and goes on until no move improves it.
    balancing: bool = False
    # The ready workers, lightest first. A load in it may be out of date.
    _heap: list[tuple[int, str, Worker]] | None = None

    @property
    def replicas(self) -> int:
        return self.spec.replicas if self.spec else 0

    def keeps(self, worker: Worker) -> bool:
        """Whether the worker may go on holding what this pool serves. One that is only out of touch may."""
        if worker.pool is not self or worker.draining or self.spec is None:
            return False
        return worker.validates == (self.spec.role == Role.VALIDATE)

    def ready(self) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.present and self.keeps(worker)]

    def expects_workers(self) -> bool:
        return len(self._lightest_first()) < self.replicas

    def refresh(self) -> None:
        self._heap = None

    def lightest(self, protocol: str, but: Collection[Worker] = (), nodes: Collection[str] = ()) -> Worker | None:
        """The least loaded worker that can take a channel, apart from these workers and those on these nodes."""
        heap = self._lightest_first()
        passed_over = []
        found = None
        while heap and found is None:
            load, session, worker = heap[0]
            if load != worker.load:
                heapq.heapreplace(heap, (worker.load, session, worker))
            elif worker.can_take(protocol) and worker not in but and worker.node not in nodes:
                found = worker
            else:
                passed_over.append(heapq.heappop(heap))
        for entry in passed_over:
            heapq.heappush(heap, entry)
        return found

    def why_none(self, protocol: str) -> str:
        if not (ready := self.ready()):
            return f"pool {self.name} has no worker"
        if any(protocol in worker.protocols for worker in ready):
            return f"every worker of pool {self.name} is at its capacity"
        offers = (offer for worker in ready for offer in worker.hello.protocols if offer.name == protocol)
        return next((offer.unavailable for offer in offers), f"no worker of pool {self.name} knows protocol {protocol}")

    def status(self) -> PoolStatus:
        registered = [worker for worker in self.workers.values() if worker.link.number]
        draining = sum(worker.draining for worker in registered)
        return PoolStatus(len(registered), draining, sum(len(worker.holds) for worker in registered))

    def _lightest_first(self) -> list[tuple[int, str, Worker]]:
        if self._heap is None:
            self._heap = sorted((worker.load, worker.session, worker) for worker in self.ready())
        return self._heap


def select_pool(pools: Iterable[Pool], labels: Mapping[str, str], role: Role, quarantine: bool = False) -> Pool | None:
    """The pool whose selector matches and is the most specific, or else one without a selector."""
    ranked = []
    for pool in pools:
        spec = pool.spec
        if spec is None or spec.role != role or spec.quarantine != quarantine:
            continue
        if spec.selector is None:
            ranked.append((1, pool.name, pool))
        elif spec.selector.matches(labels):
            ranked.append((-spec.selector.specificity, pool.name, pool))
    return min(ranked)[2] if ranked else None
