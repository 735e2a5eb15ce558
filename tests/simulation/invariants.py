"""Watches what really happens, apart from what any process believes, and fails on the first broken invariant."""

from collections import Counter, defaultdict
from contextlib import contextmanager

from gapless_operator.core.balance import TOLERANCE

# How long a Master may act on news that a fault has overtaken: it may suspect itself, and its command may be late.
STALE_SECONDS = 60


class Violation(BaseException):
    """Not an Exception, which a worker would take for a fault of its source and survive."""


def require(condition, message):
    if not condition:
        raise Violation(message)


class Observer:
    def __init__(self, world):
        self.world = world
        self.readers = defaultdict(list)
        self.log = []
        # When each channel last lost a reader to a fault, or was not to be recorded.
        self._excused_at = {}
        self._epochs = Counter()

    def excuse(self, names):
        self._excused_at.update(dict.fromkeys(names, self.world.now))

    def began_reading(self, source, name):
        if source.resumable and self.world.planned_only:
            require(not self.readers[name], f"{name} has two holders, which its source does not allow")
        self.readers[name].append(source)
        self.log.append((source.worker.name, "starts", name))

    def stopped_reading(self, source, name):
        self.readers[name].remove(source)
        self.log.append((source.worker.name, "stops", name))
        excused = self.world.now - self._excused_at.get(name, -STALE_SECONDS) < STALE_SECONDS
        staffed = any(event.pool.spec.replicas for event in self.world.resources.pools.values())
        if staffed and self.world.owner(name) and not (source.resumable or excused or name in self.world.down):
            require(self.readers[name], f"break before make: {source.worker.name} stopped {name}, and nobody reads it")

    def was_cut_off(self, source, name):
        self.readers[name].remove(source)
        self.excuse([name])

    def died(self, worker):
        for name, sources in self.readers.items():
            for source in [source for source in sources if source.worker is worker]:
                self.was_cut_off(source, name)

    def noticed(self, notice):
        require(notice.reason != "Drift" or self.world.drift_expected, notice.message)
        self.log.append((notice.reason, notice.message, None))

    @contextmanager
    def watching(self, worker, message):
        stale = message.epoch < self._epochs[worker.name]
        before = stale and self._orders(worker)
        yield
        require(not stale or self._orders(worker) == before, f"{worker.name} obeyed the old epoch {message.epoch}")
        self._epochs[worker.name] = max(self._epochs[worker.name], worker.link.epoch)

    @staticmethod
    def _orders(worker):
        return {name: (hold.recipe, hold.leaving) for name, hold in worker.holds.by_name.items()}

    def unsettled(self):
        """What is not yet as the resources ask, or nothing."""
        world = self.world
        named = {name for event in world.resources.subscriptions.values() for name in event.subscription.spec.channels}
        for worker in world.workers.values():
            if worker.link.draining or not worker.link.registered:
                return f"{worker.name} is draining, or has no leader"
            if stray := [name for name in worker.holds.by_name if not world.owner(name)]:
                return f"{worker.name} still holds {stray}"
        for name in sorted(named):
            if (subscription := world.owner(name)) and (fault := self._misplaced(name, subscription)):
                return f"{name} {fault}"
        for pool in world.resources.pools:
            if fault := self._unbalanced([worker for worker in world.workers.values() if worker.pool == pool]):
                return f"pool {pool} {fault}"
        tally, recorded = world.leader.core.changes.tally, sum(bool(world.owner(name)) for name in named)
        if (tally["Active"], tally["Validating"], tally["Waiting"]) != (recorded, 0, 0):
            return f"the leader counts {dict(tally)} of {recorded} channels"
        return None

    def _misplaced(self, name, subscription):
        spec, pool = subscription.spec, subscription.metadata.labels.get("pool", "default")
        able = [worker for worker in self.world.workers.values() if worker.pool == pool]
        holders = [source.worker for source in self.readers[name]]
        count = 1 if spec.source.protocol == "mqtt" else min(spec.replicas, len(able))
        if len(holders) != count or len(set(holders)) != count or not set(holders) <= set(able):
            return f"is read by {[worker.name for worker in holders]}, and not by {count} of pool {pool}"
        if any(source.spec != spec.source for source in self.readers[name]):
            return "is read from an old source"
        if len(servers := {source.server_of(name) for source in self.readers[name]}) > 1:
            return f"is read from the servers {sorted(map(str, servers))}"
        if len({worker.node for worker in holders}) < min(count, len({worker.node for worker in able})):
            return "has its holders on one node"
        return None

    def _unbalanced(self, workers):
        loads = {worker: len(worker.holds.by_name) for worker in workers}
        if not loads or max(loads.values()) - min(loads.values()) <= TOLERANCE * sum(loads.values()) / len(loads):
            return None
        for heavy in workers:
            for light in (worker for worker in workers if loads[heavy] - loads[worker] > 1):
                for name in heavy.holds.by_name.keys() - light.holds.by_name.keys():
                    others = {source.worker.node for source in self.readers[name] if source.worker is not heavy}
                    if light.node not in others:
                        return f"is unbalanced: {name} could go from {heavy.name} to {light.name}"
        return None
