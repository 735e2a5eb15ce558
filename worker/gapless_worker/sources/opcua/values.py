"""Turns OPC UA's data values and properties into updates and metadata."""

import dataclasses
import math
from datetime import UTC, datetime, timedelta
from enum import Enum
from typing import Any

import numpy as np
from asyncua import ua

from gapless_common.alarms import FIRST_OWN_CODE
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, ValueType
from gapless_common.values import DTYPES
from gapless_worker.source import Update

_NUMBERS = {
    ua.VariantType.Boolean: ValueType.BOOL,
    ua.VariantType.SByte: ValueType.INT8,
    ua.VariantType.Byte: ValueType.UINT8,
    ua.VariantType.Int16: ValueType.INT16,
    ua.VariantType.UInt16: ValueType.UINT16,
    ua.VariantType.Int32: ValueType.INT32,
    ua.VariantType.UInt32: ValueType.UINT32,
    ua.VariantType.Int64: ValueType.INT64,
    ua.VariantType.UInt64: ValueType.UINT64,
    ua.VariantType.Float: ValueType.FLOAT32,
    ua.VariantType.Double: ValueType.FLOAT64,
}
_TEXTS = (ua.VariantType.String, ua.VariantType.LocalizedText)
# For these, null and empty mean the same.
_MAY_BE_NULL = (*_TEXTS, ua.VariantType.ByteString)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MAX_DEPTH = 32

# The bits of a status code, from part 4 of the specification. Its top two are good, uncertain or bad.
_INVALID = 3
_SEVERITIES = (0, 1, _INVALID, _INVALID)
_ABOUT_THE_VALUE = 0x400
_OVERFLOW = 0x80
_VALUE_DETAILS = 0x31F
# These tell of one client's queue and not of the value. Stored, they would make two holders' samples differ.
_CHANGE_NOTICES = 0xC000

_GONE = {ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid, ua.StatusCodes.BadObjectDeleted}
# These say that there is no such node for us, and not that its value is bad.
_REFUSALS = {
    *_GONE,
    ua.StatusCodes.BadAttributeIdInvalid,
    ua.StatusCodes.BadNotReadable,
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadSecurityModeInsufficient,
}
# These tell of one read, and say nothing of what a subscription would send.
_FAILED_READS = {
    ua.StatusCodes.BadTimeout,
    ua.StatusCodes.BadOutOfMemory,
    ua.StatusCodes.BadResourceUnavailable,
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadEncodingLimitsExceeded,
    ua.StatusCodes.BadResponseTooLarge,
}
_CODE = 0xFFFF0000


def status_code(data: Any) -> int:
    return int(data.StatusCode.value) if data.StatusCode else 0


def overflowed(data: Any) -> bool:
    return bool(status_code(data) & _OVERFLOW)


def meaning_changed(data: Any) -> bool:
    return bool(status_code(data) & _CHANGE_NOTICES)


def is_gone(data: Any) -> bool:
    return status_code(data) & _CODE in _GONE


def is_refusal(data: Any) -> bool:
    return status_code(data) & _CODE in _REFUSALS


def read_failed(data: Any) -> bool:
    return status_code(data) & _CODE in _FAILED_READS


def nanoseconds(moment: datetime | None) -> int:
    """Zero for no time, which the protocol also writes as the year 1601."""
    if moment is None or moment.year <= 1601:
        return 0
    return (moment - _EPOCH) // _MICROSECOND * 1000


def to_update(data: Any, metadata: Metadata, *, initial: bool = False) -> Update:
    status = status_code(data) & ~(_OVERFLOW | _CHANGE_NOTICES)
    if not status & _VALUE_DETAILS:
        status &= ~_ABOUT_THE_VALUE
    if status < FIRST_OWN_CODE:
        # Good, with bits that mean nothing by themselves. Stored, they would read as an EPICS alarm.
        status = 0
    severity, time_ns = _SEVERITIES[status >> 30], nanoseconds(data.SourceTimestamp)
    flags = Flag.INITIAL.value if initial else 0
    if not 0 < time_ns < 2**63:
        flags |= Flag.RETIMED.value
    variant, type_ = data.Value, None
    value = variant.Value
    number = _NUMBERS.get(variant.VariantType)
    if number and isinstance(value, int | float):
        if metadata.labels and type(value) is int and 0 <= value < 2**16:
            type_ = ValueType.ENUM
        else:
            value = DTYPES[number].type(value)
    elif value is None and not variant.is_array and variant.VariantType not in _MAY_BE_NULL:
        value, severity = math.nan, _INVALID
    else:
        try:
            value, whole = _other_value(variant)
        except (ValueError, TypeError, OverflowError):
            value, whole = repr(value), False
        flags |= 0 if whole else Flag.UNPARSED
    return Update(value, time_ns, severity, status, flags, type=type_)


def to_metadata(description: Any, units: Any, limits: Any, labels: Any) -> Metadata:
    """From the values of Description, EngineeringUnits, EURange and EnumStrings, which may be missing or anything."""
    low, high = (limits.Low, limits.High) if isinstance(limits, ua.Range) else (math.nan, math.nan)
    return Metadata(
        description=_text(description),
        units=_text(getattr(units, "DisplayName", units)),
        display_low=low if math.isfinite(low) else None,
        display_high=high if math.isfinite(high) else None,
        labels=tuple(map(_text, labels)) if isinstance(labels, list) else (),
    )


def _text(text: Any) -> str:
    """Some servers give a plain string where the specification has a localized text."""
    return _characters(text.Text or "" if isinstance(text, ua.LocalizedText) else text if isinstance(text, str) else "")


def _characters(text: str) -> str:
    """What is not UTF-8 is taken for Latin-1, which loses no byte. asyncua has left such bytes as surrogates."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return text.encode(errors="surrogateescape").decode("latin-1")
    return text


def _other_value(variant: Any) -> tuple[object, bool]:
    """The value, and whether it could be decoded."""
    value, kind = variant.Value, variant.VariantType
    if kind in _NUMBERS:
        return np.array(value or [], DTYPES[_NUMBERS[kind]]), True
    if kind in _TEXTS and variant.is_array:
        texts = np.array(_plain(value or [], 0), object)
        return np.where(np.equal(texts, np.array(None)), "", texts), True
    if value is None:
        return ([] if variant.is_array else "" if kind in _TEXTS else b""), True
    return _plain(value, 0), not _holds_encoded(value)


def _holds_encoded(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_holds_encoded, value))
    return _holds_encoded(value.Value) if isinstance(value, ua.Variant) else isinstance(value, ua.ExtensionObject)


def _plain(value: Any, depth: int) -> object:
    if depth > _MAX_DEPTH:
        raise ValueError("nested too deeply")
    match value:
        case Enum():
            return value.value
        case None | bool() | int() | float() | bytes():
            return value
        case str() | ua.LocalizedText():
            return _text(value)
        case list():
            return [_plain(item, depth + 1) for item in value]
        case datetime():
            return value.isoformat()
        case ua.StatusCode():
            return value.value
        case ua.NodeId() | ua.QualifiedName():
            return _characters(value.to_string())
        case ua.Variant():
            return _plain(value.Value, depth + 1)
        case ua.ExtensionObject():
            # Decoding a server's own types would mean running code that asyncua generates from what it sends.
            return {"typeId": _plain(value.TypeId, depth), "body": value.Body}
        case _ if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value) if field.name != "Encoding"]
            return {name: _plain(getattr(value, name), depth + 1) for name in names}
    return str(value)
