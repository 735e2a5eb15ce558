"""Reads a device server's report on its own polling, which is what makes most attributes' events."""

import re
from collections.abc import Iterable
from typing import NamedTuple

# Tango gives up on its cache after four periods. The margin is for a polling thread that is held up for a moment.
_STALE_PERIODS = 4
MARGIN_SECONDS = 2.0

_HEAD = re.compile(r"Polled attribute name = (\S+)\nPolling period \(mS\) = ([0-9]{1,10})\b")
_AGE = re.compile(r"\nData not updated since (.*)")
_TERM = re.compile(r"([0-9]{1,10}) (MN|S|mS)")
_SECONDS = {"MN": 60, "S": 1, "mS": 0.001}


class Polling(NamedTuple):
    period: float
    # When the server last polled the attribute, by this machine's clock. Zero if it never has.
    last_ns: int
    running: bool


def parse_polling(reports: Iterable[str], asked_ns: int) -> dict[str, Polling]:
    """By attribute, in lower case. One whose polling the device's own code triggers has no period, and is left out."""
    found = {}
    for report in reports:
        if not (head := _HEAD.match(report)) or not (period := int(head[2]) / 1000):
            continue
        found[head[1].lower()] = Polling(period, 0, running=False)
        if since := _AGE.search(report):
            age = sum(int(number) * _SECONDS[unit] for number, unit in _TERM.findall(since[1]))
            running = age <= _STALE_PERIODS * period + MARGIN_SECONDS
            found[head[1].lower()] = Polling(period, asked_ns - round(age * 1e9), running)
    return found
