"""A Channel Access circuit with no socket, and the bytes that a server would send it."""

import struct

from gapless_worker.sources.ca.channel import Channel
from gapless_worker.sources.ca.circuit import Circuit, Lane, Route
from gapless_worker.sources.ca.framing import Framer, datagram_messages
from gapless_worker.sources.ca.inbox import Inbox
from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.records import Target
from gapless_worker.sources.recorder import Recorder

# For each native type, from db_access.h: the padding before the value in its TIME structure, and an element's format.
TIME_STRUCTURES = {0: (0, "40s"), 1: (2, "h"), 2: (0, "f"), 3: (2, "H"), 4: (3, "B"), 5: (0, "i"), 6: (4, "d")}
ARRAY, METADATA = 1 << 24, 2 << 24


def message(command, data_type=0, count=0, first=0, second=0, payload=b""):
    payload += bytes(-len(payload) % 8)
    if len(payload) < 0xFFFF and count < 0xFFFF:
        return struct.pack(">HHHHII", command, len(payload), data_type, count, first, second) + payload
    return struct.pack(">HHHHIIII", command, 0xFFFF, data_type, 0, first, second, len(payload), count) + payload


def update(subscription, native, elements, stamp=(0, 0, 1000, 0), status=1):
    """`stamp` is the alarm's status and severity, then seconds and nanoseconds."""
    padding, code = TIME_STRUCTURES[native]
    payload = struct.pack(f">HHII{padding}x" + code * len(elements), *stamp, *elements)
    return message(1, 14 + native, len(elements), status, subscription, payload)


def created(slot, native=6, capacity=1):
    return message(18, native, capacity, slot, 1000 + slot)


class Wire:
    """It is also the circuit's router, and notes what it is handed."""

    gateway_notice_ns = 42 * 10**9

    def __init__(self, count, *, beside=None):
        self.recorder = beside.recorder if beside else Recorder()
        self.inbox = beside.inbox if beside else Inbox(self.recorder)
        self.searched, self.moved, self._sent, self._framer = [], [], bytearray(), Framer()
        route = Route(Address("127.0.0.1", 1), Lane.SMALL)
        self.circuit = Circuit(2 if beside else 1, route, self._sent.extend, self.inbox, self.recorder, self)
        self.channels = [self.add() for _ in range(count)]

    def __getitem__(self, index):
        return self.recorder.channels[self.channels[index].handle]

    def add(self, name="PV"):
        (handle,) = self.recorder.open([f"PV{len(self.recorder.channels)}"])
        channel = Channel(handle, name.encode(), target=Target.of(name, []))
        self.circuit.attach(channel)
        return channel

    def feed(self, *parts, flush=True):
        for frame in self._framer.feed(memoryview(b"".join(parts))):
            self.circuit.handle(frame)
        if flush:
            self.inbox.flush()

    def requests(self):
        """What the client has sent since the last call."""
        sent = bytes(self._sent)
        self._sent.clear()
        return list(datagram_messages(sent))

    def attach(self, channel, route):
        self.moved.append((channel, route.lane))

    def search_again(self, channel, *, eager):
        self.searched.append(channel)

    def server_is_back(self):
        pass
