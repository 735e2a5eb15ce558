"""Statistics in bins of time. A bin holds its own samples only, so nothing is ever carried into one."""

import asyncio
from contextlib import aclosing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless_archive.model.errors import BadQuery
from gapless_archive.model.kinds import ABSENT
from gapless_archive.model.results import BIN
from gapless_archive.parquet.summaries import SUMMARY_NS, add_up, as_bins, summarise
from gapless_archive.query.chunks import Chunks
from gapless_common.samples import Samples
from gapless_common.times import FIRST_DATE_NS, SECOND

MAX_BINS = 1_000_000
# Differences of times must fit 64 bits.
_LONGEST = 250 * 365 * 86400 * SECOND
_ONE_KEY = np.zeros(1, np.uint64)

Bins = NDArray[Any]


class Grid(NamedTuple):
    """Bin k is from origin + k * width."""

    origin: int
    width: int
    size: int

    @classmethod
    def of_width(cls, start: int, stop: int, width: int) -> "Grid":
        """Aligned to the Unix epoch."""
        return cls._reaching(start, stop, start - start % width, width)

    @classmethod
    def of_count(cls, start: int, stop: int, count: int) -> "Grid":
        """At most so many bins. Wide ones are made to fit the stored summaries, which spares reading the samples."""
        unit = SUMMARY_NS if stop - start > count * SUMMARY_NS else 1
        origin = start - start % unit
        return cls._reaching(start, stop, origin, max(1, -((origin - stop) // (count * unit))) * unit)

    @classmethod
    def _reaching(cls, start: int, stop: int, origin: int, width: int) -> "Grid":
        size = -((origin - stop) // width) if start < stop else 0
        if size > MAX_BINS:
            raise BadQuery(f"that makes {size:,} bins, and the most is {MAX_BINS:,}; use wider bins or a shorter range")
        if size * width > _LONGEST or not FIRST_DATE_NS <= origin < origin + max(1, size) * width < 2**63:
            raise BadQuery("the bins must span less than 250 years, between 1679 and 2260")
        return cls(origin, width, size)

    def starts(self) -> NDArray[np.int64]:
        return self.origin + self.width * np.arange(self.size)

    def with_empty(self, bins: Bins) -> Bins:
        whole = np.zeros(self.size, BIN)
        for statistic in ("min", "max", "mean", "m2"):
            whole[statistic] = np.nan
        whole["time"] = self.starts()
        whole[(bins["time"] - self.origin) // self.width] = bins
        return whole


def variance(bins: Bins) -> NDArray[np.float64]:
    """Of a sample, with n - 1. That of a single number is 0."""
    return np.asarray(bins["m2"] / np.maximum(1, bins["numbers"] - 1))


def summarised(samples: Samples, width: int, origin: int = 0) -> Bins:
    return as_bins(summarise(samples, _ONE_KEY, width, origin))


async def bins_of(chunks: Chunks, grid: Grid) -> Bins:
    """For values that have no stored summaries, such as the members of structures."""
    pieces = []
    async with aclosing(chunks):
        async for chunk in chunks:
            present = chunk[chunk.rows["type"] != ABSENT]
            pieces.append(await asyncio.to_thread(summarise, present, _ONE_KEY, grid.width, grid.origin))
    return as_bins(add_up(pieces))
