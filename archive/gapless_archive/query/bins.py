"""Statistics by interval: from summaries where whole ones fit, and from samples for the rest."""

import asyncio
from functools import partial

import numpy as np

from gapless_archive.channels.expiry import expired_before
from gapless_archive.channels.losses import load_losses
from gapless_archive.model.columns import Column
from gapless_archive.model.rows import Selection
from gapless_archive.model.tier import Scan
from gapless_archive.parquet.parts import summaries_between
from gapless_archive.parquet.summaries import SUMMARY_NS, add_up, as_bins, bin_starts, read_summaries, summarise
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import blocks_with

# Each stretch of samples is a read of its own. Past this many, the nearest are read as one.
_MAX_STRETCHES = 32


async def binned(tiers: Tiers, selection: Selection, start: int, stop: int, width: int, origin: int) -> Column:
    """For a selection of one channel. Raises Moved."""
    summaries, stretches = [], [(start, stop)]
    if width >= SUMMARY_NS and stop - start >= SUMMARY_NS and len(selection.positions):
        stored, stretches = await _plan(tiers, selection, start, stop, width, origin)
        stored["time"] = bin_starts(stored["time"], width, origin)
        summaries.append(stored)
    find_duplicates = Deduplicator(tiers).duplicates
    for since, until in stretches:
        async for chunk in scan(tiers, Scan(selection, since, until - 1, find_duplicates=find_duplicates)):
            summaries.append(await asyncio.to_thread(summarise, chunk, selection.keys, width, origin))
    return as_bins(await asyncio.to_thread(add_up, summaries))


async def _plan(
    tiers: Tiers, selection: Selection, start: int, stop: int, width: int, origin: int
) -> tuple[Column, list[tuple[int, int]]]:
    """The summaries that can be used, and the stretches of time that they leave."""
    channel = int(selection.ids[0])
    async with tiers.database.snapshot() as connection:
        directory = await tiers.recent.directory(connection)
        # The summaries of samples that are gone are still there.
        expired, lost = await expired_before(connection, channel), await load_losses(connection, channel)
        low = -(-max(start, start if expired is None else expired) // SUMMARY_NS) * SUMMARY_NS
        high = max(low, stop // SUMMARY_NS * SUMMARY_NS)
        low, high = min(low, stop), min(high, stop)
        parts = await summaries_between(connection, low, high)
    key, pieces = int(selection.keys.view(np.int64)[0]), []
    for part in parts:
        pieces += await tiers.cache.read(
            part, partial(read_summaries, first_key=key, last_key=key, first=low, last=high - 1)
        )
    stored = await asyncio.to_thread(add_up, pieces)

    # A summary is of no use if a bin ends inside it, or if recent samples may add to it or repeat some of it.
    split = bin_starts(stored["time"], width, origin) != bin_starts(stored["time"] + (SUMMARY_NS - 1), width, origin)
    unusable = [stored["time"][split]]
    unusable += [stored["time"][(stored["last_time"] >= first) & (stored["time"] <= last)] for _, first, last in lost]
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
