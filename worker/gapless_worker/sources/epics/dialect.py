"""What a search needs to know of its protocol."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.sought import Sought


class ConnectionLostError(Exception):
    def __init__(self, reason: str, since_ns: int) -> None:
        super().__init__(reason)
        # Until then, all that the server had to send has arrived.
        self.since_ns = since_ns


class Reply(NamedTuple):
    number: int
    # Empty for the host that sent the reply.
    host: str
    port: int
    # The port to which the search was sent, if the reply says. Otherwise it comes from that port.
    search_port: int = 0
    guid: bytes = b""


class NameServer(Protocol):
    """A TCP connection over which names are searched for."""

    @property
    def has_answered(self) -> bool: ...

    def ask(self, requests: bytes) -> None: ...

    def exchange(self, on_reply: Callable[[Reply], None]) -> None:
        """Raises ConnectionLostError."""

    def close(self) -> None: ...


class Dialect(Protocol):
    # The port of an address that has none, if a host's servers do not pass searches on to each other.
    shared_port: int | None

    def requests(self, channels: Sequence[Sought]) -> bytes:
        """The part of a search that is the same wherever it is sent."""

    def datagram(self, requests: bytes, to: Address, reply_port: int) -> bytes: ...

    def replies(self, datagram: bytes) -> Iterable[Reply | None]:
        """None stands for the beacon of a server that has just started. What is malformed is left out."""

    def registrations(self) -> Iterable[tuple[bytes, Address]]:
        """What to send now and then in order to get beacons."""

    def name_server(self, address: Address, wake: Callable[[], None]) -> NameServer:
        """May raise OSError."""
