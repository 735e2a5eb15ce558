"""Samples out of the appliance's raw format."""

import calendar
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from gapless_archive.api.appliance.messages import HEADERS, SAMPLES, VALUE_TYPES, WAVEFORM, Element, Header
from gapless_archive.ingest.limits import MAX_TIME_NS
from gapless_archive.model.errors import BadQuery
from gapless_common.metadata import Metadata
from gapless_common.samples import Samples, ValueType, new_rows
from gapless_common.times import SECOND
from gapless_common.values import DTYPES, encode_array

_INVALID = 3


@dataclass(frozen=True)
class History:
    samples: Samples
    metadata: Metadata
    # From when to when the appliance says that it was not connected, and the time of the sample that says so.
    losses: list[tuple[int, int, int]]


def read_raw(data: bytes) -> History:
    """Raises BadQuery for what is not that format."""
    parts, metadata = [Samples()], Metadata()
    losses: list[tuple[int, int, int]] = []
    for chunk in data.split(b"\n\n"):
        if not (lines := [_unescaped(line) for line in chunk.split(b"\n") if line]):
            continue
        [header] = _parsed(Header, lines[:1])
        if not 0 <= header.type < len(SAMPLES):
            raise BadQuery(f"the appliance's payload type {header.type} is not supported; 14 is a pvAccess structure")
        if not 1700 <= header.year <= 2200:
            raise BadQuery(f"the year {header.year} is not between 1700 and 2200")
        metadata = _metadata(_pairs(header.headers)) if header.headers else metadata
        messages = _parsed(SAMPLES[header.type], lines[1:])
        parts.append(samples := _samples(messages, header.type, header.year))
        for position, message in enumerate(messages):
            if message.fields and (loss := _loss(_pairs(message.fields), int(samples.rows["time"][position]))):
                losses.append((*loss, int(samples.rows["time"][position])))
    return History(Samples.join(parts), metadata, losses)


def _unescaped(line: bytes) -> bytes:
    if 0x1B not in line:
        return line
    return line.replace(b"\x1b\x03", b"\r").replace(b"\x1b\x02", b"\n").replace(b"\x1b\x01", b"\x1b")


def _parsed(kind: Any, lines: list[bytes]) -> list[Any]:
    try:
        messages = list(map(kind.FromString, lines))
    except DecodeError as error:
        raise BadQuery(f"this is not the appliance's raw format: {error}") from None
    if not all(map(kind.IsInitialized, messages)):
        raise BadQuery("this is not the appliance's raw format: a line lacks a required field")
    return messages


def _samples(messages: list[Any], payload: int, year: int) -> Samples:
    def column(name: str) -> Any:
        return np.array([getattr(message, name) for message in messages], np.int64)

    rows = new_rows(len(messages))
    if (column("seconds") > 367 * 86400).any():
        raise BadQuery(f"a sample of the year {year} lies beyond that year")
    rows["time"] = (calendar.timegm((year, 1, 1, 0, 0, 0)) + column("seconds")) * SECOND + column("nano")
    # Histories that came from the Channel Archiver have severities in the thousands, for `Disconnected` and the like.
    rows["severity"], rows["status"] = column("severity").clip(0, _INVALID), column("status")
    element, values = Element(payload % WAVEFORM), [message.val for message in messages]
    type_ = VALUE_TYPES[element]
    if payload >= WAVEFORM or element == Element.STRING:
        rows["type"], rows["value"] = ValueType.ARRAY if payload >= WAVEFORM else type_, np.arange(len(rows))
        blobs = [_array(value, element) if payload >= WAVEFORM else _text(value).encode() for value in values]
        return Samples(rows, blobs)
    if element == Element.BYTE:
        values = [value[0] if value else 0 for value in values]
    wide = np.float64 if type_ >= ValueType.FLOAT32 else np.int64
    with np.errstate(invalid="ignore"):
        rows["type"], rows["value"] = type_, np.array(values, wide).astype(DTYPES[type_]).astype(wide).view(np.uint64)
    return Samples(rows)


def _array(value: Any, element: Element) -> bytes:
    if element == Element.STRING:
        return encode_array(np.array([_text(item) for item in value], object))
    elements = np.frombuffer(value, np.uint8) if element == Element.BYTE else np.array(value[:])
    with np.errstate(invalid="ignore"):
        return encode_array(elements, VALUE_TYPES[element])


def _text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _pairs(pairs: Any) -> dict[str, str]:
    return {_text(pair.name): _text(pair.val).replace("\0", "") for pair in pairs}


def _number(text: str | None) -> float | None:
    with suppress(ValueError):
        if text and math.isfinite(number := float(text)):
            return number
    return None


def _metadata(headers: dict[str, str]) -> Metadata:
    fields: dict[str, Any] = {}
    for header, field in HEADERS.items():
        if field in ("units", "description"):
            fields[field] = headers.get(header, "")
        elif (number := _number(headers.get(header))) is not None:
            fields[field] = int(number) % 2**31 if field in ("precision", "elements") else number
    count = max((index + 1 for index in range(len(headers) + 16) if f"ENUM_{index}" in headers), default=0)
    return Metadata(**fields, labels=tuple(headers.get(f"ENUM_{index}", "") for index in range(count)))


def _loss(fields: dict[str, str], time: int) -> tuple[int, int] | None:
    lost, regained = _number(fields.get("cnxlostepsecs")), _number(fields.get("cnxregainedepsecs"))
    if lost is None or max(abs(lost), abs(regained or 0)) * SECOND > MAX_TIME_NS:
        return None
    # With no time of loss the appliance writes 0. The sample itself shows that the connection was back.
    return int(lost) * SECOND, time if regained is None else int(regained) * SECOND
