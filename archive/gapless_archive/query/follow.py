"""Samples as they are ingested."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Sequence

import numpy as np

from gapless_archive.dedup.ordering import by_time, repeats
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import FellBehind, Moved
from gapless_archive.model.results import EARLIEST
from gapless_archive.model.rows import size_of
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import ROW_GRACE_SECONDS
from gapless_archive.recent.blocks import blocks_with
from gapless_archive.recent.writes import load_entries, writes_after
from gapless_common.samples import Flag, Samples

POLL_SECONDS = 0.1
# How far back a second holder's copies are recognised one by one.
_MEMORY_SECONDS = 10
_MEMORY_BYTES = 32 << 20


class _NewWrites:
    """Writes commit out of order, so a number alone cannot say which have been seen."""

    def __init__(self) -> None:
        self._settled = 0
        self._seen: set[int] = set()
        self._polled = time.monotonic()

    async def advance(self, tiers: Tiers) -> list[int]:
        writes, settled = await writes_after(tiers.database, self._settled)
        if time.monotonic() - self._polled > ROW_GRACE_SECONDS:
            raise Moved
        new = sorted(set(writes or ()) - self._seen)
        self._seen, self._settled, self._polled = set(writes or ()), settled or self._settled, time.monotonic()
        return new


class _Memory:
    """What has been given out lately."""

    def __init__(self, count: int, known: Samples) -> None:
        self._chunks: deque[tuple[float, Samples]] = deque()
        self._bytes = 0
        # By position: the latest time that has been forgotten, and the latest that has been given.
        self._floors = np.full(count, EARLIEST)
        self._floors[known.rows["channel"]] = known.rows["time"]
        self._latest = self._floors.copy()

    def novel(self, samples: Samples) -> Samples:
        samples = by_time(samples)
        channels, times = samples.rows["channel"], samples.rows["time"]
        new = (times > self._floors[channels]) | (samples.rows["flags"] & Flag.OUT_OF_ORDER != 0)
        if (doubtful := new & (times <= self._latest[channels])).any():
            earliest = times[doubtful].min()
            known = [chunk for _, chunk in self._chunks if chunk.rows["time"][-1] >= earliest]
            new[doubtful] = ~repeats(Samples.join(known), samples[doubtful])
        if len(samples := samples[new].packed()):
            self._remember(samples)
        return samples

    def _remember(self, samples: Samples) -> None:
        self._chunks.append((time.monotonic(), Samples(samples.rows.copy(), samples.blobs)))
        self._bytes += size_of(samples)
        _raise_to(self._latest, samples)
        while self._chunks and (self._bytes > _MEMORY_BYTES or self._chunks[0][0] < time.monotonic() - _MEMORY_SECONDS):
            _, forgotten = self._chunks.popleft()
            self._bytes -= size_of(forgotten)
            _raise_to(self._floors, forgotten)


def _raise_to(times: Column, samples: Samples) -> None:
    np.maximum.at(times, samples.rows["channel"], samples.rows["time"])


async def follow(tiers: Tiers, names: Sequence[str], known: Samples) -> AsyncGenerator[Samples]:
    """`known` has each channel's newest sample. What is older comes only if it is flagged as out of order."""
    new_writes, memory, selection = _NewWrites(), _Memory(len(names), known), await tiers.select(names)
    await new_writes.advance(tiers)
    while True:
        yield Samples()
        await asyncio.sleep(POLL_SECONDS)
        try:
            if not (writes := await new_writes.advance(tiers)):
                continue
            if len(selection.positions) < len(names):
                selection = await tiers.select(names)
            entries = blocks_with(await load_entries(tiers.database, writes), selection)
            async for chunk in tiers.recent.chunks(entries, selection):
                chunk = chunk[~await Deduplicator(tiers).duplicates(selection, chunk)]
                chunk.rows["channel"] &= np.uint64(0xFFFFFFFF)
                if len(novel := await asyncio.to_thread(memory.novel, chunk)):
                    yield novel
        except Moved:
            raise FellBehind("this reader fell behind, and samples that it had not seen have been compacted") from None
