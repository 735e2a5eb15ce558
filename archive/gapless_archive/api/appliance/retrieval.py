"""One channel over a range, by the appliance's rules."""

from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from gapless_archive.model.results import LATEST
from gapless_archive.query.chunks import Chunks
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.coverage import Holes
from gapless_common.samples import Flag, Samples
from gapless_common.times import SECOND


@dataclass(frozen=True)
class Retrieval:
    reader: Reader
    name: str
    start: int
    # Included.
    end: int
    # The last sample before the start, unless there is one at the start.
    prior: Samples
    # From the prior sample on. The centre of the last bin may lie past the end.
    holes: Holes

    @classmethod
    async def open(cls, reader: Reader, name: str, start: int, end: int) -> "Retrieval":
        prior = await reader.at([name], start)
        prior = prior[prior.rows["time"] < start]
        [coverage] = await reader.coverage([name], int(prior.rows["time"].min(initial=start)))
        return cls(reader, name, start, end, prior, Holes(coverage.gaps, coverage.confirmed_ns))

    def in_range(self) -> Chunks:
        return self.reader.samples([self.name], self.start, self.end + 1)

    async def after_prior(self, chunks: Chunks) -> Chunks:
        async with aclosing(chunks):
            yield self.prior
            async for chunk in chunks:
                yield chunk


class Losses:
    """Marks the first sample after each gap as the appliance does, so that Phoebus draws the gap."""

    def __init__(self, holes: Holes) -> None:
        self._spans = np.array([span for span in holes.spans if span[1] != LATEST], np.int64).reshape(-1, 2)

    def fields(self, samples: Samples) -> dict[int, dict[str, str]]:
        """By position. Each call brings later samples."""
        if not len(samples) or not len(self._spans):
            return {}
        times = np.ascontiguousarray(samples.rows["time"])
        # A gap begins a little before its hole, so it may hold samples from before the loss. The value that the source
        # gave on connecting again is the only one in it that is known to be from after.
        initial = np.append(np.flatnonzero(samples.rows["flags"] & Flag.INITIAL.value), len(samples))
        first_value = initial[initial.searchsorted(times.searchsorted(self._spans[:, 0], "right"))]
        positions = np.minimum(first_value, times.searchsorted(self._spans[:, 1]))
        here = positions < len(samples)
        spans, self._spans = self._spans[here], self._spans[~here]
        fields: dict[int, dict[str, str]] = {}
        for position, (lost, regained) in zip(positions[here].tolist(), spans, strict=True):
            marks = fields.setdefault(position, {"cnxlostepsecs": str(lost // SECOND)})
            marks["cnxregainedepsecs"] = str(regained // SECOND)
        return fields
