"""Many channels beside the samples of a reference channel."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from gapless_archive.model.kinds import ABSENT, absent, pick
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.chunks import by_channel
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.coverage import Holes
from gapless_common.samples import NO_EVENT, Rows, Samples

Match = Literal["previous", "nearest", "event"]
_CELLS_AT_ONCE = 250_000
_FAR = np.uint64(2**64 - 1)


@dataclass(frozen=True)
class Alignment:
    match: Match
    # The greatest distance in time. Only `previous` can do without one.
    tolerance: int | None = None
    # A sample from before a gap matches after it, if the source has confirmed it.
    confirmed: bool = False


async def align(
    reader: Reader, reference: str, names: Sequence[str], start: int, stop: int, rule: Alignment
) -> AsyncGenerator[tuple[Samples, list[Samples]], None]:
    """Pieces of the reference, each with a row for each of its samples from every channel. At least one piece."""
    rows_at_once = max(1, _CELLS_AT_ONCE // max(1, len(names)))
    empty = True
    async with aclosing(reader.samples([reference], start, stop)) as chunks:
        async for chunk in chunks:
            times = chunk.rows["time"]
            first = 0
            while first < len(chunk):
                last = int(times.searchsorted(times[min(len(chunk), first + rows_at_once) - 1], "right"))
                yield chunk[first:last], await _align_piece(reader, chunk[first:last].rows, names, rule)
                first, empty = last, False
    if empty:
        yield Samples(), [Samples()] * len(names)


async def _align_piece(reader: Reader, reference: Rows, names: Sequence[str], rule: Alignment) -> list[Samples]:
    first, last = reference["time"][[0, -1]].tolist()
    neighbours = [_Neighbours(reference, rule) for _ in names]

    def offer(chunk: Samples) -> None:
        for position, samples in by_channel(chunk).items():
            neighbours[position].offer(samples)

    reach = 0 if rule.match == "previous" else rule.tolerance or 0
    start, stop = max(EARLIEST, first - reach), min(LATEST, last + reach + 1)
    earliest = start
    if rule.match == "previous":
        seeds = await reader.at(names, first)
        earliest, start = int(seeds.rows["time"].min(initial=first)), first + 1
        await asyncio.to_thread(offer, seeds)
    if start < stop:
        async with aclosing(reader.samples(names, start, stop)) as chunks:
            async for chunk in chunks:
                await asyncio.to_thread(offer, chunk)
    if rule.match == "event":
        # A sample of the same pulse is carried nowhere, so gaps do not matter.
        holes = [Holes([])] * len(names)
    else:
        coverages = await reader.coverage(names, earliest, stop)
        holes = [Holes(each.gaps, each.confirmed_ns if rule.confirmed else ()) for each in coverages]
    return await asyncio.to_thread(lambda: [each.best(gaps) for each, gaps in zip(neighbours, holes, strict=True)])


class _Neighbours:
    """For each sample of the reference, one channel's last sample up to it and its first after it."""

    def __init__(self, reference: Rows, rule: Alignment) -> None:
        self._times = np.ascontiguousarray(reference["time"])
        self._events = reference["event"]
        self._rule = rule
        self._before = self._after = absent(len(reference))

    def offer(self, samples: Samples) -> None:
        """Each call brings later samples."""
        after = np.searchsorted(samples.rows["time"], self._times, "right")
        if self._rule.match == "event":
            before, after = _of_same_event(samples.rows["event"], self._events, after)
        else:
            before, after = after - 1, np.where(after < len(samples), after, -1)
        self._before = _choose(before >= 0, pick(samples, before), self._before)
        if self._rule.match != "previous":
            self._after = _choose(self._after.rows["type"] == ABSENT, pick(samples, after), self._after)

    def best(self, holes: Holes) -> Samples:
        before, after = self._distance(self._before.rows, holes), self._distance(self._after.rows, holes)
        nearer = _choose(before <= after, self._before, self._after)
        return _choose(np.minimum(before, after) < _FAR, nearer, absent(len(nearer)))

    def _distance(self, rows: Rows, holes: Holes) -> NDArray[np.uint64]:
        distance = (np.maximum(rows["time"], self._times) - np.minimum(rows["time"], self._times)).view(np.uint64)
        usable = (rows["type"] != ABSENT) & ~holes.forbid(rows, self._times)
        if self._rule.tolerance is not None:
            usable &= distance <= self._rule.tolerance
        return np.where(usable, distance, _FAR)


def _of_same_event(
    events: NDArray[np.int64], wanted: NDArray[np.int64], places: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The last position before each place, and the first from it on, that has the wanted event. Else -1."""
    _, ranks = np.unique(np.concatenate((events, wanted)), return_inverse=True)
    order = np.argsort(events, kind="stable")
    scale = len(events) + 1
    found = np.searchsorted(ranks[order] * scale + order, ranks[len(events) :] * scale + places)
    padded = np.concatenate(([-1], order, [-1]))
    before, after = (
        np.where((events[side] == wanted) & (wanted != NO_EVENT), side, -1)
        for side in (padded[found], padded[found + 1])
    )
    return before, after


def _choose(condition: NDArray[np.bool_], if_true: Samples, if_false: Samples) -> Samples:
    count = len(condition)
    return Samples.join([if_true, if_false])[np.arange(count) + np.where(condition, 0, count)].packed()
