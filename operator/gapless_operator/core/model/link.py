"""The commands that a worker is owed."""

from dataclasses import dataclass, field
from random import Random
from typing import Final, Literal

from gapless_common.batch import Cause
from gapless_common.control.holds import MESSAGE_CHARACTERS
from gapless_operator.core.model.timing import Timing
from gapless_protos.control_pb2 import Command, Start, Stop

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

    @property
    def is_idle(self) -> bool:
        return not self.queued and self.in_flight is None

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
