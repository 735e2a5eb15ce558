"""Virtual time, an unreliable network, and the things that a person or a fault can do to a site."""

import heapq
from itertools import count
from random import Random
from types import SimpleNamespace

from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.subscription import Recipe, Subscription
from gapless_operator.core.model.events import (
    OriginStored,
    PoolApplied,
    RecipeStored,
    SubscriptionApplied,
    SubscriptionDeleted,
    Synced,
    WorkerExpected,
)
from gapless_operator.core.model.timing import Timing
from gapless_operator.resources import Resources
from tests.simulation.invariants import Observer
from tests.simulation.processes import SimulatedMaster, SimulatedWorker


class World:
    ORIGIN_NS = 1_800_000_000 * 10**9

    def __init__(self, seed=0, timing=None, tick=0.25):
        self.random, self.timing, self.tick = Random(seed), timing or Timing(), tick
        self.now = 1.0
        self.clock = SimpleNamespace(now=lambda: self.now, now_ns=lambda: self.ORIGIN_NS + int(self.now * 1e9))
        self._events, self._order = [], count()
        self.observer = Observer(self)
        self.resources = Resources()
        self.resources.feed(Synced())
        self.masters, self.workers = [], {}
        # Channels that no worker can read, pairs of a worker and what it cannot reach, and updates a second.
        self.down, self.unreachable, self.rates = set(), set(), {}
        # The servers that answer to every name, and the endpoints at which nothing does.
        self.servers, self.dead_endpoints = [], set()
        # The chances that a message is lost, late or repeated, and the processes behind a partition.
        self.loss = self.lateness = self.repetition = 0.0
        self.cut_off = set()
        self.jittery = False
        self.planned_only = True
        self.drift_expected = False
        self.elect()

    @property
    def leader(self):
        return self.masters[-1]

    def after(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = end

    def jitter(self):
        return self.random.uniform(0, self.tick) if self.jittery else 0.0

    def connect_time(self):
        return self.random.choice([0.05, 0.05, 0.5, 2.5]) if self.jittery else 0.05

    def reachable(self, one, other):
        return (one in self.cut_off) == (other in self.cut_off)

    def send(self, sender, receiver, action, *arguments):
        chance = self.random.random
        if self.reachable(sender, receiver) and chance() >= self.loss:
            for _ in range(1 + (chance() < self.repetition)):
                receiver.soon(self.random.uniform(0, 8) if chance() < self.lateness else 0.005, action, *arguments)

    def dial(self):
        """Any Master that thinks that it leads."""
        alive = [master for master in self.masters if master.alive]
        return self.random.choice(alive) if alive else None

    def elect(self, stored=None):
        """A new leader. The one before goes on thinking that it leads, until it dies."""
        if stored is None:
            stored = list(_stored_by(self.leader.core)) if self.masters else []
        self.masters.append(leader := SimulatedMaster(self, len(self.masters) + 1))
        for event in (*stored, *self.resources.replay()):
            leader.handle(event)
        self.resources.listener = leader.handle

    def start_worker(self, name, pool="default", node="", capacity=10**6, release=False):
        role = self.resources.pools[pool].pool.spec.role
        self.workers[name] = SimulatedWorker(self, name, pool, role, node, capacity, release)

    def apply_pool(self, name, **spec):
        self.resources.feed(PoolApplied(WorkerPool.model_validate({"metadata": {"name": name}, "spec": spec})))

    def apply_subscription(self, name, labels=None, **spec):
        document = {"metadata": {"name": name, "labels": labels or {}}, "spec": {"source": {"protocol": "ca"}, **spec}}
        before = self.resources.subscriptions.get(name)
        created = before.created_ns if before else next(self._order)
        self._change(SubscriptionApplied(Subscription.model_validate(document), created))

    def delete_subscription(self, name):
        self._change(SubscriptionDeleted(name))

    def owner(self, channel):
        """The Subscription by which the channel is to be recorded, if it is."""
        naming = [
            event for event in self.resources.subscriptions.values() if channel in event.subscription.spec.channels
        ]
        oldest = min(naming, key=lambda event: event.created_ns).subscription if naming else None
        return None if oldest is None or oldest.spec.suspend else oldest

    def _change(self, event):
        # An order to stop may still be on its way when a channel is wanted again.
        held = {name for worker in self.workers.values() for name in worker.holds.by_name}
        known = held.union(self.observer.readers, *(master.core.claims.channels for master in self.masters))
        self.observer.excuse([name for name in known if not self.owner(name)])
        self.resources.feed(event)


def _stored_by(core):
    """What PostgreSQL would have of this leader."""
    for worker in core.roster.workers.values():
        yield WorkerExpected(worker.session, worker.name, worker.pool.name)
    for channel in core.claims.channels.values():
        if channel.origin:
            yield OriginStored([channel.name], channel.origin, channel.source)
    for claim in core.claims.by_name.values():
        if claim.working:
            failure = claim.probation and claim.probation.failure
            failed = (claim.asked.source, failure) if failure else ()
            yield RecipeStored(claim.name, Recipe.model_validate_json(claim.working.recipe_json), *failed)
