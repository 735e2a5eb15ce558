"""The DBR structures of Channel Access: values with their time, and units, limits and labels."""

import functools
import math
import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless_common.metadata import Metadata
from gapless_common.samples import ValueType
from gapless_worker.sources.ca.protocol import Message, ProtocolError


class Native(IntEnum):
    STRING = 0
    SHORT = 1
    FLOAT = 2
    ENUM = 3
    CHAR = 4
    LONG = 5
    DOUBLE = 6


# Added to a native type: the value with its alarm and time, or with its alarm and metadata.
TIME = 14
CONTROL = 28
# Status, severity, seconds and nanoseconds, with which every TIME structure begins.
STAMP_SIZE = 12
STRING_SIZE = 40


class Layout(NamedTuple):
    stored: ValueType
    wire: np.dtype[Any]
    # Where the elements begin in the TIME structure.
    offset: int

    def bytes_for(self, elements: int) -> int:
        return self.offset + elements * self.wire.itemsize


LAYOUTS: dict[int, Layout] = {
    Native.STRING: Layout(ValueType.STRING, np.dtype(f"S{STRING_SIZE}"), 12),
    Native.SHORT: Layout(ValueType.INT16, np.dtype(">i2"), 14),
    Native.FLOAT: Layout(ValueType.FLOAT32, np.dtype(">f4"), 12),
    Native.ENUM: Layout(ValueType.ENUM, np.dtype(">u2"), 14),
    Native.CHAR: Layout(ValueType.UINT8, np.dtype("u1"), 15),
    Native.LONG: Layout(ValueType.INT32, np.dtype(">i4"), 12),
    Native.DOUBLE: Layout(ValueType.FLOAT64, np.dtype(">f8"), 16),
}

_CONTROL_DOUBLE = struct.Struct(">h2x8s8d")
_CONTROL_ENUM = struct.Struct(">h" + 16 * "26s")
_CONTROLS = {CONTROL + Native.DOUBLE: _CONTROL_DOUBLE, CONTROL + Native.ENUM: _CONTROL_ENUM}
_ALARM_SIZE = 4


def text(field: bytes) -> str:
    """Channel Access has no encoding. What is not UTF-8 is taken for Latin-1, which loses no byte."""
    field = field.partition(b"\0")[0]
    try:
        return field.decode()
    except UnicodeDecodeError as error:
        cut_in_a_character = error.reason == "unexpected end of data" and not field[: error.start].isascii()
        return field.decode(errors="replace") if cut_in_a_character else field.decode("latin-1")


def elements_of(update: Message) -> tuple[NDArray[Any], ValueType]:
    """An update's elements and their type. Numbers are a view of the payload."""
    if (layout := LAYOUTS.get(update.data_type - TIME)) is None:
        raise ProtocolError(f"an update has the data type {update.data_type}, which was not asked for")
    body = update.payload[layout.offset :]
    if layout.stored == ValueType.STRING and update.elements == 1:
        # A server may end a single string at its zero.
        body = memoryview(bytes(body[:STRING_SIZE]).ljust(STRING_SIZE, b"\0"))
    if len(update.payload) < STAMP_SIZE or len(body) < update.elements * layout.wire.itemsize:
        raise ProtocolError(f"an update of {len(update.payload)} bytes cannot hold {update.elements} elements")
    elements = np.frombuffer(body, layout.wire, update.elements)
    if layout.stored == ValueType.STRING:
        elements = np.array([text(field) for field in elements.tolist()], object)
    return elements, layout.stored


def metadata_of(update: Message, native: int, capacity: int) -> Metadata:
    structure = _CONTROLS.get(update.data_type)
    if structure is None or len(update.payload) < _ALARM_SIZE + structure.size:
        raise ProtocolError(f"metadata of type {update.data_type} and {len(update.payload)} bytes was not asked for")
    fields = bytes(update.payload[_ALARM_SIZE : _ALARM_SIZE + structure.size])
    elements = capacity if capacity > 1 else None
    if structure is _CONTROL_ENUM:
        return _labels(fields, elements)
    return _limits(fields, native in (Native.FLOAT, Native.DOUBLE), elements)


# Most channels of a site share their metadata with many others, and so share one object.
@functools.lru_cache(4096)
def _labels(fields: bytes, elements: int | None) -> Metadata:
    count, *labels = _CONTROL_ENUM.unpack(fields)
    return Metadata(labels=tuple(map(text, labels[: max(count, 0)])), elements=elements)


@functools.lru_cache(4096)
def _limits(fields: bytes, has_precision: bool, elements: int | None) -> Metadata:
    precision, units, *limits = _CONTROL_DOUBLE.unpack(fields)
    display_high, display_low, alarm_high, warning_high, warning_low, alarm_low, control_high, control_low = limits
    return Metadata.model_validate(
        {"units": text(units), "precision": precision if has_precision else None, "elements": elements}
        | limit_pair("display", display_low, display_high)
        | limit_pair("control", control_low, control_high)
        | limit_pair("warning", warning_low, warning_high)
        | limit_pair("alarm", alarm_low, alarm_high)
    )


def limit_pair(kind: str, low: float, high: float) -> dict[str, float]:
    """Two fields of Metadata. EPICS gives limits that nobody has set as NaN, or as two zeros."""
    limits = {} if low == high == 0 else {f"{kind}_low": low, f"{kind}_high": high}
    return {name: limit for name, limit in limits.items() if math.isfinite(limit)}
