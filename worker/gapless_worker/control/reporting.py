"""Says how the holds are doing, in the terms of a report."""

from collections import defaultdict
from typing import NamedTuple

from gapless_common.control.holds import MESSAGE_CHARACTERS
from gapless_protos.control_pb2 import CONNECTING, DOWN, EXCESS, FLOWING, GONE, LEAVING, WATCHING, Holding, HoldState
from gapless_worker.pipeline.meter import Meter
from gapless_worker.recording.holds import Hold, Holds

# An entry of a report, without its names and its reason.
_ENTRY_CHARACTERS = 64
_UNMEASURED = (-1.0, 0.0)


class _News(NamedTuple):
    recipe: str
    throttled: bool
    state: HoldState.ValueType
    reason: str
    updates: float
    bytes: float
    origin: str = ""
    remarks: tuple[tuple[str, str], ...] = ()

    def characters(self) -> int:
        return _ENTRY_CHARACTERS + len(self.reason) + len(self.origin) + sum(len(text) for _, text in self.remarks)


def take_holdings(holds: Holds, meter: Meter) -> list[Holding]:
    """As many of the changed holds as fit one report."""
    groups: defaultdict[_News, list[str]] = defaultdict(list)
    size = 0
    for name in holds.changed:
        if size >= MESSAGE_CHARACTERS:
            break
        if hold := holds.by_name.get(name):
            news = _News(hold.recipe, hold.throttled, *_state(hold, meter), *_rates(hold, meter), *_findings(hold))
        else:
            news = _News("", False, GONE, "", *_UNMEASURED)
        size += len(name) + 4 + (0 if news in groups else news.characters())
        groups[news].append(name)
    holdings = []
    for news, names in groups.items():
        for name in names:
            del holds.changed[name]
        holding = Holding(channels=names, recipe=news.recipe, throttled=news.throttled, state=news.state)
        holding.reason, holding.origin = news.reason, news.origin
        holding.remarks.update(news.remarks)
        # They were measured as 32-bit floats.
        holding.updates, holding.bytes = float(f"{news.updates:.3g}"), float(f"{news.bytes:.3g}")
        holdings.append(holding)
    return holdings


def _findings(hold: Hold) -> tuple[str, tuple[tuple[str, str], ...]]:
    if (reading := hold.reading) is None:
        return "", ()
    remarks = reading.remarks
    for child in (reading.children or {}).values():
        if child.remarks:
            remarks = {topic: f"{child.name}: {text}" for topic, text in child.remarks.items()} | remarks
    return reading.origin, tuple(sorted(remarks.items())) if remarks else ()


def _state(hold: Hold, meter: Meter) -> tuple[HoldState.ValueType, str]:
    if hold.leaving:
        return LEAVING, ""
    if (reading := hold.reading) is None:
        return DOWN, "this worker's release cannot read the Subscription"
    if not reading.connected:
        return DOWN if reading.reason else CONNECTING, reading.reason
    for member in reading.family() if meter.excess else ():
        if member.handle in meter.excess:
            return EXCESS, meter.excess[member.handle]
    return WATCHING if meter.is_watching(reading.handle) else FLOWING, ""


def _rates(hold: Hold, meter: Meter) -> tuple[float, float]:
    if hold.reading is None:
        return _UNMEASURED
    updates, size = meter.rates(hold.reading.handle)
    for child in (hold.reading.children or {}).values():
        child_updates, child_size = meter.rates(child.handle)
        updates, size = max(updates, 0) + max(child_updates, 0), size + child_size
    return updates, size
