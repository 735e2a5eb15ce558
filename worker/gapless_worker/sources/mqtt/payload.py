"""Turns a message's payload into an update. What cannot be read is kept as it came, and flagged."""

import json
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import orjson

from gapless_common.alarms import AlarmStatus
from gapless_common.resources.source import MqttOptions
from gapless_common.samples import Flag
from gapless_worker.source import Update
from gapless_worker.sources.mqtt.numerals import Inexact, double, read_number, whole
from gapless_worker.sources.mqtt.stamps import parse_zone, read_time

MAX_DEPTH = 64
# A parsed payload takes tens of times its size, and the worker's other channels wait meanwhile.
MAX_JSON_BYTES = 4 * 2**20

# The pipeline takes it for no time at all, and flags the sample.
_MISSING_TIME = 0
_INVALID = 3
_PATH = re.compile(r"([^.\[\]]+|\[[0-9]{1,9}\])(\.[^.\[\]]+|\[[0-9]{1,9}\])*")
# orjson would round such a number without a word.
_LONG_NUMBER = re.compile(rb"[1-9](?:\.?[0-9]){17}|[eE][-+]?[0-9]{3}")


class _Unfit(str):
    """A number that no double holds. That matters only if it is part of the value: a time keeps all its digits."""


class PayloadReader:
    def __init__(self, options: MqttOptions) -> None:
        self._value_path = _parse_path(options.value_path, "valuePath")
        self._time_path = _parse_path(options.time_path, "timePath") if options.time_path else None
        self._time_unit, self._zone = options.time_unit, parse_zone(options.time_zone)
        self._format = options.format
        self._has_path = bool(options.value_path or options.time_path)

    def read(self, payload: bytes, near_ns: int = 0) -> Update:
        """`near_ns`: about when it was sent."""
        time_ns = None if self._time_path is None else _MISSING_TIME
        try:
            if self._format in ("bytes", "text"):
                return Update(payload if self._format == "bytes" else payload.decode(), None)
            document = self._document(payload)
            if self._time_path is not None:
                with suppress(ValueError, LookupError, OverflowError):
                    time_ns = read_time(_follow(document, self._time_path), self._time_unit, self._zone, near_ns)
            if (member := _follow(document, self._value_path)) is None:
                return Update(math.nan, time_ns, _INVALID, AlarmStatus.UDF.value)
            return Update(self._value(member), time_ns)
        except (ValueError, LookupError, RecursionError) as error:
            is_plain = self._format == "auto" and not self._has_path and not isinstance(error, Inexact | RecursionError)
            return Update(as_it_came(payload), time_ns, flags=0 if is_plain else Flag.UNPARSED.value)

    def _document(self, payload: bytes) -> Any:
        try:
            return _load(payload)
        except json.JSONDecodeError as error:
            if self._has_path or self._format == "json":
                raise
            return read_number(error.doc, expected=self._format == "number")

    def _value(self, member: Any) -> object:
        if type(member) is float:
            return member
        if type(member) is int:
            return whole(member)
        if self._format == "number":
            if isinstance(member, list):
                return _array([_number(item) for item in member])
            return _number(member)
        if type(member) is str and self._format == "auto":
            try:
                return read_number(member, expected=False)
            except Inexact:
                raise
            except ValueError:
                return member
        if isinstance(member, list) and member and all(_fits_a_float(item) for item in member):
            return _array(member)
        _check_storable(member)
        return member


def as_it_came(payload: bytes) -> str | bytes:
    try:
        return payload.decode()
    except UnicodeDecodeError:
        return payload


def _parse_path(path: str, field: str) -> list[str]:
    if path.startswith("/"):
        return [key.replace("~1", "/").replace("~0", "~") for key in path.split("/")[1:]]
    dotted = re.sub(r"^\$(\.|(?=\[)|$)", "", path)
    if dotted and not _PATH.fullmatch(dotted):
        raise ValueError(f"{field} {path!r} is not a path; write the like of readings[0].value or /readings/0/value")
    return re.findall(r"[^.\[\]]+", dotted)


def _load(payload: bytes) -> Any:
    if len(payload) > MAX_JSON_BYTES:
        raise Inexact if payload[:100].lstrip().startswith((b"{", b"[")) else ValueError
    if not _LONG_NUMBER.search(payload):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(payload)
    # Slower, but takes NaN, byte order marks and the NUL of a C string, which devices do send.
    text = payload.decode(json.detect_encoding(payload[:4]) if b"\xff" in payload[:2] else "utf-8-sig")
    return json.loads(text.rstrip("\0"), parse_float=_float, parse_int=_integer)


def _float(text: str) -> float | _Unfit:
    try:
        return double(text)
    except Inexact:
        return _Unfit(text)


def _integer(text: str) -> int | _Unfit:
    return int(text) if len(text) <= 20 else _Unfit(text)


def _follow(document: Any, path: list[str]) -> Any:
    for key in path:
        if isinstance(document, dict):
            document = document[key]
        elif isinstance(document, list) and key.isdecimal():
            document = document[int(key)]
        else:
            raise KeyError(key)
    return document


def _number(member: object) -> float | int:
    if isinstance(member, str):
        return read_number(member, expected=True)
    if type(member) is int or type(member) is float:
        return member
    raise ValueError("not a number")


def _array(members: list[float | int]) -> object:
    if not all(_fits_a_float(member) for member in members):
        raise Inexact("an integer that a double cannot hold")
    return np.array(members, np.float64)


def _fits_a_float(item: object) -> bool:
    return type(item) is float or (type(item) is int and abs(item) <= 2**53)


def _check_storable(structure: object) -> None:
    level = [structure]
    for _ in range(MAX_DEPTH + 1):
        inner: list[object] = []
        for member in level:
            if isinstance(member, dict):
                inner.extend(member.values())
            elif isinstance(member, list):
                inner.extend(member)
            elif type(member) is int:
                whole(member)
            elif type(member) is _Unfit:
                raise Inexact("a number that a double cannot hold")
        if not (level := inner):
            return
    raise Inexact("nested too deeply")
