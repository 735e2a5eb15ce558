"""Gathers the updates of all circuits, so that a thousand small IOCs are decoded as cheaply as one large one."""

import struct
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from gapless_common.samples import Blob, Flag, Rows, Samples, ValueType
from gapless_common.values import decode_value, encode_array, python_values
from gapless_worker.source import Sink, Update
from gapless_worker.sources.ca import columns
from gapless_worker.sources.ca.framing import NUMBER_UPDATE, STRING_UPDATE_SIZE
from gapless_worker.sources.ca.payloads import STAMP_SIZE, elements_of
from gapless_worker.sources.ca.protocol import HEADER, Message
from gapless_worker.sources.epics.records import STALE_NS, Stamp, Target

_AS_NUMBER_UPDATE = struct.Struct(f">12sI{STAMP_SIZE}s4xd")
_NOBODY = 0


class Inbox:
    """A slot is a channel's number on a circuit. Circuits are numbered from 1."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        # By slot. The last is never given out: it stands for every number past the end.
        self._handles = np.zeros(1, np.uint64)
        self._types = np.zeros(1, np.uint8)
        # The only circuit whose updates count, so that no server can speak for another's channel.
        self._circuits = np.zeros(1, np.int64)
        # Whether the sink was told `connected`.
        self._live = np.zeros(1, np.bool_)
        self._stamps = np.zeros(1, np.uint8)
        # Those of the last updates.
        self._severities = np.zeros(1, np.uint8)
        # Until some channel is a field, or has no alarm mask, updates need no look at stamps or severities.
        self._has_fields = False
        # Every connection was read to its end after this, so whatever is here now has arrived since.
        self.emptied_ns = time.time_ns()
        self._free: deque[int] = deque()
        # Not free until the updates that may name them are flushed.
        self._released: list[int] = []

        self._data = bytearray()
        # Where in `_data` the updates of each circuit begin.
        self._turn_offsets: list[int] = []
        self._turn_circuits: list[int] = []
        # Values that came one by one, by the offset of the number update that keeps their place in `_data`.
        self._blobs: dict[int, tuple[ValueType, bytes]] = {}

    def reserve(self) -> int:
        if not self._free:
            size = len(self._handles)
            self._handles = np.pad(self._handles, (0, size))
            self._types = np.pad(self._types, (0, size))
            self._circuits = np.pad(self._circuits, (0, size))
            self._live = np.pad(self._live, (0, size))
            self._stamps = np.pad(self._stamps, (0, size))
            self._severities = np.pad(self._severities, (0, size))
            self._free.extend(range(size - 1, 2 * size - 1))
        return self._free.popleft()

    def admit(self, slot: int, circuit: int, handle: int, number_type: ValueType, target: Target) -> None:
        self._stamps[slot] = target.stamp
        self._has_fields = self._has_fields or not target.follows_alarms
        self._handles[slot], self._types[slot], self._circuits[slot] = handle, number_type, circuit

    def ignore(self, slot: int) -> None:
        self._circuits[slot], self._live[slot] = _NOBODY, False

    def release(self, slot: int) -> None:
        self.ignore(slot)
        self._released.append(slot)

    def is_live(self, slot: int) -> bool:
        self.flush()
        return bool(self._live[slot])

    def last_severity(self, slot: int) -> int:
        """For a channel that does not follow alarms."""
        self.flush()
        return int(self._severities[slot])

    def as_update(self, slot: int, read: Message, *, is_array: bool) -> Update:
        """The answer to a read, in the form in which the channel's updates are delivered."""
        number, blob = _value_of(read, is_array)
        data = _AS_NUMBER_UPDATE.pack(NUMBER_UPDATE, slot, bytes(read.payload[:STAMP_SIZE]), number)
        rows = columns.rows_of(np.frombuffer(data, columns.UPDATE), self._types[[slot]])
        self._flag_stale(rows, np.array([slot]))
        type_ = blob[0] if blob else ValueType(self._types[slot])
        value = decode_value(*blob) if blob else python_values(Samples(rows, []))[0]
        time_ns, severity, status, flags = (int(rows[name][0]) for name in ("time", "severity", "status", "flags"))
        return Update(
            np.float32(value) if type_ == ValueType.FLOAT32 else value, time_ns, severity, status, flags, type=type_
        )

    def interrupt(self, slot: int) -> bool:
        """The channel's next update, if any, connects it anew. Whether it was connected."""
        was_live = self.is_live(slot)
        self._live[slot] = False
        return was_live

    def add_scalars(self, circuit: int, updates: memoryview | bytes) -> None:
        if not self._turn_circuits or self._turn_circuits[-1] != circuit:
            self._turn_offsets.append(len(self._data))
            self._turn_circuits.append(circuit)
        self._data += updates

    def add_one(self, circuit: int, slot: int, update: Message, *, is_array: bool) -> None:
        number, blob = _value_of(update, is_array)
        if blob:
            self._blobs[len(self._data)] = blob
        stamp = bytes(update.payload[:STAMP_SIZE])
        self.add_scalars(circuit, _AS_NUMBER_UPDATE.pack(NUMBER_UPDATE, slot, stamp, number))

    def flush(self) -> None:
        if self._data:
            samples, slots = self._decode()
            if self._has_fields:
                self._flag_stale(samples.rows, slots)
                self._severities[slots] = samples.rows["severity"]
            if not (live := self._live[slots]).all():
                positions = np.flatnonzero(~live)
                fresh, firsts = np.unique(slots[positions], return_index=True)
                samples.rows["flags"][positions[firsts]] |= np.uint16(Flag.INITIAL)
                self._live[fresh] = True
                self._sink.connected(self._handles[fresh].tolist())
            if len(samples):
                self._sink.deliver(samples)
        if self._released:
            self._free.extend(self._released)
            self._released.clear()

    def _flag_stale(self, rows: Rows, slots: NDArray[np.intp]) -> None:
        stamps = self._stamps[slots]
        fields = np.flatnonzero(stamps)
        is_stale = (stamps[fields] == int(Stamp.NEVER)) | (rows["time"][fields] < self.emptied_ns - STALE_NS)
        rows["flags"][fields[is_stale]] |= np.uint16(Flag.RETIMED)

    def _decode(self) -> tuple[Samples, NDArray[np.intp]]:
        data, single_blobs = bytes(self._data), self._blobs
        turn_offsets, turn_circuits = self._turn_offsets, self._turn_circuits
        self._data, self._blobs, self._turn_offsets, self._turn_circuits = bytearray(), {}, [], []

        offsets = columns.update_offsets(data)
        updates = columns.updates_at(data, offsets)
        slots = np.minimum(updates["slot"].astype(np.intp), len(self._handles) - 1)
        rows = columns.rows_of(updates, self._types[slots])
        rows["channel"] = self._handles[slots]

        blobs: list[Blob] = [blob for _, blob in single_blobs.values()]
        if blobs:
            positions = np.searchsorted(offsets, list(single_blobs))
            rows["type"][positions] = [type_ for type_, _ in single_blobs.values()]
            rows["value"][positions] = np.arange(len(blobs))
        if len(strings := np.flatnonzero(updates["size"] == STRING_UPDATE_SIZE - HEADER.size)):
            rows["type"][strings] = ValueType.STRING
            rows["value"][strings] = np.arange(len(blobs), len(blobs) + len(strings))
            blobs += columns.strings_at(data, offsets[strings])

        senders = np.repeat(turn_circuits, np.diff(np.searchsorted(offsets, [*turn_offsets, len(data)])))
        wanted = self._circuits[slots] == senders
        samples = Samples(rows, blobs)
        return (samples, slots) if wanted.all() else (samples[wanted], slots[wanted])


def _value_of(update: Message, is_array: bool) -> tuple[float, tuple[ValueType, bytes] | None]:
    """A number, or else a blob with its type."""
    elements, type_ = elements_of(update)
    if is_array or len(elements) != 1:
        return 0.0, (ValueType.ARRAY, encode_array(elements, type_))
    return (0.0, (type_, elements[0].encode())) if type_ == ValueType.STRING else (elements.item(), None)
