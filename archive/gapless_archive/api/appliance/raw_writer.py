"""The appliance's raw format, written a column at a time.

Protobuf lets a varint be padded. Padded to one width, every line of a scalar channel has the same length, so that a
block of them is a matrix of bytes.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless_archive.api.appliance.messages import PAYLOAD_TYPES, WAVEFORM, Element, Header, headers_of
from gapless_archive.api.formats.json_values import dumps, plain_list
from gapless_archive.model.kinds import kinds_of, numbers_of
from gapless_common.metadata import Metadata
from gapless_common.samples import FIRST_BLOB_TYPE, Rows, Samples, ValueType
from gapless_common.times import SECOND
from gapless_common.values import python_values

_FIRST_YEAR = 1678
_NEW_YEARS = np.arange(str(_FIRST_YEAR), "2263", dtype="M8[Y]").astype("M8[ns]").view(np.int64)
# Few enough for the matrix to stay in the processor's cache.
_BLOCK = 16_384
_FIXED = {Element.FLOAT: (b"\x1d", "<f4"), Element.INT: (b"\x1d", "<i4"), Element.DOUBLE: (b"\x19", "<f8")}
_ESCAPED = {0x1B: 1, 0x0A: 2, 0x0D: 3}
_ESCAPE_CODES = np.array([_ESCAPED.get(byte, 0) for byte in range(256)], np.uint8)

# The same bytes in every row, or a number for each.
Column = bytes | NDArray[Any]
# By position among the samples.
Fields = Mapping[int, Mapping[str, str]]


class RawWriter:
    media_type = "application/x-protobuf"

    def __init__(self, name: str, metadata: Metadata, start: int) -> None:
        self._name = name
        self._metadata = metadata
        self._start = start
        self._chunk: tuple[int, int] | None = None

    def write(self, samples: Samples, fields: Fields) -> bytes:
        kinds, time = kinds_of(samples), np.ascontiguousarray(samples.rows["time"])
        cuts = {0, len(samples), *range(0, len(samples), _BLOCK), *fields, *(position + 1 for position in fields)}
        cuts.update((np.flatnonzero(kinds[1:] != kinds[:-1]) + 1).tolist(), np.searchsorted(time, _NEW_YEARS).tolist())
        parts: list[bytes | bytearray] = []
        for first, last in pairwise(sorted(cuts)):
            block, kind, year = samples[first:last], int(kinds[first]), _year_of(int(time[first]))
            if self._chunk != (PAYLOAD_TYPES[kind], year):
                parts.append(self._header(PAYLOAD_TYPES[kind], year, _elements(block)))
            since_new_year = time[first:last] - _NEW_YEARS[year - _FIRST_YEAR]
            parts += _lines(block, kind, since_new_year, _pairs(fields.get(first, {})))
        return b"".join(parts)

    def finish(self) -> bytes:
        """With no samples there is still a header, since some clients take an empty body for an error."""
        return b"" if self._chunk else self._header(Element.DOUBLE, _year_of(self._start), 1)

    def _header(self, payload: int, year: int, elements: int) -> bytes:
        header = Header(type=payload, pvname=self._name.encode(), year=year)
        header.element_count = max(elements, self._metadata.elements or 1) if payload >= WAVEFORM else 1
        for name, value in headers_of(self._metadata).items():
            header.headers.add(name=name.encode(), val=value.encode())
        separator = b"\n" if self._chunk else b""
        self._chunk = payload, year
        return separator + _escaped(header.SerializeToString()) + b"\n"


def _year_of(time: int) -> int:
    return _FIRST_YEAR + max(0, int(np.searchsorted(_NEW_YEARS, time, "right")) - 1)


def _elements(block: Samples) -> int:
    value = python_values(block[:1])[0]
    return value.size if isinstance(value, np.ndarray) else len(value) if isinstance(value, bytes) else 1


def _lines(block: Samples, kind: int, since_new_year: NDArray[Any], pairs: bytes) -> Iterator[bytes | bytearray]:
    seconds = since_new_year // SECOND
    nanoseconds = (since_new_year - seconds * SECOND).astype(np.uint32)
    # No byte of these two needs escaping: in a varint all but the last have their high bit set.
    stamp: list[Column] = [
        b"\x08",
        _low_28_bits(seconds),
        b"\0\x10",
        _low_28_bits(nanoseconds),
        _high_bits(nanoseconds),
    ]
    alarm = [*_alarm(block.rows), _escaped(pairs) + b"\n"]
    element = Element(PAYLOAD_TYPES[kind] % WAVEFORM)
    if kind < FIRST_BLOB_TYPE:
        yield _scalar_lines(stamp, numbers_of(block, kind), element, alarm)
        return
    values = [dumps(value) for value in plain_list(block)] if kind == ValueType.STRUCTURE else python_values(block)
    befores, afters = (np.frombuffer(_rows(part, len(block)), np.uint8) for part in (stamp, alarm))
    for before, value, after in zip(
        befores.reshape(len(block), -1), values, afters.reshape(len(block), -1), strict=True
    ):
        yield b"".join((before.data, _escaped(_long_value(value, element)), after.data))


def _alarm(rows: Rows) -> list[Column]:
    """It ends in a zero. Clients strip a chunk, and would take a last byte of 9 for white space."""
    severity, status = np.minimum(rows["severity"], 3), np.ascontiguousarray(rows["status"])
    padded: list[Column] = [_low_28_bits(status), _high_bits(status) | 0x80] if status.any() else []
    return [b"\x20", severity, b"\x28", *padded, b"\0"]


def _scalar_lines(stamp: list[Column], numbers: NDArray[Any], element: Element, alarm: list[Column]) -> bytearray:
    if element in _FIXED:
        tag, value = _FIXED[element][0], numbers.astype(_FIXED[element][1])
    else:
        tag, value = (b"\x1a\x01", numbers.astype(np.uint8)) if element == Element.BYTE else (b"\x18", _zigzag(numbers))
    flat = value.view(np.uint8)
    special = np.flatnonzero((flat == 0x1B) | (flat == 0x0A) | (flat == 0x0D))
    codes = _ESCAPE_CODES[flat[special]]
    # With one byte standing for all three, a single `replace` makes room for every escape.
    flat[special] = 0x0D
    columns = [*stamp, tag, value, *alarm]
    lines = _rows(columns, len(value)).replace(b"\r", b"\x1b\0")
    row, byte = np.divmod(special, value.itemsize)
    places = row * _width(columns) + _width([*stamp, tag]) + byte
    np.frombuffer(lines, np.uint8)[places + np.arange(1, len(places) + 1)] = codes
    return lines


def _long_value(value: str | bytes | NDArray[Any], element: Element) -> bytes:
    if not isinstance(value, np.ndarray):
        return _delimited(0x1A, value.encode() if isinstance(value, str) else value)
    flat = value.reshape(-1)
    if element == Element.STRING:
        return b"".join(_delimited(0x1A, text.encode()) for text in flat)
    if element in _FIXED:
        flat = flat.astype(_FIXED[element][1], copy=False)
    elif element != Element.BYTE:
        flat = (_zigzag(flat) & 0x7FFFFF).view(np.uint8).reshape(-1, 4)[:, :3]
    return _delimited(0x1A, flat.tobytes())


def _pairs(fields: Mapping[str, str]) -> bytes:
    pairs = (_delimited(0x0A, name.encode()) + _delimited(0x12, value.encode()) for name, value in fields.items())
    return b"".join(_delimited(0x3A, pair) for pair in pairs)


def _delimited(tag: int, body: bytes) -> bytes:
    head, size = [tag], len(body)
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size]) + body


def _zigzag(numbers: NDArray[Any]) -> NDArray[np.uint32]:
    """A varint of four bytes, of which shorts and enums need three."""
    signed = numbers.astype(np.int32)
    return _low_28_bits((signed << 1) ^ (signed >> 31)) & np.uint32(0x7FFFFFFF)


def _low_28_bits(numbers: NDArray[Any]) -> NDArray[np.uint32]:
    """As the first four bytes of a varint that goes on."""
    bits = numbers.astype(np.uint32)
    word = bits & 0x7F | bits << 1 & 0x7F00 | bits << 2 & 0x7F0000 | bits << 3 & 0x7F000000
    return (word | 0x80808080).astype(np.uint32, copy=False)


def _high_bits(numbers: NDArray[np.uint32]) -> NDArray[np.uint8]:
    return (numbers >> 28).astype(np.uint8)


def _width(columns: list[Column]) -> int:
    return sum(len(column) if isinstance(column, bytes) else column.itemsize for column in columns)


def _rows(columns: list[Column], count: int) -> bytearray:
    constants = b"".join(column if isinstance(column, bytes) else bytes(column.itemsize) for column in columns)
    rows = bytearray(constants) * count
    for position, column in enumerate(columns):
        if not isinstance(column, bytes):
            np.ndarray(count, column.dtype, rows, _width(columns[:position]), (len(constants),))[:] = column
    return rows


def _escaped(message: bytes) -> bytes:
    for byte, code in _ESCAPED.items():
        message = message.replace(bytes([byte]), bytes([0x1B, code]))
    return message
