"""How far a read may differ from the last update of a subscription that works, judged by the record's own fields."""

import asyncio
import math
import re
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from gapless_worker.sources.epics.records import Mask, Target

# The worker waits 30 s for the answer to an audit.
_LONGEST_SCAN = 20.0

_FIELDS = ("SCAN", "PACT", "ADEL", "MDEL")
# These are posted only together with the value, and are in other units than its deadband.
_POSTED_WITH_THE_VALUE = ("RVAL", "OVAL", "RBV")
_PERIOD = re.compile(r"(\d*\.?\d+) *seconds?")

# Reads these channels from the audited channel's server, each as a number or as text. None for one that it lacks.
ReadAll = Callable[[Sequence[str]], Awaitable[list[object]]]


class Allowance(NamedTuple):
    deadband: float = 0.0
    delay: float = 0.0


def allowance_by_name(target: Target) -> Allowance:
    is_unbounded = target.is_filtered or not target.mask & (Mask.VALUE | Mask.ARCHIVE)
    return Allowance(math.inf if is_unbounded else 0.0)


def allowance_by_fields(target: Target, scan: object, active: object, adel: object, mdel: object) -> Allowance:
    # A record that is processing has yet to post its value.
    if _number(active):
        return Allowance(math.inf)
    # Gateways and Base's pvAccess server apply MDEL whatever the mask, and a client cannot tell them from others.
    deadband = max(0.0, _number(adel), _number(mdel))
    if target.field:
        deadband = math.inf if deadband and target.field in _POSTED_WITH_THE_VALUE else 0.0
    # What is put into a scanned record is posted, or overwritten, at its next scan.
    period = _PERIOD.fullmatch(scan) if isinstance(scan, str) else None
    # The deadband lies on both sides of the value last posted for it. A first value or an alarm can be at one edge.
    return Allowance(2 * deadband, min(float(period[1]), _LONGEST_SCAN) if period else 0.0)


async def look_up_allowance(target: Target, read_all: ReadAll) -> Allowance:
    """Returns once the record has had its next scan. The channel is to be read after that."""
    if (allowance := allowance_by_name(target)).deadband:
        return allowance
    allowance = allowance_by_fields(target, *await read_all([f"{target.record}.{field}" for field in _FIELDS]))
    await asyncio.sleep(allowance.delay)
    return allowance


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, str | int | float) else 0.0
    except ValueError:
        return 0.0
