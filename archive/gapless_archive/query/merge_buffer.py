"""The samples that a scan has loaded and cannot give out yet."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gapless_archive.dedup.ordering import by_time
from gapless_archive.model.columns import Column, slices_within
from gapless_archive.model.rows import footprints, size_of
from gapless_archive.model.tier import ScanRange
from gapless_common.samples import Samples

BUFFER_BYTES = 96 << 20
CHUNK_BYTES = 12 << 20
# A piece this large is worth a chunk of its own, which saves copying it.
LONE_BYTES = 1 << 19


class _Piece(NamedTuple):
    least: int
    greatest: int
    bytes: int
    samples: Samples


class MergeBuffer:
    def __init__(self, left: ScanRange) -> None:
        self._left = left
        self._pieces: list[_Piece] = []

    def add(self, loaded: list[Samples]) -> None:
        self._pieces += [self._piece(samples) for samples in loaded if len(samples)]

    def take_before(self, key: int) -> list[Samples]:
        """Chunks in the scan's order. The caller knows that no more samples before the key can come."""
        ready, self._pieces = self._split(key)
        self._left.reached = max(self._left.reached, key)
        if sum(piece.bytes for piece in self._pieces) > BUFFER_BYTES:
            keys = np.concatenate([self._keys(piece.samples) for piece in self._pieces])
            self._left.limit = int(np.partition(keys, len(keys) // 2)[len(keys) // 2])
            self._pieces, _ = self._split(self._left.limit + 1)
        ready.sort(key=lambda piece: piece.least)
        apart = all(one.greatest < two.least and one.bytes >= LONE_BYTES for one, two in pairwise(ready))
        runs = [piece.samples for piece in ready] if apart else [Samples.join([piece.samples for piece in ready])]
        return [chunk for run in runs for chunk in self._chunks(by_time(run))]

    def _keys(self, samples: Samples) -> Column:
        return ~samples.rows["time"] if self._left.backwards else np.ascontiguousarray(samples.rows["time"])

    def _piece(self, samples: Samples) -> _Piece:
        keys = self._keys(samples)
        return _Piece(int(keys.min()), int(keys.max()), size_of(samples), samples)

    def _split(self, key: int) -> tuple[list[_Piece], list[_Piece]]:
        """What lies before the key, and the rest."""
        before, rest = list[_Piece](), list[_Piece]()
        for piece in self._pieces:
            if piece.least < key <= piece.greatest:
                early = self._keys(piece.samples) < key
                before.append(self._piece(piece.samples[early].packed()))
                rest.append(self._piece(piece.samples[~early].packed()))
            else:
                (before if piece.least < key else rest).append(piece)
        return before, rest

    def _chunks(self, samples: Samples) -> list[Samples]:
        chunks = [samples]
        if size_of(samples) > CHUNK_BYTES:
            times = np.ascontiguousarray(samples.rows["time"])
            starts = [piece.start for piece in slices_within(footprints(samples), CHUNK_BYTES)]
            edges = [*np.unique(np.searchsorted(times, times[starts])).tolist(), len(samples)]
            chunks = [samples[start:stop].packed() for start, stop in pairwise(edges)]
        return [chunk[np.arange(len(chunk))[::-1]] for chunk in reversed(chunks)] if self._left.backwards else chunks
