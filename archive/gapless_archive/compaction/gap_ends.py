"""Ends the gaps of samples that are gone. Such a value was in force until the next sample, and so is its gap."""

from collections.abc import Sequence
from contextlib import aclosing, suppress

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.dedup.ordering import by_channel
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.lookup import last_samples
from gapless_archive.query.scan import Scan, scan
from gapless_archive.query.tiers import Tiers


async def close_gaps(tiers: Tiers) -> None:
    """In a turn at the job `tidy`."""
    with suppress(DamagedFile):
        await _close_lost(tiers)
    with suppress(DamagedFile):
        await _close_expired(tiers)


async def _close_lost(tiers: Tiers) -> None:
    channels, lasts = await _pairs(tiers, "SELECT channel, last_time FROM losses WHERE until IS NULL")
    if not len(channels):
        return
    _, ends = await _newest_and_next(tiers, channels, lasts)
    async with tiers.database.connection(timeout=600) as connection:
        await connection.execute(
            """UPDATE losses SET until = next FROM unnest($1::integer[], $2::bigint[], $3::bigint[]) g(id, last, next)
               WHERE (channel, last_time) = (id, last) AND until IS NULL""",
            *(column[ends < LATEST].tolist() for column in (channels, lasts, ends)),
        )


async def _close_expired(tiers: Tiers) -> None:
    """Where an earlier release has deleted the value in force too. Its source may repeat it, under its old time."""
    channels, horizons = await _pairs(
        tiers,
        f"SELECT id, expired_before FROM channels WHERE expired_before IS NOT NULL AND coalesce(kept = {LATEST}, true)",
    )
    if not len(channels):
        return
    newest, ends = await _newest_and_next(tiers, channels, horizons)
    kept = np.where((ends == LATEST) & (newest > EARLIEST), newest, ends)
    async with tiers.database.connection(timeout=600) as connection:
        await connection.execute(
            f"""UPDATE channels c SET kept = time, expired_before = greatest(expired_before, nullif(time, {LATEST}))
                FROM unnest($1::integer[], $2::bigint[]) g(id, time)
                WHERE c.id = g.id AND kept IS DISTINCT FROM time""",
            *(channels.tolist(), kept.tolist()),
        )


async def _pairs(tiers: Tiers, query: str) -> Column:
    async with tiers.database.connection() as connection:
        return np.array([tuple(row) for row in await connection.fetch(query)], np.int64).reshape(-1, 2).T


async def select_ids(tiers: Tiers, ids: Sequence[int]) -> Selection:
    channels = await tiers.refresh()
    return Selection([channels.names[id_] for id_ in ids], np.array(ids, np.int64), channels.keys[list(ids)])


async def _newest_and_next(tiers: Tiers, channels: Column, times: Column) -> tuple[Column, Column]:
    """For each channel and time: when its newest sample is, or EARLIEST, and its first from that time on, or LATEST."""
    ids, positions = np.unique(channels, return_inverse=True)
    selection, newest = await select_ids(tiers, ids.tolist()), np.full(len(ids), EARLIEST)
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
    wanted = Scan(selection.only(positions), int(times.min()), LATEST - 1, hider=Hiding(tiers).hidden)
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
