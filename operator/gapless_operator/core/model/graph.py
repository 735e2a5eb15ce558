"""Subscriptions, channels, workers and pools, and the holds between them. All refer to each other."""

from __future__ import annotations

import hashlib
import heapq
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from gapless_common.control.holds import fingerprint
from gapless_common.remarks import Topic
from gapless_common.resources.pool import Role, WorkerPoolSpec
from gapless_common.resources.subscription import Recipe
from gapless_operator.core.model.life import LIFE, Signal, Stage
from gapless_operator.core.model.link import Link, Reason
from gapless_operator.core.model.status import PoolStatus, Remark
from gapless_protos.control_pb2 import CONNECTING, EXCESS, FLOWING, LEAVING, WATCHING, Hello, Statistics

_RECORDING = (FLOWING, WATCHING, EXCESS)


class Version(NamedTuple):
    """A Subscription's recipe, as it was at one time."""

    protocol: str = ""
    # A digest of `spec.source`.
    source: str = ""
    prefix: str = ""
    recipe: str = ""
    recipe_json: str = ""

    @classmethod
    def of(cls, recipe: Recipe) -> Version:
        source = recipe.source
        digest = hashlib.blake2b(source.model_dump_json(exclude_defaults=True).encode(), digest_size=8).hexdigest()
        return cls(source.protocol, digest, source.prefix, recipe.recipe_id(), recipe.recipe_json())


@dataclass(slots=True)
class Probation:
    edited_at: float
    # When the other recipe was last put into force, and when the one that worked last recorded.
    turned_at: float
    recorded_at: float
    # Whether the edit is in force.
    trying: bool = True
    # Since when every channel has failed in this turn.
    failing_at: float | None = None
    # Empty until the edit has failed once.
    failure: str = ""


@dataclass(eq=False, slots=True)
class Claim:
    """A Subscription, reduced to what placement needs."""

    name: str
    created_ns: int = 0
    generation: int = 0
    labels: dict[str, str] = field(default_factory=dict)
    # A dict for its order. With the prefix.
    names: dict[str, None] = field(default_factory=dict)
    # What the Subscription asks for, and the last by which a channel connected. Their sources differ on probation.
    asked: Version = field(default_factory=Version)
    working: Version | None = None
    probation: Probation | None = None
    # Of whichever of the two is in force.
    protocol: str = ""
    source: str = ""
    recipe: str = ""
    recipe_json: str = ""
    replicas: int = 1
    suspended: bool = False
    # The trace that follows its last edit. The core only passes it on, in the orders for its channels.
    traceparent: str = ""
    # The pools that select it.
    acquirers: Pool | None = None
    validators: Pool | None = None
    quarantine: Pool | None = None
    # Of the channels that it holds, how many bear each tag; the waiting and the ambiguous ones; and the others.
    tally: Counter[str] = field(default_factory=Counter)
    waiting: dict[Channel, None] = field(default_factory=dict)
    ambiguous: dict[Channel, None] = field(default_factory=dict)
    conflicts: dict[Channel, None] = field(default_factory=dict)

    @property
    def tries_edit(self) -> bool:
        """A holder that is down may then still be recording, by the source before."""
        return self.probation is not None and self.probation.trying


@dataclass(eq=False, slots=True)
class Hold:
    channel: Channel
    worker: Worker
    # The recipe that the worker has, or has been told to have. Empty until it is told.
    recipe: str = ""
    throttled: bool = False
    # As last reported. It goes back to CONNECTING with each order, so that old news confirms nothing.
    state: int = CONNECTING
    reason: str = ""
    # As last reported. A worker of an earlier release reports neither.
    origin: str = ""
    remarks: tuple[tuple[str, str], ...] = ()
    # The origin that this leader has told it to keep to.
    told: str = ""
    # Part of the plan. A hold that is not stays until the plan is confirmed.
    wanted: bool = False
    # Told to stop. It is forgotten when the worker reports it gone.
    stopping: bool = False

    @property
    def connected(self) -> bool:
        return self.state in _RECORDING

    @property
    def must_be_told(self) -> bool:
        """It is at another origin than the channel's, or was told one that it might go back to."""
        origin = self.channel.origin
        return bool(origin) and origin != (self.told or self.origin or origin)

    @property
    def records(self) -> bool:
        return self.state in _RECORDING and self.worker.present


