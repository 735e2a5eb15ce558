"""Reads samples and metadata out of pvAccess structures, by their normative type where they have one."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gapless_common.metadata import Metadata
from gapless_common.samples import NO_EVENT, Flag, ValueType
from gapless_common.values import DTYPES
from gapless_worker.source import Update
from gapless_worker.sources.ca.payloads import limit_pair, text
from gapless_worker.sources.pva.alarms import alarm_of

# What p4p raises for a structure that is not what its type's name says, or that it cannot convert.
UNREADABLE = (AttributeError, KeyError, RuntimeError, TypeError, ValueError)

# By p4p's type codes. An array's code is "a" and that of its elements.
_NUMBERS = {
    "?": ValueType.BOOL,
    "b": ValueType.INT8,
    "h": ValueType.INT16,
    "i": ValueType.INT32,
    "l": ValueType.INT64,
    "B": ValueType.UINT8,
    "H": ValueType.UINT16,
    "I": ValueType.UINT32,
    "L": ValueType.UINT64,
    "f": ValueType.FLOAT32,
    "d": ValueType.FLOAT64,
}
_PROPERTIES = {"display", "control", "valueAlarm", "descriptor", "labels"}
_USUAL_FIELDS = {"value", "alarm", "timeStamp", *_PROPERTIES}
_MESSAGE_CHARACTERS = 500
_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*)"')
_LIMITS = {
    "display": ("display.limitLow", "display.limitHigh"),
    "control": ("control.limitLow", "control.limitHigh"),
    "warning": ("valueAlarm.lowWarningLimit", "valueAlarm.highWarningLimit"),
    "alarm": ("valueAlarm.lowAlarmLimit", "valueAlarm.highAlarmLimit"),
}


class Reader:
    """For one connection of one channel: a structure's type cannot change within it."""

    def __init__(self, first: Any) -> None:
        kind = first.getID().removeprefix("epics:nt/").partition(":")[0]
        fields = dict(first.type().aspy()[2])
        code = fields.get("value", "")
        is_plain = code and (
            kind in ("NTScalar", "NTScalarArray", "NTEnum", "NTTable") or fields.keys() <= _USUAL_FIELDS
        )
        self._type: ValueType | None = None
        self._is_whole = False
        self._value: Callable[[Any], object]
        if kind == "NTNDArray":
            self._value = _image
        elif not is_plain:
            self._value, self._is_whole = _members, True
        elif code[:2] == ("S", "enum_t"):
            self._value, self._type = lambda structure: structure["value.index"], ValueType.ENUM
        else:
            self._value = functools.partial(_member, name="value", code=code)
            self._type = _NUMBERS.get(code) if isinstance(code, str) else None
        self.is_scalar = self._type is not None or (is_plain and code == "s")

    def changes(self, structure: Any) -> tuple[bool, bool]:
        """Whether an update is a sample, and whether it has new metadata."""
        is_sample, has_metadata = _changes(frozenset(structure.changedSet()))
        return is_sample or self._is_whole, has_metadata

    def update(self, structure: Any, flags: int) -> tuple[Update, str]:
        """With the alarm's message, if that says more than its status."""
        type_ = self._type
        try:
            value = self._value(structure)
        except UnicodeDecodeError as error:
            # Of a union that holds text which is not UTF-8, p4p gives up only that text.
            value, flags = bytes(error.object), flags | Flag.UNPARSED
        except UNREADABLE:
            value, flags = _members(structure), flags | Flag.UNPARSED
        if type_ == ValueType.ENUM and not (isinstance(value, int) and 0 <= value < 2**16):
            type_ = None
        time_ns, event = None, NO_EVENT
        if (seconds := _integer(structure, "timeStamp.secondsPastEpoch")) is not None:
            nanoseconds = _integer(structure, "timeStamp.nanoseconds") or 0
            time_ns = seconds * 10**9 + nanoseconds
            if not 0 <= nanoseconds < 10**9:
                flags |= Flag.RETIMED
            # Zero stands for a time that cannot be used.
            time_ns = time_ns if -(2**63) <= time_ns < 2**63 else 0
            if (tag := _integer(structure, "timeStamp.userTag")) is not None:
                event = tag & 0xFFFFFFFF
        severity = _integer(structure, "alarm.severity") or 0
        status, message = alarm_of(_integer(structure, "alarm.status") or 0, _text(structure, "alarm.message"))
        return Update(value, time_ns, severity if 0 <= severity < 3 else 3, status, flags, event, type_), message


