"""Turns the bytes of many scalar updates into columns, with no Python work for each number."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless_common.alarms import AlarmStatus
from gapless_common.samples import Flag, Rows, ValueType, new_rows
from gapless_worker.sources.ca.framing import NUMBER_UPDATE, NUMBER_UPDATE_SIZE, STRING_UPDATE, STRING_UPDATE_SIZE
from gapless_worker.sources.ca.payloads import STAMP_SIZE, STRING_SIZE, text
from gapless_worker.sources.ca.protocol import HEADER

# 1990-01-01, from which EPICS counts.
EPICS_EPOCH_NS = 631_152_000 * 10**9

UPDATE = np.dtype(
    {
        "names": ["size", "slot", "status", "severity", "seconds", "nanoseconds", "number"],
        "formats": [">u2", ">u4", ">u2", ">u2", ">u4", ">u4", ">f8"],
        "offsets": [2, 12, 16, 18, 20, 24, 32],
        "itemsize": NUMBER_UPDATE_SIZE,
    }
)
_WORD = 8
_NUMBER_WORD, _STRING_WORD = np.frombuffer(NUMBER_UPDATE[:_WORD] + STRING_UPDATE[:_WORD], np.uint64)


def update_offsets(data: bytes) -> NDArray[np.intp]:
    """Where each update begins, in bytes that are nothing but whole scalar updates."""
    words = np.frombuffer(data, np.uint64)
    if (words[:: NUMBER_UPDATE_SIZE // _WORD] == _NUMBER_WORD).all():
        return np.arange(0, len(data), NUMBER_UPDATE_SIZE)
    starts = np.flatnonzero((words == _NUMBER_WORD) | (words == _STRING_WORD))
    offsets = starts * _WORD
    ends = offsets + np.where(words[starts] == _STRING_WORD, STRING_UPDATE_SIZE, NUMBER_UPDATE_SIZE)
    if np.array_equal(ends[:-1], offsets[1:]):
        return offsets
    # Some value looks like a header.
    following = dict(zip(offsets.tolist(), ends.tolist(), strict=True))
    chain = [0]
    while (end := following[chain[-1]]) < len(data):
        chain.append(end)
    return np.array(chain)


def updates_at(data: bytes, offsets: NDArray[np.intp]) -> NDArray[Any]:
    if len(offsets) * NUMBER_UPDATE_SIZE == len(data):
        return np.frombuffer(data, UPDATE)
    return _fields_at(data, offsets, 0, f"V{NUMBER_UPDATE_SIZE}").view(UPDATE)


def strings_at(data: bytes, offsets: NDArray[np.intp]) -> list[bytes]:
    """The values of these string updates, as UTF-8."""
    fields = _fields_at(data, offsets, HEADER.size + STAMP_SIZE, f"S{STRING_SIZE}")
    strings: list[bytes] = fields.tolist()
    together = b"".join(strings)
    if b"\0" in together:
        # What follows a string's zero may be left over from an earlier message.
        strings = [string.partition(b"\0")[0] for string in strings]
        together = b"".join(strings)
    if not together.isascii():
        strings = [string if string.isascii() else text(string).encode() for string in strings]
    return strings


def rows_of(updates: NDArray[Any], types: NDArray[np.uint8]) -> Rows:
    """Every number is asked for as a double, which holds each native type exactly. `types` says what it was."""
    rows = new_rows(len(updates))
    nanoseconds, statuses = updates["nanoseconds"].astype(np.int64), updates["status"].astype(np.uint32)
    rows["time"] = updates["seconds"].astype(np.int64) * 10**9 + nanoseconds + EPICS_EPOCH_NS
    rows["status"] = statuses
    # A disabled record does not process, so its alarm comes with an old stamp.
    if (is_untimed := (nanoseconds >= 10**9) | (statuses == int(AlarmStatus.DISABLE))).any():
        rows["flags"][is_untimed] = Flag.RETIMED
    rows["severity"] = np.minimum(updates["severity"], 3)
    rows["type"] = types
    numbers = updates["number"].astype(np.float64)
    bits = numbers.view(np.int64)
    if (is_integer := types < ValueType.FLOAT32).any():
        with np.errstate(invalid="ignore"):
            integers = numbers.astype(np.int64)
        # A field of signed bytes is a CHAR too, and Channel Access defines that as unsigned.
        bits = np.where(is_integer, np.where(types == ValueType.UINT8, integers & 0xFF, integers), bits)
    rows["value"] = bits.view(np.uint64)
    return rows


def _fields_at(data: bytes, offsets: NDArray[np.intp], skip: int, dtype: str) -> NDArray[Any]:
    count = (len(data) - skip - np.dtype(dtype).itemsize) // _WORD + 1
    at_every_word: NDArray[Any] = np.ndarray(count, dtype, data, skip, _WORD)
    return at_every_word[offsets // _WORD]
