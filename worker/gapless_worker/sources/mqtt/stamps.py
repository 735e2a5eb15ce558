"""The times that are written in payloads."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DECIMAL = re.compile(r"[-+]?[0-9]{1,30}(\.[0-9]{0,30})?([eE][-+]?[0-9]{1,2})?")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?")

_HALF_HOUR_NS = 1800 * 10**9
# In half hours: how far a zone can be from UTC.
_ZONES = range(2, 29)
# Delivery and an unsynchronised clock account for this much.
_SLACK_NS = 30 * 10**9
# A backlog catches up. Messages that stay equally late, within the second figure, for the first are no backlog.
_STEADY_NS, _JITTER_NS = 5 * 10**9, 10**9


def parse_zone(name: str) -> tzinfo:
    if name in ("UTC", "Z"):
        return UTC
    if offset := _OFFSET.fullmatch(name):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"timeZone {name!r} is not a zone; write the like of Europe/Berlin or -07:00") from None


def read_time(written: object, unit: str, zone: tzinfo, near_ns: int) -> int:
    """Raises ValueError. Of a local time that a change of the clocks repeats, the one nearer to `near_ns`."""
    if _DECIMAL.fullmatch(text := str(written).strip()):
        number = Decimal(text)
        # Any time from 1973 to 5138 has a size of its own in each unit.
        fitting = (scale for scale in _NANOSECONDS.values() if abs(number) * scale < 10**20)
        return int(number * (next(fitting, 1) if unit == "auto" else _NANOSECONDS[unit]))
    moment = datetime.fromisoformat(text.upper())
    if ":" not in text and "T" not in text.upper():
        raise ValueError("a date without a time of day")
    first, second = (
        (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold) - _EPOCH) // timedelta(microseconds=1) * 1000
        for fold in (0, 1)
    )
    if second < first:
        raise ValueError("a change of the clocks skipped this time")
    time_ns = min(first, second, key=lambda candidate: abs(candidate - near_ns))
    if below_microseconds := re.search(r"[.,][0-9]{6}([0-9]{1,3})", text):
        time_ns += int(below_microseconds[1].ljust(3, "0"))
    return time_ns


class ZoneCheck:
    """Notices that one topic's times are off by the hours of a time zone."""

    def __init__(self) -> None:
        # How far the times are ahead. 0 unless that is established.
        self.hours = 0.0
        self._late = False
        # When the offset last changed, and to what.
        self._steady = (0, 0)

    def is_off(self, time_ns: int, now_ns: int, *, waited: bool) -> bool:
        """`waited`: the broker may have kept the message for any length of time."""
        offset = time_ns - now_ns
        halves = round(offset / _HALF_HOUR_NS)
        if abs(offset - self._steady[1]) > _JITTER_NS:
            self._steady = (now_ns, offset)
        if abs(halves) not in _ZONES or abs(offset - halves * _HALF_HOUR_NS) > _SLACK_NS:
            self._late = offset < -_SLACK_NS
            if not waited or not self._late:
                self.hours = 0.0
            return False
        # A device that sends what it has buffered passes through whole hours on its way to the present.
        if halves > 0 or not (waited or self._late) or now_ns - self._steady[0] >= _STEADY_NS:
            self.hours = halves / 2
        return self.hours == halves / 2

    @property
    def remark(self) -> str:
        if not self.hours:
            return ""
        return (
            f"The times in its messages are {abs(self.hours):g} h {'ahead' if self.hours > 0 else 'behind'}, so "
            "they are stored under their arrival. If the publisher writes local time with no offset, set "
            "source.mqtt.timeZone. Otherwise correct its clock."
        )
