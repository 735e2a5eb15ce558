"""How much of all that should be recorded was, over a recent time."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from pydantic import BaseModel, Field

from gapless_archive.diagnosis.causes import Explanation, explain
from gapless_archive.master.census import kinds_of_coverage
from gapless_archive.model import results
from gapless_archive.query.reader import Reader
from gapless_common.database import Database
from gapless_common.times import SECOND

STEPS = 120


class CauseTotal(Explanation):
    channels: int
    channel_seconds: float = Field(description="The lengths of its gaps, added over the channels.")


class SiteCoverage(BaseModel):
    from_ns: int
    to_ns: int
    coverage: float | None = Field(description="The fraction of the channels' time that is no gap.")
    steps: list[float | None] = Field(description=f"The same for {STEPS} equal steps. Null before any channel began.")
    causes: list[CauseTotal] = Field(description="The costliest first.")


async def site_coverage(database: Database, reader: Reader, length: int) -> SiteCoverage:
    stop = time.time_ns()
    kinds = await kinds_of_coverage(database, stop - length, stop)
    coverages = await reader.coverage([name for name, _ in kinds], stop - length, stop)
    return await asyncio.to_thread(add_up, coverages, [count for _, count in kinds], stop - length, stop)


def add_up(coverages: Sequence[results.Coverage], counts: Sequence[int], start: int, stop: int) -> SiteCoverage:
    """Each coverage stands for that count of channels."""
    wanted, lost = [], []
    seconds: dict[str, float] = {}
    channels: Counter[str] = Counter()
    for (since, gaps, _), count in zip(coverages, counts, strict=True):
        if since is None or since >= stop:
            continue
        wanted.append((max(since, start) - start, stop - start, count))
        for gap in gaps:
            first, last = max(gap.from_ns, start) - start, min(gap.to_ns or stop, stop) - start
            lost.append((first, last, count))
            seconds[gap.cause] = seconds.get(gap.cause, 0) + (last - first) * count / SECOND
        channels.update(dict.fromkeys((gap.cause for gap in gaps), count))
    whole, missed = _by_step(wanted, stop - start), _by_step(lost, stop - start)
    causes = [
        CauseTotal(**dict(explain(cause)), channels=channels[cause], channel_seconds=s) for cause, s in seconds.items()
    ]
    return SiteCoverage(
        from_ns=start,
        to_ns=stop,
        coverage=_fraction(sum(missed), sum(whole)),
        steps=list(map(_fraction, missed, whole)),
        causes=sorted(causes, key=lambda total: -total.channel_seconds),
    )


def _by_step(intervals: list[tuple[int, int, int]], length: int) -> list[float]:
    first, last, count = np.array(intervals, np.float64).reshape(-1, 3).T
    edges = np.linspace(0, length, STEPS + 1)
    return [
        float(((np.clip(last, low, high) - np.clip(first, low, high)) * count).sum()) for low, high in pairwise(edges)
    ]


def _fraction(missed: float, whole: float) -> float | None:
    return max(0, 1 - missed / whole) if whole else None
