"""How far an attribute may move, and for how long, before its server owes an event."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

# The server compares in the attribute's own type, which may be a float of 32 bits.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Thresholds:
    # Infinite if not set. Of a threshold with two sides, the wider.
    absolute: float = math.inf
    percent: float = math.inf
    # The seconds after which an archive event is sent whatever the value.
    period: float = math.inf

    @classmethod
    def of(cls, configuration: Any, kind: str) -> Self:
        if kind == "change":
            event = configuration.events.ch_event
            return cls(_width(event.abs_change), _width(event.rel_change))
        event = configuration.events.arch_event
        return cls(
            _width(event.archive_abs_change), _width(event.archive_rel_change), _width(event.archive_period) / 1e3
        )

    @property
    def are_set(self) -> bool:
        return min(self.absolute, self.percent) < math.inf

    def deadband(self, last: object, present: object, *, last_was_event: bool) -> float:
        """As `Sink.audited` takes it. An array has none, so for one it says whether the difference is explained."""
        old, new = np.asarray(last), np.asarray(present)
        if not self.are_set or old.shape != new.shape or old.dtype != new.dtype or old.dtype.kind not in "iuf":
            return 0.0
        # For integers the server's percentage is a whole number.
        share = float(self.percent if old.dtype.kind == "f" else np.ceil(self.percent)) / 100
        with np.errstate(all="ignore"):
            size = np.abs(old.astype(float))
            # The server measures from its last event. A value that was read may lie at one edge of the band around
            # that, and the present one at the other.
            reference, sides = (size, 1) if last_was_event else (size / (1 - min(share, 1)), 2)
            band = sides * np.fmin(self.absolute, share * reference if share < 1 else math.inf) * (1 + _ROUNDING)
            if not old.ndim:
                return float(band)
            within = (np.abs(new.astype(float) - old) <= band) | (new == old) | (np.isnan(new) & np.isnan(old))
        return math.inf if within.all() else 0.0


def _width(text: str) -> float:
    try:
        width = max(abs(float(side)) for side in text.split(","))
    except ValueError:
        return math.inf
    return width if width > 0 else math.inf
