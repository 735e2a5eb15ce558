"""Sorting a window's worth of samples without a second copy of them all."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gapless_archive.dedup.ordering import by_channel
from gapless_archive.model.columns import Column, slices_within, stable_order
from gapless_archive.model.rows import owners
from gapless_archive.parquet.sample_files import GROUP_BYTES
from gapless_common.samples import ROW, Blob, Samples

# Two row groups: little enough to stay in the processor's cache while its columns are taken apart.
_CHUNK_ROWS = 2 * GROUP_BYTES // ROW.itemsize


class SortBuffer:
    """Samples gathered in place, where joining would need room for them twice."""

    def __init__(self, capacity: int) -> None:
        self._rows = np.empty(capacity, ROW)
        self._count = 0
        self._blobs: list[Blob] = []

    def clear(self, capacity: int) -> None:
        """Room of about the right size is kept, since the kernel takes longer to give it than it takes to fill."""
        if not capacity <= len(self._rows) <= 2 * capacity:
            self._rows = np.empty(capacity + capacity // 16, ROW)
        self._count, self._blobs = 0, []

    def add(self, samples: Samples) -> None:
        room = self._rows[self._count : self._count + len(samples)]
        room.view(np.uint8)[:] = samples.rows.view(np.uint8)
        if samples.blobs:
            room["value"][samples.has_blob()] += np.uint64(len(self._blobs))
            self._blobs += samples.blobs
        self._count += len(samples)

    @property
    def samples(self) -> Samples:
        return Samples(self._rows[: self._count], self._blobs)


def sorted_chunks(samples: Samples, places: Column | None = None) -> Iterator[Samples]:
    """Those at some places, which are in order of arrival: each once, by channel and time, with no channel split."""
    channels = np.ascontiguousarray(owners(samples.rows)[0])
    channels = channels if places is None else channels[places]
    order = stable_order(channels) if places is None else places[stable_order(channels)]
    counts = np.bincount(channels)
    ends = np.cumsum(counts)
    for some in slices_within(counts, _CHUNK_ROWS):
        if len(chunk := samples[order[ends[some.start] - counts[some.start] : ends[some.stop - 1]]]):
            owners(chunk.rows)[1][:] = 0
            yield by_channel(chunk.packed())


def ahead(chunks: Iterator[Samples]) -> Iterator[Samples]:
    """Makes the next chunk on another thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as thread:
        making = thread.submit(next, chunks, None)
        while (chunk := making.result()) is not None:
            making = thread.submit(next, chunks, None)
            yield chunk