def scalar_of(structure: Any) -> object:
    """The value of a record's field: an enum's label, or else a number or text. None if it has none."""
    if structure is None:
        return None
    index, labels = _integer(structure, "value.index"), _labels(structure, "value.choices")
    return labels[index] if index is not None and 0 <= index < len(labels) else _get(structure, "value")


def metadata_of(structure: Any, alarm_message: str) -> Metadata:
    fields: dict[str, object] = {
        "alarm_message": alarm_message[:_MESSAGE_CHARACTERS],
        "units": _text(structure, "display.units"),
        "description": _text(structure, "display.description") or _text(structure, "descriptor"),
        "precision": _integer(structure, "display.precision"),
        "labels": _labels(structure, "value.choices") or _labels(structure, "labels"),
    }
    for kind, names in _LIMITS.items():
        low, high = (limit if isinstance(limit := _get(structure, name), int | float) else math.nan for name in names)
        fields.update(limit_pair(kind, low, high))
    return Metadata.model_validate(fields)


@functools.lru_cache(1024)
def _changes(names: frozenset[str]) -> tuple[bool, bool]:
    properties = {name for name in names if name == "value.choices" or name.partition(".")[0] in _PROPERTIES}
    return properties != names or not names, bool(properties)


def _image(structure: Any) -> object:
    """A compressed image, or one whose dimensions do not fit it, is kept whole with what is needed to decode it."""
    pixels, dimensions = structure.get("value"), structure.get("dimension") or []
    shape = [_integer(dimension, "size") if dimension else None for dimension in reversed(dimensions)]
    if pixels is None and not shape:
        return np.empty(0, np.uint8)
    if isinstance(pixels, np.ndarray) and not _text(structure, "codec.name"):
        sizes = [size for size in shape if size is not None and size >= 0]
        if not shape:
            return pixels
        if len(sizes) == len(shape) <= 32 and math.prod(sizes) == pixels.size:
            return pixels.reshape(sizes)
    return _members(structure)


def _members(structure: Any) -> dict[str, object]:
    return {name: _member(structure, name, code) for name, code in structure.type().aspy()[2]}


def _member(structure: Any, name: str, code: object) -> object:
    if code == "s":
        return _text(structure, name)
    if code == "as":
        return np.array(_texts(structure, name), object)
    value = structure[name]
    if code == "f":
        return np.float32(value)
    if value is None and isinstance(code, str) and code[1:] in _NUMBERS:
        return np.empty(0, DTYPES[_NUMBERS[code[1:]]])
    return _plain(value)


def _plain(value: Any) -> object:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return _members(value) if hasattr(value, "changedSet") else value


def _get(structure: Any, name: str) -> object:
    try:
        return structure.get(name)
    except UnicodeDecodeError as error:
        return text(error.object)


def _integer(structure: Any, name: str) -> int | None:
    return value if isinstance(value := _get(structure, name), int) else None


def _text(structure: Any, name: str) -> str:
    return value if isinstance(value := _get(structure, name), str) else ""


def _labels(structure: Any, name: str) -> tuple[str, ...]:
    return tuple(map(str, value)) if isinstance(value := _texts(structure, name), list) else ()


def _texts(structure: Any, name: str) -> object:
    try:
        return structure.get(name)
    except UnicodeDecodeError:
        # p4p converts an array only if all of it is UTF-8, but it prints any, with C's escapes.
        parent, _, member = name.rpartition(".")
        printed = (structure[parent] if parent else structure).tostr(0)
        if not (line := re.search(rf"^    string\[] {re.escape(member)} = (.*)", printed, re.MULTILINE)):
            raise
        return [text(item.encode().decode("unicode_escape").encode("latin-1")) for item in _QUOTED.findall(line[1])]
