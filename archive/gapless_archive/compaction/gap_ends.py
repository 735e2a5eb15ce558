"""Ends the gaps of samples that are gone. Such a value was in force until the next sample, and so is its gap."""

from contextlib import aclosing, suppress

import numpy as np

from gapless_archive.channels.expiry import end_expiries, open_expiries
from gapless_archive.channels.losses import end_losses, open_losses
from gapless_archive.dedup.ordering import by_channel
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection
from gapless_archive.model.tier import Scan
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.lookup import last_samples
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers


async def close_gaps(tiers: Tiers) -> None:
    """Under the lease `tidy`."""
    with suppress(DamagedFile):
        await _close_lost(tiers)
    with suppress(DamagedFile):
        await _close_expired(tiers)


async def _close_lost(tiers: Tiers) -> None:
    channels, lasts = (await open_losses(tiers.database)).T
    if len(channels):
        _, ends = await _newest_and_next(tiers, channels, lasts)
        await end_losses(tiers.database, channels, lasts, ends)


async def _close_expired(tiers: Tiers) -> None:
    """Where an earlier release has deleted the value in force too. Its source may repeat it, under its old time."""
    channels, horizons = (await open_expiries(tiers.database)).T
    if len(channels):
        newest, ends = await _newest_and_next(tiers, channels, horizons)
        await end_expiries(tiers.database, channels, np.where((ends == LATEST) & (newest > EARLIEST), newest, ends))


async def _newest_and_next(tiers: Tiers, channels: Column, times: Column) -> tuple[Column, Column]:
    """For each channel and time: when its newest sample is, or EARLIEST, and its first from that time on, or LATEST."""
    ids, positions = np.unique(channels, return_inverse=True)
    selection, newest = await tiers.select_ids(ids.tolist()), np.full(len(ids), EARLIEST)
    found = (await last_samples(tiers, selection, LATEST - 1)).rows
    newest[found["channel"]] = found["time"]
    ends, waiting = np.full(len(times), LATEST), np.flatnonzero(newest[positions] >= times)
    while len(waiting):
        ends[waiting] = await _next_times(tiers, selection, positions[waiting], times[waiting])
        waiting = waiting[ends[waiting] == LATEST] if (ends[waiting] < LATEST).any() else waiting[:0]
    return newest[positions], ends


async def _next_times(tiers: Tiers, selection: Selection, positions: Column, times: Column) -> Column:
    """The time of each position's first sample from each time on, or LATEST. It stops once fewer are worth reading."""
    found = np.full(len(times), LATEST)
    wanted = Scan(
        selection.only(positions), int(times.min()), LATEST - 1, find_duplicates=Deduplicator(tiers).duplicates
    )
    async with aclosing(scan(tiers, wanted)) as chunks:
        async for chunk in chunks:
            rows = by_channel(chunk).rows
            own = rows["channel"].astype(np.int64)
            starts, stops = own.searchsorted(positions), own.searchsorted(positions, "right")
            for line in np.flatnonzero((found == LATEST) & (starts < stops)).tolist():
                candidates = rows["time"][starts[line] : stops[line]]
                found[line] = candidates[candidates >= times[line]].min(initial=LATEST)
            left = times[found == LATEST]
            if 2 * len(left) <= len(times) or left.min() > chunk.rows["time"].max(initial=EARLIEST) >= times.min():
                break
    return found
