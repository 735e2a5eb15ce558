"""Cuts a stream of bytes into messages, and passes runs of scalar updates on whole."""

import re
from collections.abc import Generator, Iterator

import numpy as np

from gapless_common.batch import MAX_VALUE_BYTES
from gapless_worker.sources.ca.payloads import TIME, Native
from gapless_worker.sources.ca.protocol import EXTENSION, HEADER, LAST_COMMAND, NORMAL, Command, Message, ProtocolError

# Leaves room for what a stored array has besides its elements.
MAX_PAYLOAD = MAX_VALUE_BYTES - 16
# Only updates and reads carry values. The longest of the other messages is an error with its text.
_MAX_OTHER_PAYLOAD = 16 * 1024
_UPDATE = int(Command.EVENT_ADD)
_WITH_VALUES = (_UPDATE, int(Command.READ_NOTIFY))

NUMBER_UPDATE = HEADER.pack(Command.EVENT_ADD, 24, TIME + Native.DOUBLE, 1, NORMAL, 0)
STRING_UPDATE = HEADER.pack(Command.EVENT_ADD, 56, TIME + Native.STRING, 1, NORMAL, 0)
NUMBER_UPDATE_SIZE = 40
STRING_UPDATE_SIZE = 72

# The first 13 bytes are fixed: they reach the top byte of the subscription's number, which is zero for a scalar.
# The regular expression engine walks a run some thirty times faster than a loop in Python would.
_SCALARS = re.compile(
    b"(?:%b.{27}+|%b.{59}+)+" % (re.escape(NUMBER_UPDATE[:13]), re.escape(STRING_UPDATE[:13])), re.DOTALL
)
# The same 13 bytes of a number's update, as a word and the upper five bytes of the next. numpy is faster still.
_NUMBER_HEAD = np.dtype({"names": ["kind", "status"], "formats": [">u8", ">u8"], "itemsize": NUMBER_UPDATE_SIZE})
_NUMBER_WORDS = np.frombuffer(NUMBER_UPDATE, ">u8")
# The engine keeps state for each repetition, so a long run is matched in pieces.
_LONGEST_RUN = 32 * 1024

# One message, or the bytes of one or more whole scalar updates. Either is valid only until the next is taken.
Frame = Message | memoryview


class Framer:
    """Only a message that straddles two reads is copied. Memory grows with what arrives, not with what is announced."""

    def __init__(self) -> None:
        self._partial = bytearray()
        # How long `_partial` must become before more can be said about it.
        self._needed = 0

    def feed(self, data: memoryview) -> Iterator[Frame]:
        while self._partial:
            missing = self._needed - len(self._partial)
            self._partial += data[:missing]
            data = data[missing:]
            if len(self._partial) < self._needed:
                return
            partial = memoryview(self._partial)
            consumed, self._needed = yield from _frames(partial)
            if consumed:
                self._partial = bytearray()
            else:
                partial.release()
        consumed, self._needed = yield from _frames(data)
        self._partial += data[consumed:]


def datagram_messages(datagram: bytes) -> Iterator[Message]:
    return (frame for frame in _frames(memoryview(datagram)) if isinstance(frame, Message))


def _leading_numbers(data: memoryview) -> int:
    """The bytes of the updates of numbers with which the data begins. As a rule that is all of a large read."""
    if len(data) < 2 * NUMBER_UPDATE_SIZE or data[:13] != NUMBER_UPDATE[:13]:
        return 0
    updates = np.frombuffer(data, _NUMBER_HEAD, len(data) // NUMBER_UPDATE_SIZE)
    other = (updates["kind"] != _NUMBER_WORDS[0]) | (updates["status"] >> 24 != _NUMBER_WORDS[1] >> 24)
    return NUMBER_UPDATE_SIZE * (int(other.argmax()) if other.any() else len(updates))


def _frames(data: memoryview) -> Generator[Frame, None, tuple[int, int]]:
    """Returns how many bytes were consumed, and the least length of the message that begins there."""
    start, length = _leading_numbers(data), len(data)
    if start:
        yield data[:start]
    while length - start >= HEADER.size:
        command, size, data_type, elements, first, second = HEADER.unpack_from(data, start)
        if command == _UPDATE and (run := _SCALARS.match(data, start, start + _LONGEST_RUN)):
            yield data[start : (start := run.end())]
            continue
        if command > LAST_COMMAND:
            raise ProtocolError(f"there is no command {command}")
        body = start + HEADER.size
        if size == 0xFFFF:
            if length < body + EXTENSION.size:
                return start, HEADER.size + EXTENSION.size
            size, elements = EXTENSION.unpack_from(data, body)
            body += EXTENSION.size
        if size > _MAX_OTHER_PAYLOAD and (command not in _WITH_VALUES or size > MAX_PAYLOAD):
            limit = MAX_PAYLOAD if command in _WITH_VALUES else _MAX_OTHER_PAYLOAD
            raise ProtocolError(f"a message of {size:,} bytes is over the limit of {limit:,}")
        if length < body + size:
            return start, body + size - start
        start = body + size
        yield Message(command, data_type, elements, first, second, data[body:start])
    return start, HEADER.size
