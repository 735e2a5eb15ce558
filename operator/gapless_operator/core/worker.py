"""A worker as the Master knows it: what it holds, and the commands that it is owed."""

from __future__ import annotations

from dataclasses import dataclass, field
from random import Random
from typing import TYPE_CHECKING, Final, Literal

from gapless_common.batch import Cause
from gapless_common.control.holds import MESSAGE_CHARACTERS, fingerprint
from gapless_operator.core.model.graph import Channel, Claim, Hold
from gapless_operator.core.model.timing import Timing
from gapless_protos.control_pb2 import CONNECTING, LEAVING, Command, Hello, Start, Statistics, Stop

if TYPE_CHECKING:
    from gapless_operator.core.pool import Pool

# A stop for a move, which the worker refuses if the channel has connected meanwhile.
IF_DOWN: Final = "if down"
Reason = Cause | Literal["if down"]
# Recipe, its JSON, whether to throttle, the trace context and the origin; or the reason for a stop.
Order = tuple[str, str, bool, str, str] | Reason


@dataclass(eq=False, slots=True)
class Link:
    """One registration. At most one command is in flight, and the orders behind it are at most one a channel."""

    number: int
    reports: int = 0
    commands: int = 0
    queued: dict[str, Order] = field(default_factory=dict)
    in_flight: Command | None = None
    in_flight_names: set[str] = field(default_factory=set)
    resend_at: float = 0.0
    attempts: int = 0

    def acknowledge(self, applied: int) -> None:
        if self.in_flight and applied >= self.in_flight.number:
            self.in_flight = None
            self.in_flight_names = set()

    def awaits(self, name: str) -> bool:
        """Whether what the worker says of this channel predates an order."""
        return name in self.queued or name in self.in_flight_names

    def due(self, now: float, timing: Timing, random: Random) -> Command | None:
        if self.in_flight is None and self.queued:
            self.in_flight = self._next_command()
            self.attempts = 0
        elif self.in_flight is None or now < self.resend_at:
            return None
        wait = min(timing.resend * 2 ** min(self.attempts, 10), timing.longest_resend)
        self.resend_at = now + wait * random.uniform(0.75, 1.25)
        self.attempts += 1
        return self.in_flight

    def _next_command(self) -> Command:
        groups: dict[Order, list[str]] = {}
        size = 0
        for name, order in self.queued.items():
            if order not in groups:
                groups[order] = []
                size += 96 + (len(order[1]) + len(order[4]) if isinstance(order, tuple) else 0)
            groups[order].append(name)
            if (size := size + len(name) + 4) > MESSAGE_CHARACTERS:
                break
        self.commands += 1
        command = Command(number=self.commands)
        for order, names in groups.items():
            self.in_flight_names.update(names)
            for name in names:
                del self.queued[name]
            if isinstance(order, tuple):
                recipe, text, throttled, trace, origin = order
                start = Start(channels=names, recipe=recipe, recipe_json=text, throttled=throttled, traceparent=trace)
                start.origin = origin
                command.starts.append(start)
            elif order == IF_DOWN:
                command.stops.append(Stop(channels=names, cause=Cause.MOVED, if_down=True))
            else:
                command.stops.append(Stop(channels=names, cause=order))
        return command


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
