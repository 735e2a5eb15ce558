"""Turns Tango's readings, configurations and errors into updates, metadata and reasons."""

import math
import re
from typing import Any

import numpy as np
from tango import AttrDataFormat, AttrQuality, CmdArgType, DevState

from gapless_common.alarms import FIRST_OWN_CODE, AlarmStatus
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, ValueType
from gapless_worker.source import Update

_DTYPES: dict[Any, Any] = {
    CmdArgType.DevBoolean: np.bool_,
    CmdArgType.DevUChar: np.uint8,
    CmdArgType.DevShort: np.int16,
    CmdArgType.DevUShort: np.uint16,
    CmdArgType.DevLong: np.int32,
    CmdArgType.DevULong: np.uint32,
    CmdArgType.DevLong64: np.int64,
    CmdArgType.DevULong64: np.uint64,
    CmdArgType.DevFloat: np.float32,
    CmdArgType.DevDouble: np.float64,
    CmdArgType.DevEnum: np.int16,
    CmdArgType.DevState: np.uint16,
}
_ENUMS = (CmdArgType.DevEnum, CmdArgType.DevState)
_UNSET = ("No unit", "No description")
CHANGING = FIRST_OWN_CODE + int(AttrQuality.ATTR_CHANGING)


def to_update(reading: Any, configuration: Any, flags: int = 0) -> Update:
    quality, moment = reading.quality, reading.time
    try:
        # Tango sends no value with this quality.
        value, type_ = (math.nan, None) if quality == AttrQuality.ATTR_INVALID else _value(reading, configuration)
    except (TypeError, ValueError, OverflowError):
        value, type_, flags = repr(reading.value), None, flags | Flag.UNPARSED
    seconds, microseconds, nanoseconds = moment.tv_sec, moment.tv_usec, moment.tv_nsec
    if not (0 <= microseconds < 10**6 and 0 <= nanoseconds < 1000):
        flags |= Flag.RETIMED
    severity, status = (0, 0) if quality == AttrQuality.ATTR_VALID else _alarm(quality, value, configuration.alarms)
    return Update(value, seconds * 10**9 + microseconds * 1000 + nanoseconds, severity, status, flags, type=type_)


def to_metadata(configuration: Any) -> Metadata:
    alarms = configuration.alarms
    decimals = re.search(r"\.([0-9]{1,2})[efg]", configuration.format)
    scalar = configuration.data_format == AttrDataFormat.SCALAR
    states = [state.name for state in sorted(DevState)]
    return Metadata(
        units="" if configuration.unit in _UNSET else _text(configuration.unit),
        description="" if configuration.description in _UNSET else _text(configuration.description),
        precision=int(decimals[1]) if decimals else None,
        control_low=_limit(configuration.min_value),
        control_high=_limit(configuration.max_value),
        warning_low=_limit(alarms.min_warning),
        warning_high=_limit(alarms.max_warning),
        alarm_low=_limit(alarms.min_alarm),
        alarm_high=_limit(alarms.max_alarm),
        labels=tuple(
            states if configuration.data_type == CmdArgType.DevState else map(_text, configuration.enum_labels)
        ),
        elements=None if scalar else configuration.max_dim_x * max(configuration.max_dim_y, 1),
    )


def to_reason(errors: Any) -> str:
    """A stack of errors runs from the cause to what was attempted."""
    stack = list(errors)
    texts = [f"{error.reason}: {_text(error.desc)}"[:200] for error in stack[:1] + stack[1:][-1:]]
    return " ".join("; ".join(texts).split()) or "an unknown error"


def _value(reading: Any, configuration: Any) -> tuple[object, ValueType | None]:
    """By the reading's own type, since `Init` may have changed it since the configuration was read."""
    value, kind = reading.value, reading.type
    if kind == CmdArgType.DevEncoded:
        return {"format": _text(value[0]), "data": bytes(value[1])}, None
    if isinstance(value, str):
        return _text(value), None
    if value is None:
        # An empty array may come without its type.
        if configuration.data_format == AttrDataFormat.SCALAR:
            return math.nan, None
        return np.empty(0, _DTYPES.get(configuration.data_type, object)), None
    if kind == CmdArgType.DevString:
        return np.frompyfunc(_text, 1, 1)(np.asarray(value, object)), None
    if reading.data_format != AttrDataFormat.SCALAR:
        return np.asarray(value, _DTYPES.get(kind, object)), None
    # On the wire an enum is a short, and older servers call it one.
    is_enum = kind in _ENUMS or (kind == CmdArgType.DevShort and configuration.data_type == CmdArgType.DevEnum)
    if is_enum and value >= 0:
        return int(value), ValueType.ENUM
    return _DTYPES[kind](value) if kind in _DTYPES else value, None


def _alarm(quality: Any, value: object, alarms: Any) -> tuple[int, int]:
    """The severity and status. A quality does not say which limit was passed, so the value is compared with them."""
    if quality == AttrQuality.ATTR_CHANGING:
        return 0, CHANGING
    if quality == AttrQuality.ATTR_WARNING:
        severity, low, high = 1, _limit(alarms.min_warning), _limit(alarms.max_warning)
    elif quality == AttrQuality.ATTR_ALARM:
        severity, low, high = 2, _limit(alarms.min_alarm), _limit(alarms.max_alarm)
    else:
        return 3, AlarmStatus.UDF
    if (numbers := np.asarray(value)).dtype.kind in "iuf":
        if low is not None and (numbers <= low).any():
            return severity, AlarmStatus.LOLO if severity == 2 else AlarmStatus.LOW
        if high is not None and (numbers >= high).any():
            return severity, AlarmStatus.HIHI if severity == 2 else AlarmStatus.HIGH
    return severity, AlarmStatus.SOFT


def _text(text: str) -> str:
    """Tango's strings are bytes, which PyTango reads as Latin-1. Few that are meant so are also valid UTF-8."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def _limit(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None
