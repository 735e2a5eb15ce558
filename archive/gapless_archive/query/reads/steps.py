"""A long range thinned to one sample in each step."""

from contextlib import aclosing
from typing import NamedTuple

from gapless_archive.model.columns import run_starts
from gapless_archive.query.chunks import Chunks
from gapless_archive.query.reader import Reader
from gapless_common.samples import NO_EVENT, Samples


class EventCondition(NamedTuple):
    """Holds where event % modulus == remainder, or with no modulus where event == remainder."""

    modulus: int | None
    remainder: int

    def select(self, samples: Samples) -> Samples:
        events = samples.rows["event"]
        return samples[(events != NO_EVENT) & ((events % self.modulus if self.modulus else events) == self.remainder)]


async def scan(
    reader: Reader, name: str, start: int, stop: int, step: int, condition: EventCondition | None = None
) -> Chunks:
    """The first sample of each step that meets the condition. Steps are aligned to the Unix epoch."""
    while start < stop:
        async with aclosing(reader.samples([name], start, stop)) as chunks:
            async for chunk in chunks:
                if not len(chunk):
                    continue
                first, last = chunk.rows["time"][[0, -1]].tolist()
                chosen = chunk[int(chunk.rows["time"].searchsorted(start)) :]
                chosen = condition.select(chosen) if condition else chosen
                if len(chosen):
                    steps = chosen.rows["time"] // step
                    yield chosen[run_starts(steps)].packed()
                    start = (int(steps[-1]) + 1) * step
                # Whole chunks lie before the next step. Begin again there rather than read them.
                if start - last > last - first:
                    break
            else:
                return
