"""What a channel's name says about the way in which an IOC posts and stamps it."""

import re
from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import NamedTuple, Self

# A stamp that is this much older than the earliest moment at which its update can have arrived is not that update's.
STALE_NS = 250 * 10**6

_NAME = re.compile(r"(?P<record>[^.]*)\.(?P<field>[A-Z][A-Z0-9_]*|)\$?(?P<slice>\[[^]]*])?(?P<filter>\{.*)?", re.DOTALL)
_ALARM_FIELDS = frozenset({"SEVR", "STAT", "AMSG"})
_RESULTS = _ALARM_FIELDS | {"RVAL", "OVAL"}
_SETTINGS = frozenset(
    {"HIHI", "HIGH", "LOW", "LOLO", "HHSV", "HSV", "LSV", "LLSV", "HYST", "ADEL", "MDEL"}
    | {"HOPR", "LOPR", "DRVH", "DRVL", "EGU", "PREC", "DESC", "SCAN", "CALC"}
)


class Mask(IntFlag):
    """Base's DBE bits."""

    VALUE = 1
    ARCHIVE = 2
    ALARM = 4


class Stamp(IntEnum):
    """Every field carries the time at which its record last processed. This is when that is also the field's time."""

    ALWAYS = 0
    # Processing may post the field, and so may a put.
    IF_FRESH = 1
    NEVER = 2


class Target(NamedTuple):
    record: str
    # Empty for the record's value.
    field: str
    # The server is asked to drop or alter updates.
    is_filtered: bool
    mask: Mask

    @classmethod
    def of(cls, name: str, mask: Sequence[str]) -> Self:
        """Base posts some fields, such as SEVR, as value events only."""
        record, field, is_filtered = name, "", False
        if "." in name and (match := _NAME.fullmatch(name)):
            record, field, is_filtered = match["record"], match["field"], bool(match["filter"])
        field = "" if field == "VAL" else field
        if mask:
            return cls(record, field, is_filtered, Mask(sum({Mask[event.upper()] for event in mask})))
        return cls(record, field, is_filtered, _FOR_FIELDS if field else _FOR_VALUES)

    @property
    def stamp(self) -> Stamp:
        if not self.field or self.field in _RESULTS:
            return Stamp.ALWAYS
        return Stamp.NEVER if self.field in _SETTINGS else Stamp.IF_FRESH

    @property
    def is_posted_without_alarm(self) -> bool:
        return self.field in _ALARM_FIELDS or self.field in _SETTINGS

    @property
    def follows_alarms(self) -> bool:
        """Every field carries its record's alarm, but only the value is posted when that changes."""
        return not self.field and Mask.ALARM in self.mask


_FOR_VALUES = Mask.ARCHIVE | Mask.ALARM
_FOR_FIELDS = Mask.VALUE | _FOR_VALUES
