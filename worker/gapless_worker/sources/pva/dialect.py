"""Searches as pvAccess spells them. p4p says neither which server it has found nor whether there was another."""

import asyncio
import errno
import functools
import ipaddress
import os
import socket
import struct
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from enum import IntEnum

from gapless_worker.sources.epics.addresses import Address, broadcast_hosts
from gapless_worker.sources.epics.dialect import ConnectionLostError, Reply
from gapless_worker.sources.epics.sought import Sought

ECHO_AFTER = 2.0
ECHO_TIMEOUT = 8.0

_MAGIC, _VERSION, _HEADER_SIZE = 0xCA, 2, 8
_CONTROL, _BIG_ENDIAN, _UNICAST = 0x01, 0x80, 0x80
_LONG_SIZE = 254
_MOST_BYTES = 2**20
# The server's number, that of the search, the server's address and port, its protocol, and whether it has the names.
_RESPONSE = "12sI16sH4s?H"
# Buffer size, type cache size, priority, and a way to log in that needs no data.
_VALIDATION = struct.pack(">IHH", 2**16, 2**15 - 1, 0) + b"\x09anonymous\xff"


class _Command(IntEnum):
    VALIDATION = 1
    ECHO = 2
    SEARCH = 3
    SEARCH_RESPONSE = 4
    VALIDATED = 9


class PvaDialect:
    # A server passes a search that was sent to its host alone on to the others there.
    shared_port: int | None = None

    def requests(self, channels: Sequence[Sought]) -> bytes:
        names = [channel.search.to_bytes(4) + _sized(channel.name) for channel in channels]
        return len(names).to_bytes(2) + b"".join(names)

    def datagram(self, requests: bytes, to: Address, reply_port: int) -> bytes:
        """The search is numbered with the port that it goes to, since its reply may come from any other."""
        return _search(requests, to.port, _UNICAST if _is_unicast(to.host) else 0, reply_port)

    def replies(self, datagram: bytes) -> Iterator[Reply]:
        with suppress(ValueError):
            for command, order, body in _messages(bytearray(datagram)):
                if command == _Command.SEARCH_RESPONSE:
                    yield from _replies(order, body)

    def registrations(self) -> Iterable[tuple[bytes, Address]]:
        return ()

    def name_server(self, address: Address, wake: Callable[[], None]) -> "_NameServer":
        return _NameServer(address, wake)


class _NameServer:
    def __init__(self, address: Address, wake: Callable[[], None]) -> None:
        self._address = address
        self.has_answered = False
        self._incoming, self._outgoing = bytearray(), bytearray()
        # Searches wait here until the server has accepted the connection.
        self._searches = bytearray()
        self._heard = time.monotonic()
        self._asked: float | None = None
        self._socket = socket.socket()
        self._socket.setblocking(False)
        if (code := self._socket.connect_ex(address)) not in (0, errno.EINPROGRESS):
            self._socket.close()
            raise OSError(code, os.strerror(code))
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), wake)

    def ask(self, requests: bytes) -> None:
        if len(self._searches) + len(self._outgoing) < _MOST_BYTES:
            self._searches += _search(requests, 0, _UNICAST, 0)

    def exchange(self, on_reply: Callable[[Reply], None]) -> None:
        try:
            with suppress(BlockingIOError):
                self._receive(on_reply)
            self._watch_silence()
            if self.has_answered:
                self._outgoing += self._searches
                self._searches.clear()
            if self._outgoing:
                with suppress(BlockingIOError):
                    del self._outgoing[: self._socket.send(self._outgoing)]
        except (OSError, ValueError) as error:
            what = "lost the connection to" if self.has_answered else "cannot connect to"
            why = getattr(error, "strerror", None) or error
            raise ConnectionLostError(f"{what} {self._address}: {why}", time.time_ns()) from error

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _receive(self, on_reply: Callable[[Reply], None]) -> None:
        if not (data := self._socket.recv(2**16)):
            raise ValueError("the server closed it")
        self._heard, self._asked = time.monotonic(), None
        self._incoming += data
        for command, order, body in _messages(self._incoming):
            if command == _Command.VALIDATION:
                self._outgoing += _message(_Command.VALIDATION, _VALIDATION)
            elif command == _Command.VALIDATED:
                self.has_answered = True
            elif command == _Command.SEARCH_RESPONSE:
                for reply in _replies(order, body):
                    on_reply(reply)

    def _watch_silence(self) -> None:
        now = time.monotonic()
        if self._asked is None and now - self._heard > ECHO_AFTER:
            self._searches += _message(_Command.ECHO, b"")
            self._asked = now
        elif self._asked is not None and now - self._asked > ECHO_TIMEOUT:
            raise ValueError("it does not answer")


def _message(command: int, body: bytes) -> bytes:
    return struct.pack(">BBBBI", _MAGIC, _VERSION, _BIG_ENDIAN, command, len(body)) + body


def _search(requests: bytes, number: int, flags: int, reply_port: int) -> bytes:
    """The address for the reply is ::ffff:0.0.0.0, which stands for the sender's."""
    head = struct.pack(">IB3x10xH4xH", number, flags, 0xFFFF, reply_port)
    return _message(_Command.SEARCH, head + b"\x01\x03tcp" + requests)


def _sized(text: bytes) -> bytes:
    return (bytes([len(text)]) if len(text) < _LONG_SIZE else struct.pack(">BI", _LONG_SIZE, len(text))) + text


def _messages(data: bytearray) -> Iterator[tuple[int, str, bytes]]:
    """Takes the whole messages out of `data`: each one's command, byte order and body. Raises ValueError."""
    while len(data) >= _HEADER_SIZE:
        order = ">" if data[2] & _BIG_ENDIAN else "<"
        magic, _, flags, command, size = struct.unpack_from(order + "BBBBI", data)
        end = _HEADER_SIZE + (0 if flags & _CONTROL else size)
        if magic != _MAGIC or end > _MOST_BYTES:
            raise ValueError("it does not speak pvAccess")
        if len(data) < end:
            return
        body = bytes(data[_HEADER_SIZE:end])
        del data[:end]
        if not flags & _CONTROL:
            yield command, order, body


def _replies(order: str, body: bytes) -> list[Reply]:
    try:
        guid, number, address, port, protocol, found, count = struct.unpack_from(order + _RESPONSE, body)
        searches = struct.unpack_from(f"{order}{count}I", body, struct.calcsize(order + _RESPONSE))
    except struct.error:
        return []
    if not found or protocol != b"\x03tcp" or any(address[:10]):
        return []
    host = socket.inet_ntoa(address[12:]) if any(address[12:]) else ""
    return [Reply(search, host, port, number & 0xFFFF, guid) for search in searches]


@functools.lru_cache(4096)
def _is_unicast(host: str) -> bool:
    return not (ipaddress.IPv4Address(host).is_multicast or host.endswith(".255") or host in _broadcasts())


@functools.cache
def _broadcasts() -> set[str]:
    return set(broadcast_hosts()) - {"127.0.0.1"}
