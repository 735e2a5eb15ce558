"""Holds what was stored of one counter against the gaps that were declared for it."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Hole:
    """Between two stored samples, in seconds since the Unix epoch."""

    after: float
    before: float
    # How many values are missing. Across a restart of the IOC that cannot be known, and it is None.
    missing: int | None

    @property
    def seconds(self):
        return self.before - self.after


@dataclass
class Verdict:
    stored: int = 0
    holes: list[Hole] = field(default_factory=list)
    # When each value was stored again or out of order, and when each hole began that no gap contains.
    repeats: list[float] = field(default_factory=list)
    undeclared: list[float] = field(default_factory=list)
    # When each gap began, and by how many seconds it is wider than its hole.
    excess: list[tuple[float, float]] = field(default_factory=list)


def judge(data, gaps, ioc_starts, period):
    times, steps = np.array(data["time_ns"]) / 1e9, np.diff(data["value"])
    restarted = np.diff(np.searchsorted(ioc_starts, data["time_ns"])) > 0
    verdict = Verdict(len(times), repeats=times[1:][(steps < 1) & ~restarted].tolist())
    for at in np.flatnonzero((steps > 1) | restarted):
        verdict.holes.append(Hole(times[at], times[at + 1], None if restarted[at] else int(steps[at]) - 1))
    spans = [(gap["from_ns"] / 1e9, (gap["to_ns"] or math.inf) / 1e9) for gap in gaps]
    for hole in verdict.holes:
        # A missing value's time is not known, but it lies about a period from its neighbour's.
        inset = min(1.5 * period, hole.seconds / 2)
        covered_to = hole.after + inset
        for start, end in spans:
            if start <= covered_to:
                covered_to = max(covered_to, end)
        if covered_to == hole.after + inset or covered_to < hole.before - inset:
            verdict.undeclared.append(hole.after)
    for start, end in spans:
        holes = sum(hole.seconds - period for hole in verdict.holes if hole.after < end and start < hole.before)
        verdict.excess.append((start, end - start - holes))
    return verdict
