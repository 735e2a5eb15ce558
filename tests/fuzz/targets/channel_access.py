"""Whatever a Channel Access server sends, and however it is split, costs at most its connection."""

import struct
from contextlib import suppress

from gapless_worker.sources.ca.framing import datagram_messages
from gapless_worker.sources.ca.protocol import ProtocolError
from tests.support.epics.ca_wire import ARRAY, METADATA, Wire, created, message, update


def fuzz(data: bytes) -> None:
    with suppress(ProtocolError):
        list(datagram_messages(data[1:]))
    wire = Wire(4)
    step = data[0] + 1 if data and data[0] < 200 else len(data) + 1
    with suppress(ProtocolError):
        for start in range(1, len(data), step):
            wire.feed(data[start : start + step], flush=start % 3 == 0)
    wire.circuit.end("the input has ended")
    wire.inbox.flush()
    assert wire.recorder.faults == []
    assert not any(channel.connected for channel in wire.recorder.channels.values())


def seeds() -> list[bytes]:
    opening = message(0, count=13) + created(0) + created(1, 0) + created(2, 3) + created(3, 1, 100)
    streams = [
        update(0, 6, [1.5]) + update(1, 0, [b"text"]) + update(2, 6, [3]) + update(ARRAY | 3, 1, range(7)),
        message(1, 34, 1, 1, METADATA, struct.pack(">4xh2x8s9d", 3, b"mm", *range(9))),
        message(1, 31, 1, 1, METADATA | 2, struct.pack(">4xh26s26s366x", 2, b"off", b"on")),
        update(0, 6, [1]) + message(22, first=0, second=0) + update(0, 6, [0], status=368) + message(22, second=1),
        message(11, first=0, second=72, payload=message(1, 20, 1, 1000, 0) + b"too large\0") + message(12, second=0),
        update(ARRAY | 3, 0, [b"a", b"\xb5"]) + message(27, first=3) + message(26, first=2) + message(23),
        struct.pack(">HHHHIIII", 1, 0xFFFF, 18, 0, 1, ARRAY | 3, 24, 9) + bytes(24),
    ]
    return [bytes([step]) + opening + stream for stream in streams for step in (6, 255)]
