"""Samples as columns: the one shape in which they travel from a source to a reader."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


class ValueType(IntEnum):
    """How to read a row's `value`. The numbers are stored: never change one."""

    # The 64 bits are an int64.
    BOOL = 1
    INT8 = 2
    INT16 = 3
    INT32 = 4
    INT64 = 5
    UINT8 = 6
    UINT16 = 7
    UINT32 = 8
    ENUM = 9
    # They are a uint64.
    UINT64 = 10
    # They are a float64, which holds any float32 exactly.
    FLOAT32 = 11
    FLOAT64 = 12
    # They are an index into `Samples.blobs`; gapless_common.values has the encodings.
    STRING = 16
    BYTES = 17
    ARRAY = 18
    STRUCTURE = 19


FIRST_BLOB_TYPE = int(ValueType.STRING)


class Flag(IntFlag):
    """What is odd about a sample. The numbers are stored: never change one."""

    # The current value, which a source repeats on connecting. Unless RETIMED, `other_time` is when it arrived.
    INITIAL = 1
    # The source's time could not be believed. `time` is the arrival, and `other_time` the source's.
    RETIMED = 2
    OUT_OF_ORDER = 4
    TYPE_CHANGED = 8
    # Chosen by a transform. Two holders may choose differently.
    FILTERED = 16
    # The last value before a rate-limited channel fell quiet, stored under the next period. `other_time` is its own.
    HELD = 32
    # The payload could not be parsed, and is kept as it came.
    UNPARSED = 64
    # The server has sent it before, perhaps to a holder that stored it. `other_time` may be the server's number for it.
    REDELIVERED = 128


NO_EVENT = -1

ROW = np.dtype(
    [
        # `channel_key` of the name. Inside a worker it is the source's handle instead.
        ("channel", "<u8"),
        # Nanoseconds since the Unix epoch.
        ("time", "<i8"),
        # Zero unless a flag gives it a meaning.
        ("other_time", "<i8"),
        # The pulse number, or NO_EVENT.
        ("event", "<i8"),
        ("value", "<u8"),
        # The protocol's own code.
        ("status", "<u4"),
        ("flags", "<u2"),
        # As in EPICS: 0 none, 1 minor, 2 major, 3 invalid.
        ("severity", "u1"),
        ("type", "u1"),
    ]
)

Rows = NDArray[Any]
Blob = bytes | memoryview


def channel_key(name: str) -> int:
    """A channel's number on the wire. Derived from the name, it needs no registry and outlives any database."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def new_rows(count: int) -> Rows:
    rows = np.zeros(count, ROW)
    rows["event"] = NO_EVENT
    return rows


@dataclass(slots=True)
class Samples:
    rows: Rows = field(default_factory=lambda: new_rows(0))
    # May hold more than the rows refer to; `packed` drops the rest.
    blobs: Sequence[Blob] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray[Any]) -> Self:
        """The samples that a slice, a mask or an array of positions selects."""
        if isinstance(which, slice):
            return type(self)(self.rows[which], self.blobs)
        # On structured rows these two are several times faster than indexing.
        rows = self.rows.compress(which) if which.dtype == np.bool_ else self.rows.take(which)
        return type(self)(rows, self.blobs)

    def has_blob(self) -> NDArray[np.bool_]:
        has_blob: NDArray[np.bool_] = self.rows["type"] >= FIRST_BLOB_TYPE
        return has_blob

    def sizes(self) -> NDArray[np.int64]:
        """The bytes of each value."""
        sizes = np.full(len(self), 8, np.int64)
        if self.blobs:
            has_blob = self.has_blob()
            sizes[has_blob] = np.fromiter(map(len, self.blobs), np.int64)[self.rows["value"][has_blob]]
        return sizes

    def packed(self) -> Self:
        """The same samples with one blob for each row that has one, in the rows' order."""
        if not self.blobs:
            return self
        has_blob = self.has_blob()
        blobs = [self.blobs[index] for index in self.rows["value"][has_blob].tolist()]
        rows = self.rows.copy()
        rows["value"][has_blob] = np.arange(len(blobs))
        return type(self)(rows, blobs)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        rows = np.frombuffer(bytearray().join(np.ascontiguousarray(part.rows).data for part in parts), ROW)
        blobs: list[Blob] = []
        start = 0
        for part in parts:
            if part.blobs:
                rows["value"][start : start + len(part)][part.has_blob()] += np.uint64(len(blobs))
                blobs.extend(part.blobs)
            start += len(part)
        return cls(rows, blobs)
