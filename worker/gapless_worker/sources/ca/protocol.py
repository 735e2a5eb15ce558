"""The messages of Channel Access 4.13 that a client which never writes sends and understands."""

import struct
from enum import IntEnum
from typing import NamedTuple

MINOR_VERSION = 13
# From this minor version on, a count of zero asks for as many elements as an array has at the time.
DYNAMIC_ARRAYS = 13
# The status of an update that carries a value, and of one that access security has emptied.
NORMAL = 1
NO_READ_ACCESS = 368
# The status of an error that says that a value does not fit the server's buffers.
TOO_LARGE = 72
READ_RIGHT = 1
PROPERTY = 8
_DO_NOT_REPLY = 5

HEADER = struct.Struct(">HHHHII")
# Follows a header whose size is 0xFFFF: the real size and count.
EXTENSION = struct.Struct(">II")
_SUBSCRIPTION = struct.Struct(">HHHHII12xH2x")


class Command(IntEnum):
    VERSION = 0
    EVENT_ADD = 1
    SEARCH = 6
    ERROR = 11
    CLEAR_CHANNEL = 12
    BEACON = 13
    READ_NOTIFY = 15
    CREATE_CHANNEL = 18
    CLIENT_NAME = 20
    HOST_NAME = 21
    ACCESS_RIGHTS = 22
    ECHO = 23
    REPEATER_REGISTER = 24
    CREATE_FAILED = 26
    SERVER_DISCONNECT = 27


LAST_COMMAND = int(max(Command))


class ProtocolError(Exception):
    """What the server sent cannot be Channel Access. Nothing after it on that connection can be trusted."""


class Message(NamedTuple):
    command: int
    data_type: int
    elements: int
    # What the two parameters mean depends on the command.
    first: int
    second: int
    payload: memoryview


def padded(text: bytes) -> bytes:
    """Text as a payload: ended by a zero, and a multiple of 8 bytes long."""
    return text + bytes(8 - len(text) % 8)


def version() -> bytes:
    return HEADER.pack(Command.VERSION, 0, 0, MINOR_VERSION, 0, 0)


def greeting(user: str, host: str) -> bytes:
    """The start of a connection. Access security goes by these two names."""
    names = {Command.CLIENT_NAME: user, Command.HOST_NAME: host}
    payloads = {command: padded(name.encode(errors="replace")[:255]) for command, name in names.items()}
    return version() + b"".join(HEADER.pack(c, len(text), 0, 0, 0, 0) + text for c, text in payloads.items())


def search(padded_name: bytes, number: int) -> bytes:
    return HEADER.pack(Command.SEARCH, len(padded_name), _DO_NOT_REPLY, MINOR_VERSION, number, number) + padded_name


def create_channel(padded_name: bytes, client_id: int) -> bytes:
    return HEADER.pack(Command.CREATE_CHANNEL, len(padded_name), 0, 0, client_id, MINOR_VERSION) + padded_name


def subscribe(server_id: int, subscription: int, data_type: int, elements: int, mask: int) -> bytes:
    if elements < 0xFFFF:
        return _SUBSCRIPTION.pack(Command.EVENT_ADD, 16, data_type, elements, server_id, subscription, mask)
    header = HEADER.pack(Command.EVENT_ADD, 0xFFFF, data_type, 0, server_id, subscription)
    return header + EXTENSION.pack(16, elements) + struct.pack(">12xH2x", mask)


def read(server_id: int, number: int, data_type: int, elements: int) -> bytes:
    if elements < 0xFFFF:
        return HEADER.pack(Command.READ_NOTIFY, 0, data_type, elements, server_id, number)
    return HEADER.pack(Command.READ_NOTIFY, 0xFFFF, data_type, 0, server_id, number) + EXTENSION.pack(0, elements)


def clear_channel(server_id: int, client_id: int) -> bytes:
    """Also ends the channel's subscriptions."""
    return HEADER.pack(Command.CLEAR_CHANNEL, 0, 0, 0, server_id, client_id)


def echo() -> bytes:
    return HEADER.pack(Command.ECHO, 0, 0, 0, 0, 0)


def register_with_repeater() -> bytes:
    return HEADER.pack(Command.REPEATER_REGISTER, 0, 0, 0, 0, 0x7F000001)
