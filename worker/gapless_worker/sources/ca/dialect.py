"""Searches as Channel Access spells them."""

import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from gapless_worker.sources.ca import protocol
from gapless_worker.sources.ca.connection import Connection
from gapless_worker.sources.ca.framing import Frame, datagram_messages
from gapless_worker.sources.ca.protocol import Command, Message, ProtocolError
from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.dialect import Reply
from gapless_worker.sources.epics.sought import Sought

# Beacons are numbered from minor version 10 on. These first few are sent within a second or so of a server's start.
_NUMBERED_BEACONS = 10
_FIRST_BEACONS = 6
_MOST_UNSENT_BYTES = 2**20
_SENDER = (0, 0xFFFFFFFF)
_VERSION = protocol.version()


class CaDialect:
    def __init__(self, port: int, repeater_port: int) -> None:
        self.shared_port: int | None = port
        self._repeater = Address("127.0.0.1", repeater_port)

    def requests(self, channels: Sequence[Sought]) -> bytes:
        return b"".join([protocol.search(protocol.padded(channel.name), channel.search) for channel in channels])

    def datagram(self, requests: bytes, to: Address, reply_port: int) -> bytes:
        return _VERSION + requests

    def replies(self, datagram: bytes) -> Iterator[Reply | None]:
        with suppress(ProtocolError):
            for message in datagram_messages(datagram):
                if message.command == Command.SEARCH:
                    yield _reply(message)
                elif message.command == Command.BEACON and _is_among_the_first(message):
                    yield None

    def registrations(self) -> Iterable[tuple[bytes, Address]]:
        return [(protocol.register_with_repeater(), self._repeater)]

    def name_server(self, address: Address, wake: Callable[[], None]) -> "_NameServer":
        return _NameServer(Connection(address, wake))


class _NameServer:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.has_answered = False

    def ask(self, requests: bytes) -> None:
        if len(self._connection.outgoing) < _MOST_UNSENT_BYTES:
            self._connection.outgoing += requests

    def exchange(self, on_reply: Callable[[Reply], None]) -> None:
        def handle(frame: Frame) -> None:
            self.has_answered = True
            if isinstance(frame, Message) and frame.command == Command.SEARCH:
                on_reply(_reply(frame))

        self._connection.exchange(handle)

    def close(self) -> None:
        self._connection.close()


def _reply(message: Message) -> Reply:
    host = "" if message.first in _SENDER else socket.inet_ntoa(message.first.to_bytes(4))
    return Reply(message.second, host, message.data_type)


def _is_among_the_first(beacon: Message) -> bool:
    return beacon.data_type >= _NUMBERED_BEACONS and beacon.first < _FIRST_BEACONS
