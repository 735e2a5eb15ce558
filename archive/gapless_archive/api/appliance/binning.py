"""The appliance's bins: aligned to the Unix epoch, stamped at their centres, and filled where they are empty."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gapless_archive.api.appliance.retrieval import Retrieval
from gapless_archive.api.appliance.selection import chosen_in_bins, last_of_each
from gapless_archive.model.results import BIN
from gapless_archive.query.chunks import Chunks, gather
from gapless_archive.query.reads.bins import Bins, Grid, summarised
from gapless_common.samples import Samples, ValueType, new_rows
from gapless_common.values import encode_array

# Beyond this many, one pass over the range is quicker than looking each up.
_FEW_LOOKUPS = 200
_BYTES_AT_ONCE = 16 * 2**20


class Filling(NamedTuple):
    """An item for each bin of the reply."""

    centres: NDArray[np.int64]
    # The position, among the bins that have samples, of this one or else the last before it.
    source: NDArray[np.int64]
    empty: NDArray[np.bool_]


class Binning:
    def __init__(self, retrieval: Retrieval, width: int) -> None:
        self.retrieval = retrieval
        self.width = width
        # The prior sample stands alone in the bin before the first, unless a gap keeps it from there.
        self._seed_bin = (retrieval.start // width - 1) * width
        own = retrieval.prior.rows
        carried = np.maximum(own["time"], max(self._seed_bin + width // 2, -(2**63)))
        self._prior = retrieval.prior[~retrieval.holes.forbid(own, carried)]

    def seed(self) -> Samples:
        rows = self._prior.rows.copy()
        if len(rows):
            rows["time"] = Grid.of_width(self._seed_bin, self._seed_bin + 1, self.width).origin
        return Samples(rows, self._prior.blobs)

    async def summaries(self) -> Bins:
        """Of the range, without the seed."""
        reader, name, end = self.retrieval.reader, self.retrieval.name, self.retrieval.end
        [facts] = await reader.facts([name])
        if facts is None or (start := max(self.retrieval.start, facts.first_ns)) > min(end, facts.last_ns):
            return np.zeros(0, BIN)
        grid = Grid.of_width(start, min(end, facts.last_ns) + 1, self.width)
        return await reader.bins(name, start, min(end, facts.last_ns) + 1, self.width, origin=grid.origin)

    def seeded(self, summaries: Bins) -> Bins:
        return np.concatenate((summarised(self.seed(), self.width), summaries))

    async def fill(self, times: NDArray[np.int64]) -> Filling:
        """From the first of the bins that hold these times to the end of the range. An empty bin is left out if a gap
        lies between it and the last sample."""
        if not len(times):
            return Filling(times, times, np.zeros(0, bool))
        held = times // self.width * self.width
        starts = Grid.of_width(int(held[0]), self.retrieval.end + 1, self.width).starts()
        centres, source = starts + self.width // 2, held.searchsorted(starts, "right") - 1
        empty = held[source] != starts
        ends = np.minimum(held + (self.width - 1), self.retrieval.end)
        repeated = np.isin(np.arange(len(held)), source[empty])
        # Where no gap touches a bin, any of its times will do for that of its last sample.
        wanted = repeated & (self.retrieval.holes.touch(held, ends) | (held == self._seed_bin))
        guesses = Samples(new_rows(len(held)))
        guesses.rows["time"] = ends
        found = await self._last_samples(ends[wanted])
        last = Samples.join([guesses, found])[np.where(wanted, len(held) + wanted.cumsum() - 1, np.arange(len(held)))]
        kept = ~(empty & self.retrieval.holes.forbid(last.rows[source], np.maximum(centres, last.rows["time"][source])))
        return Filling(centres[kept], source[kept], empty[kept])

    async def _last_samples(self, ends: NDArray[np.int64]) -> Samples:
        retrieval = self.retrieval
        parts = [self._prior] if len(ends) and ends[0] < self._seed_bin + self.width else []
        rest = ends[len(parts) :]
        if len(rest) <= _FEW_LOOKUPS:
            found = [await retrieval.reader.at([retrieval.name], end) for end in rest.tolist()]
            # A lookup finds nothing where lost samples follow the last one.
            if all(map(len, found)):
                return Samples.join([Samples(), *parts, *found])
        lasts = await gather(chosen_in_bins(retrieval.in_range(), self.width, last_of_each))
        return Samples.join([*parts, lasts[lasts.rows["time"].searchsorted(rest, "right") - 1]])


def doubles(times: NDArray[np.int64], values: NDArray[Any], severities: NDArray[Any]) -> Samples:
    """Scalars, or an array for each row of a matrix."""
    rows = new_rows(len(times))
    rows["time"], rows["severity"] = times, severities
    if values.ndim == 1:
        rows["type"], rows["value"] = ValueType.FLOAT64, values.astype(np.float64).view(np.uint64)
        return Samples(rows)
    rows["type"], rows["value"] = ValueType.ARRAY, np.arange(len(rows))
    return Samples(rows, [encode_array(row) for row in values])


async def in_pieces(samples: Samples) -> Chunks:
    """Filling may repeat one large array many times."""
    step = max(1, _BYTES_AT_ONCE // max(64, int(samples.sizes().max(initial=0))))
    for start in range(0, len(samples), step):
        yield samples[start : start + step]
