"""A channel, the Subscriptions that claim it, and the workers' holds on it."""

from __future__ import annotations

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from gapless_common.remarks import Topic
from gapless_common.resources.subscription import Recipe
from gapless_operator.core.model.life import LIFE, Signal, Stage
from gapless_operator.core.model.status import Remark
from gapless_protos.control_pb2 import CONNECTING, EXCESS, FLOWING, WATCHING

if TYPE_CHECKING:
    from gapless_operator.core.pool import Pool
    from gapless_operator.core.worker import Worker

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
