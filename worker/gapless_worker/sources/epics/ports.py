"""The UDP sockets from which searches are sent."""

import asyncio
import itertools
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from gapless_worker.sources.epics.addresses import Address

# For this long after a server is found on a shared port, each round of scouts leaves from this many new sockets.
FAN_SECONDS, FAN = 20.0, 8
_PROBE_SECONDS = 2.0
_MOST_SOCKETS = 64
_MOST_PROBES = 128
_MOST_DATAGRAMS = 1000


class Ports:
    """Of the IOCs that share a host's search port, Linux gives a datagram to one, which it picks by the sender's port.

    So scouts leave from ever new sockets, the probes. One that has reached a server is kept as the way to it.
    """

    def __init__(self, count: int, readable: Callable[[socket.socket], None]) -> None:
        self._readable = readable
        self._loop = asyncio.get_running_loop()
        # Datagrams to a host that is off wait for it in their socket's buffer, so addresses do not share one.
        self.usual = [self._open() for _ in range(min(max(1, count), _MOST_SOCKETS))]
        # Each has the time at which it is closed, unless it is the way to a server.
        self._probes: dict[socket.socket, float] = {}
        # For each searched address, the TCP port of the server that each socket has reached there.
        self._ways: dict[Address, dict[socket.socket, int]] = {}
        self._fan_until: dict[Address, float] = {}

    def is_shared(self, address: Address) -> bool:
        """Only one of a host's servers gets the TCP port that has the number of the search port."""
        return address in self._fan_until

    def known(self, addresses: Iterable[Address]) -> Iterator[tuple[Address, socket.socket]]:
        for address, usual in zip(addresses, itertools.cycle(self.usual)):
            for sender in self._ways.get(address) or [usual]:
                yield address, sender

    def new(self, addresses: Iterable[Address], now: float) -> Iterator[tuple[Address, socket.socket]]:
        ways = {sender for senders in self._ways.values() for sender in senders}
        for probe in [probe for probe, until in self._probes.items() if until <= now and probe not in ways]:
            del self._probes[probe]
            self._close(probe)
        probes: list[socket.socket] = []
        for address, usual in zip(addresses, itertools.cycle(self.usual)):
            count = FAN if now < self._fan_until.get(address, 0) else 1
            with suppress(OSError):
                while len(probes) < count and len(self._probes) < _MOST_PROBES:
                    probes.append(self._open())
                    self._probes[probes[-1]] = now + _PROBE_SECONDS
            for sender in probes[:count] or [usual]:
                yield address, sender

    def reached(self, address: Address, sender: socket.socket, tcp_port: int, now: float) -> bool:
        """Whether this is a new way."""
        ways = self._ways.get(address, {})
        if ways.get(sender) == tcp_port:
            return False
        if tcp_port != address.port and tcp_port not in ways.values():
            self._fan_until[address] = now + FAN_SECONDS
        self._ways[address] = {other: port for other, port in ways.items() if port != tcp_port} | {sender: tcp_port}
        return True

    def close(self) -> None:
        for each in (*self.usual, *self._probes):
            self._close(each)

    def _open(self) -> socket.socket:
        opened = socket.socket(type=socket.SOCK_DGRAM)
        opened.setblocking(False)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
        # A pvAccess search names the port for its reply.
        opened.bind(("", 0))
        self._loop.add_reader(opened.fileno(), self._readable, opened)
        return opened

    def _close(self, opened: socket.socket) -> None:
        self._loop.remove_reader(opened.fileno())
        opened.close()


def received(source: socket.socket) -> Iterator[tuple[bytes, Address]]:
    for _ in range(_MOST_DATAGRAMS):
        try:
            datagram, sender = source.recvfrom(65536)
        except OSError:
            return
        yield datagram, Address(*sender)
