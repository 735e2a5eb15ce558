"""What is kept for each channel in order to find its server, and to keep to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from gapless_worker.source import Sink
from gapless_worker.sources.epics.addresses import Address


class Server(NamedTuple):
    # Its host, as configured, and the port at which it is searched. Unlike its TCP port, these outlast a restart.
    name: str
    address: Address
    # Where a datagram reaches it, if one has.
    searched_at: Address | None = None
    # pvAccess gives a server one number on all of its addresses.
    guid: bytes = b""

    @property
    def full_name(self) -> str:
        """Tells apart servers that share a host and a search port."""
        return f"{self.name} at {self.address}"

    def is_same(self, other: "Server") -> bool:
        return self.address == other.address or (bool(self.guid) and self.guid == other.guid)

    def __str__(self) -> str:
        return self.name if self.name == str(self.address) else self.full_name


@dataclass(slots=True, eq=False)
class Sought:
    handle: int
    name: bytes
    # What the sink was last told, so that it is not told the same at every attempt.
    reason: str = ""

    # The number that a reply must have. Each search for the channel takes a new one.
    search: int = 0
    missing_since: float = 0.0
    # It was found only after the search had slowed down, so its server may have just come back.
    overdue: bool = False
    # Its last server was there and would not serve it, so finding that server again is no news.
    refused: bool = False

    # The server that was last chosen, and what the sink was told of it.
    server: Server | None = None
    origin: str = ""
    remark: str = ""
    # The origin of the channel's other holders, until the channel has gone there or given up on it.
    wanted: str = ""
    # Who has answered this search, and how many later askings each has missed.
    answers: dict[Server, int] = field(default_factory=dict)
    # The other servers that answered while it had one.
    rivals: tuple[Server, ...] = ()
    # While only other servers than its own answer: when it will take one of them.
    patient_until: float | None = None


def report_disconnected(sink: Sink, channels: Iterable[Sought], reason: str, since_ns: int | None = None) -> None:
    if news := [channel for channel in channels if channel.reason != reason]:
        for channel in news:
            channel.reason = reason
        sink.disconnected([channel.handle for channel in news], reason, since_ns)
