"""Statistics by interval: from summaries where whole ones fit, and from samples for the rest."""

import asyncio
from functools import partial

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.model.columns import Column
from gapless_archive.model.results import BIN
from gapless_archive.parquet.parts import find_parts
from gapless_archive.parquet.summaries import SUMMARY_NS, add_up, bin_starts, read_summaries, summarise
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.scan import Scan, scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.tier import blocks_with

# Each stretch of samples is a read of its own. Past this many, the nearest are read as one.
_MAX_STRETCHES = 32


async def binned(tiers: Tiers, selection: Selection, start: int, stop: int, width: int, origin: int) -> Column:
    """For a selection of one channel. Raises Moved."""
    summaries, stretches = [], [(start, stop)]
    if width >= SUMMARY_NS and stop - start >= SUMMARY_NS and len(selection.positions):
        stored, stretches = await _plan(tiers, selection, start, stop, width, origin)
        stored["time"] = bin_starts(stored["time"], width, origin)
        summaries.append(stored)
    hider = Hiding(tiers).hidden
    for since, until in stretches:
        async for chunk in scan(tiers, Scan(selection, since, until - 1, hider=hider)):
            summaries.append(await asyncio.to_thread(summarise, chunk, selection.keys, width, origin))
    total = await asyncio.to_thread(add_up, summaries)
    bins: Column = total[list(BIN.names or ())].astype(BIN)
    return bins


async def _plan(
    tiers: Tiers, selection: Selection, start: int, stop: int, width: int, origin: int
) -> tuple[Column, list[tuple[int, int]]]:
    """The summaries that can be used, and the stretches of time that they leave."""
    channel = int(selection.ids[0])
    async with tiers.snapshot() as (connection, directory):
        # The summaries of samples that are gone are still there.
        expired = await connection.fetchval("SELECT expired_before FROM channels WHERE id = $1", channel)
        lost = await connection.fetch("SELECT first_time, last_time FROM losses WHERE channel = $1", channel)
        low = -(-max(start, start if expired is None else expired) // SUMMARY_NS) * SUMMARY_NS
        high = max(low, stop // SUMMARY_NS * SUMMARY_NS)
        low, high = min(low, stop), min(high, stop)
        overlapping = "kind = 'summaries' AND last_time >= $1 AND first_time < $2 ORDER BY last_window"
        parts = await find_parts(connection, overlapping, low, high)
    key, pieces = int(selection.keys.view(np.int64)[0]), []
    for part in parts:
        pieces += await tiers.shelf.read(
            part, partial(read_summaries, first_key=key, last_key=key, first=low, last=high - 1)
        )
    stored = await asyncio.to_thread(add_up, pieces)

    # A summary is of no use if a bin ends inside it, or if recent samples may add to it or repeat some of it.
    split = bin_starts(stored["time"], width, origin) != bin_starts(stored["time"] + (SUMMARY_NS - 1), width, origin)
    unusable = [stored["time"][split]]
    unusable += [stored["time"][(stored["last_time"] >= first) & (stored["time"] <= last)] for first, last in lost]
    entries = await asyncio.to_thread(blocks_with, directory, selection, low, high - 1)
    async for chunk in tiers.recent.chunks(entries, selection):
        times = chunk.rows["time"]
        unusable.append(np.unique(times[(times >= low) & (times < high)] // SUMMARY_NS) * SUMMARY_NS)
    begins, ends = _stretches(np.unique(np.concatenate(unusable)))
    inside = np.searchsorted(begins, stored["time"], "right") > np.searchsorted(ends, stored["time"], "right")
    return stored.compress(~inside), [(start, low), *zip(begins.tolist(), ends.tolist(), strict=True), (high, stop)]


def _stretches(intervals: Column) -> tuple[Column, Column]:
    """The beginnings and ends of a few stretches that hold all these intervals."""
    if not len(intervals):
        return intervals, intervals
    steps = np.diff(intervals // SUMMARY_NS)
    widest = np.argsort(steps)[-_MAX_STRETCHES:]
    breaks = np.sort(widest[steps[widest] > 1])
    return intervals[np.append(0, breaks + 1)], intervals[np.append(breaks, -1)] + SUMMARY_NS