@dataclass(eq=False, slots=True)
class Channel:
    name: str
    # Oldest first. The first holds the channel.
    claims: tuple[Claim, ...] = ()
    # At most one on each worker.
    holds: tuple[Hold, ...] = ()
    stage: Stage = Stage.VALIDATING
    reason: str = ""
    quarantined: bool = False
    # What its name leads to, and the digest of the source by which it does.
    origin: str = ""
    source: str = ""
    remarks: tuple[Remark, ...] = ()
    updates: float = 0.0
    bytes: float = 0.0
    # Its share of a worker's load. See `weigh`.
    weight: int = 1
    # When each thing that is being waited for began. None while there is nothing.
    waits: dict[str, float] | None = None
    # When it is next looked at, if nothing happens before.
    alarm: float | None = None
    # How it is counted at present, and in which Subscription.
    tags: tuple[str, ...] = ()
    counted_in: Claim | None = None

    @property
    def ambiguity(self) -> str:
        return next((remark.text for remark in self.remarks if remark.topic == Topic.AMBIGUOUS), "")

    def forget(self, hold: Hold) -> None:
        place = self.holds.index(hold)
        self.holds = self.holds[:place] + self.holds[place + 1 :]

    def advance(self, signal: Signal) -> None:
        self.stage = LIFE.get((self.stage, signal), self.stage)


def weigh(updates: float, size: float) -> int:
    """Holding a channel at all costs about as much as 16 updates or 64 KiB a second.

    Whole steps keep the noise in measured rates from looking like imbalance.
    """
    return 1 + int(updates // 16 + size // 65_536)


@dataclass(eq=False, slots=True)
class Worker:
    session: str
    name: str
    pool: Pool
    heard: float
    # Empty for a worker that is only expected.
    hello: Hello = field(default_factory=Hello)
    link: Link = field(default_factory=lambda: Link(0))
    # Copied out of `hello`, since a protobuf field is slow to read.
    node: str = ""
    capacity: int = 0
    validates: bool = False
    protocols: frozenset[str] = frozenset()
    # Its inventory is complete and its stream is not broken.
    present: bool = False
    draining: bool = False
    # The trace that follows its drain. The core only passes it on, in the orders to its successors.
    traceparent: str = ""
    broke_at: float | None = None
    # While its inventory comes in: the holds that it has not yet confirmed.
    unconfirmed: set[str] | None = None
    statistics: Statistics = field(default_factory=Statistics)
    holds: dict[str, Hold] = field(default_factory=dict)
    digest: int = 0
    # Of the wanted holds: how many, their weight, and those that weigh more than 1.
    wanted: int = 0
    load: int = 0
    heavy: dict[Hold, None] = field(default_factory=dict)

    @property
    def state(self) -> str:
        if self.broke_at is not None:
            return "Lost"
        return "Draining" if self.draining else "Ready" if self.present else "Joining"

    @property
    def linked(self) -> bool:
        """It is present, or listing what it holds. Any other must register again before it is believed."""
        return self.present or self.unconfirmed is not None

    def introduce(self, hello: Hello, link: int) -> None:
        """Start a link. What was known of its holds is doubted until it has listed them."""
        self.hello, self.link = hello, Link(link)
        self.node, self.capacity, self.validates = hello.node, hello.capacity, hello.role == "Validate"
        self.protocols = frozenset(protocol.name for protocol in hello.protocols if not protocol.unavailable)
        self.present, self.broke_at, self.unconfirmed = False, None, set(self.holds)

    def can_take(self, protocol: str) -> bool:
        return self.wanted < self.capacity and protocol in self.protocols

    def attach(self, channel: Channel) -> Hold:
        """The hold on this channel, made if there is none. The worker is told nothing yet."""
        if (hold := self.holds.get(channel.name)) is None:
            hold = self.holds[channel.name] = Hold(channel, self)
            channel.holds += (hold,)
        return hold

    def detach(self, hold: Hold) -> None:
        self.want(hold, False)
        self.set_recipe(hold, "")
        del self.holds[hold.channel.name]
        hold.channel.forget(hold)

    def want(self, hold: Hold, wanted: bool) -> None:
        if hold.wanted == wanted:
            return
        hold.wanted = wanted
        sign = 1 if wanted else -1
        self.wanted += sign
        self.load += sign * hold.channel.weight
        if hold.channel.weight > 1:
            if wanted:
                self.heavy[hold] = None
            else:
                del self.heavy[hold]

    def set_recipe(self, hold: Hold, recipe: str) -> None:
        if hold.recipe == recipe:
            return
        if hold.recipe:
            self.digest ^= fingerprint(hold.channel.name, hold.recipe)
        if recipe:
            self.digest ^= fingerprint(hold.channel.name, recipe)
        hold.recipe = recipe

    def start(self, hold: Hold, claim: Claim, throttled: bool) -> None:
        self.set_recipe(hold, claim.recipe)
        hold.throttled, hold.stopping, hold.state, hold.reason = throttled, False, CONNECTING, ""
        hold.told = hold.channel.origin if hold.channel.source == claim.source else ""
        trace = claim.traceparent
        for other in hold.channel.holds:
            trace = other.worker.traceparent or trace
        self.link.queued[hold.channel.name] = (claim.recipe, claim.recipe_json, throttled, trace, hold.told)

    def stop(self, hold: Hold, reason: Reason) -> None:
        if not hold.recipe:
            self.detach(hold)
        elif not hold.stopping:
            self.want(hold, False)
            hold.stopping, hold.state = True, LEAVING
            self.link.queued[hold.channel.name] = reason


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
