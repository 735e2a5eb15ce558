"""Compares a holder's first value, which a source repeats or has kept for it, with the last one that is stored.

A new holder does not know what came before it. Filed under the source's time, a value that has changed under a frozen
or lagging clock would go in before the samples that it follows, and would change what past times read.
"""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gapless_archive.catalog.errors import CatalogError
from gapless_archive.dedup.holders import NEAR_NS, arrivals, own_times
from gapless_archive.dedup.redelivery import LOOK_BACK_NS
from gapless_archive.ingest.contents import Contents
from gapless_archive.ingest.entries import Entry
from gapless_archive.model.columns import Column, Mask, positions_in
from gapless_archive.model.errors import Unreadable
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.lookup import last_samples
from gapless_archive.query.tiers import Tiers, until_it_holds
from gapless_common.samples import Flag, Samples, channel_key, new_rows
from gapless_protos.batch_pb2 import Batch, Mark

log = logging.getLogger(__name__)

# Recording does not wait longer for a storage that is slow or away.
_LOOKUP_SECONDS = 10
# A worker believes a time that is up to about half of this behind its own.
_LAG_NS = 60 * 10**9
_RESTATED = int(Flag.INITIAL | Flag.RETIMED)


class _Verdict(NamedTuple):
    """For each repeated value."""

    changed: Mask
    # It is the last sample over again, under a time that would make it a second one.
    repeat: Mask
    # It is new, and its time would put it into the past.
    misfiled: Mask


class _Floor(NamedTuple):
    sequence: int
    time: int


class Reconnections:
    def __init__(self, tiers: Tiers) -> None:
        self._tiers = tiers
        # By session and channel key, a value that was filed under its arrival. What follows must be filed after it.
        self._floors: dict[str, dict[int, _Floor]] = {}

    async def settle(self, entries: Sequence[Entry]) -> int:
        """Rewrites the contents of the first entries, and returns how many they are.

        The rest must wait until those are stored, since they repeat values that may have to be compared with them.
        """
        seen: list[Column] = []
        for count, entry in enumerate(entries):
            if entry.contents:
                rows = entry.contents.samples.rows
                places = np.flatnonzero((rows["flags"] & Flag.INITIAL != 0) | _is_old(rows, entry.contents.batch))
                if len(places) and seen and np.isin(rows["channel"][places], np.concatenate(seen)).any():
                    return count
                seen.append(rows["channel"])
                if len(places) or entry.session in self._floors:
                    entry.contents = await self._settle(entry.contents, places)
        return len(entries)

    async def _settle(self, contents: Contents, places: Column) -> Contents:
        batch, samples = contents.batch, Samples(contents.samples.rows.copy(), contents.samples.blobs)
        rows, oldest = samples.rows, batch.watermark_ns - _LAG_NS
        floors = self._floors.pop(batch.session, {})
        floors = {key: f for key, f in floors.items() if f.sequence != batch.sequence and f.time > oldest}
        if len(places):
            # Only a channel's first sample in a batch can be a holder's first.
            places = np.intersect1d(places, np.unique(rows["channel"], return_index=True)[1])
        is_old = _is_old(rows, batch)
        stale, stale_times = await self._stale(samples, places[is_old[places]], batch)
        places, ids, reach, unsettled = await self._after_others(rows, places[~is_old[places]])
        last = await self._preceding(ids, arrivals(rows[places]), reach)
        verdict = _judge(samples[places], last, reach, unsettled)

        moved = np.append(places[verdict.misfiled], stale)
        times = np.append(np.maximum(arrivals(rows[places]), last.rows["time"] + 1)[verdict.misfiled], stale_times)
        rows["other_time"][moved], rows["time"][moved] = own_times(rows[moved]), times
        rows["flags"][moved] |= np.uint16(Flag.RETIMED)
        for key, time in zip(rows["channel"][moved].tolist(), times.tolist(), strict=True):
            floors[key] = _Floor(batch.sequence, time)
        if floors:
            _keep_above(floors, rows, batch, moved, is_old)
            self._floors[batch.session] = floors
        _withdraw_confirmation(batch, set(rows["channel"][places[verdict.changed]].tolist()))
        keep = np.ones(len(rows), bool)
        keep[places[verdict.repeat]] = False
        return contents._replace(samples=samples[keep])

    async def _stale(self, samples: Samples, places: Column, batch: Batch) -> tuple[Column, Column]:
        """Those old samples that come from a clock which is wrong, and not from a backlog, with their new times."""
        if not len(places):
            return places, places
        ids = (await self._tiers.refresh()).find(np.ascontiguousarray(samples.rows["channel"][places]))
        places, last = places[ids >= 0], await self._last(ids[ids >= 0])
        own, last_time = samples.rows["time"][places], last.rows["time"]
        frozen = (own == last_time) & ~_same_values(samples[places], last)
        wrong = (frozen | (last.rows["flags"] & Flag.RETIMED != 0)) & (own <= last_time)
        wrong &= last_time < batch.watermark_ns + _LAG_NS
        if not wrong.any():
            return places[wrong], last_time[wrong]
        # It came in the time of this batch, and not before its channel was connected.
        opened = {channel_key(name): m.time_ns for m in reversed(batch.marks) if not m.cause for name in m.channels}
        keys = samples.rows["channel"][places[wrong]].tolist()
        arrived = np.array([max(batch.watermark_ns, opened.get(key, 0)) for key in keys], np.int64)
        return places[wrong], np.maximum(last_time[wrong] + 1, arrived)

    async def _after_others(self, rows: Column, places: Column) -> tuple[Column, Column, Column, Mask]:
        """Those repeated values that need comparing, and their channels' ids.

        With each, where earlier coverage ends, and whether its holder has fallen silent there and may yet deliver.
        """
        if not len(places):
            return places, places, places, places != 0
        ids = (await self._tiers.refresh()).find(np.ascontiguousarray(rows["channel"][places]))
        async with self._tiers.database.connection(timeout=60) as connection:
            [found] = await connection.fetch(
                """SELECT array_agg(coalesce(reach, $2) ORDER BY place), array_agg(open IS TRUE ORDER BY place)
                   FROM unnest($1::integer[]) WITH ORDINALITY given(id, place) LEFT JOIN LATERAL (
                       SELECT coalesce(closed, watermark) AS reach, closed IS NULL AS open
                       FROM spans JOIN sessions ON sessions.id = session
                       WHERE channel = given.id AND closed IS DISTINCT FROM opened
                       ORDER BY 1 DESC LIMIT 1) last ON true""",
                *(ids.tolist(), EARLIEST),
            )
        reach, arrived = np.array(found[0], np.int64), arrivals(rows[places])
        unsettled = np.array(found[1], np.bool_) & (reach < arrived - NEAR_NS // 2)
        # At a handover, a time that has just passed shows a clock that runs.
        running = (reach > arrived - NEAR_NS) & (own_times(rows[places]) > arrived - NEAR_NS)
        wanted = (reach > EARLIEST) & ~running
        return places[wanted], ids[wanted], reach[wanted], unsettled[wanted]

    async def _preceding(self, ids: Column, arrived: Column, reach: Column) -> Samples:
        """Another holder that covers the arrival may have stored later samples, and may yet take its coverage back."""
        covered = reach >= arrived
        earlier = await self._last(ids[covered], int(arrived[covered].max(initial=0)))
        found = Samples.join([earlier, await self._last(ids[~covered])])
        return found[np.argsort(np.argsort(~covered, kind="stable"))]

    async def _last(self, ids: Column, moment: int = LATEST - 1) -> Samples:
        """One row for each, whose type is 0 if the channel has no sample, or it cannot be read now."""
        rows = new_rows(len(ids))
        rows["time"] = EARLIEST
        if not len(ids):
            return Samples(rows)
        channels = self._tiers.channels
        selection = channels.select([channels.names[id_] or "" for id_ in ids.tolist()])
        try:
            async with asyncio.timeout(_LOOKUP_SECONDS):
                found = await until_it_holds(lambda: last_samples(self._tiers, selection, moment))
        except (Unreadable, CatalogError, TimeoutError) as error:
            log.warning(
                "the values of %d reconnected channels cannot be compared: %s", len(ids), str(error) or "too slow"
            )
            return Samples(rows)
        rows[found.rows["channel"].astype(np.intp)] = found.rows
        return Samples(rows, found.blobs)


def _is_old(rows: Column, batch: Batch) -> Mask:
    """Which a worker has believed only because a server may have kept them."""
    is_old: Mask = rows["time"] < batch.watermark_ns - _LAG_NS // 2
    return is_old & (rows["flags"] & int(Flag.INITIAL | Flag.RETIMED | Flag.HELD) == 0) if is_old.any() else is_old


def _judge(repeated: Samples, last: Samples, reach: Column, unsettled: Mask) -> _Verdict:
    rows, last_time, known = repeated.rows, last.rows["time"], last.rows["type"] != 0
    filed, own, arrived, last_own = rows["time"], own_times(rows), arrivals(rows), own_times(last.rows)
    same, handed_over = known & _same_values(repeated, last), reach > arrived - NEAR_NS
    # Another new holder's copy will give way if this one is its senior, so reads must choose between them.
    changed, rival = known & ~same, last.rows["flags"] & _RESTATED == _RESTATED
    rival &= same & (last_time > arrived - NEAR_NS)
    same &= ~rival
    # The old holder may have stored a few updates that came after the value which the new one was given.
    recent = handed_over & ((last_own - NEAR_NS < own) | (last_time > arrived - NEAR_NS) | (reach >= arrived))
    # One that is sent again was the present value when it was first sent.
    overtaken = (recent | (rows["flags"] & Flag.REDELIVERED != 0)) & (own < last_own) & (last_own == last_time)
    behind = known & (filed <= last_time) & ~overtaken
    # An exact copy is left in: reads drop it anyway, and it may be the only one whose holder counts.
    repeat = same & ((rows["flags"] & Flag.RETIMED != 0) | (behind & (filed != last_time)))
    # One that the old holder has only just missed is a late delivery.
    misfiled = ~same & ~overtaken & (behind | ((filed < reach) & ~handed_over)) & (last_time < arrived + _LAG_NS)
    # A change that the last holder has yet to deliver would make it news. Reads leave it out if none comes.
    kept = repeat & unsettled & (last_time > arrived - LOOK_BACK_NS)
    return _Verdict(changed | rival, repeat & ~kept, misfiled | (kept & behind))


def _same_values(one: Samples, other: Samples) -> Mask:
    """Row by row, whether the value and the alarm are the same."""
    same: Mask = (one.rows["type"] == other.rows["type"]) & (one.rows["severity"] == other.rows["severity"])
    same &= one.rows["status"] == other.rows["status"]
    values, others, has_blob = one.rows["value"], other.rows["value"], one.has_blob()
    same &= has_blob | (values == others)
    for row in np.flatnonzero(same & has_blob).tolist():
        same[row] = one.blobs[values[row]] == other.blobs[others[row]]
    return same


def _keep_above(floors: dict[int, _Floor], rows: Column, batch: Batch, moved: Column, is_old: Mask) -> None:
    """A clock that lags stamps the next updates earlier than the arrival of the value that they follow."""
    keys = np.array(sorted(floors), np.uint64)
    # One that is sent again under a time that is believed keeps it, by which it is known for a copy.
    is_copy = (rows["flags"] & int(Flag.REDELIVERED | Flag.RETIMED) == Flag.REDELIVERED) & ~is_old
    following = (positions_in(keys, rows["channel"]) >= 0) & ~is_copy
    following[moved] = False
    for place in np.flatnonzero(following).tolist():
        row = rows[place]
        floor = floors[key := int(row["channel"])]
        if floor.sequence <= batch.sequence and row["time"] <= floor.time:
            # Under a clock that is far off, the batch's time is the nearest to its arrival.
            time = max(floor.time + 1, batch.watermark_ns if row["time"] < floor.time - _LAG_NS // 2 else 0)
            floors[key] = floor._replace(time=time)
            row["other_time"], row["time"] = own_times(rows[place : place + 1])[0], time
            row["flags"] |= np.uint16(Flag.RETIMED)


def _withdraw_confirmation(batch: Batch, changed: set[int]) -> None:
    """The marks that open these channels no longer say that the last sample holds."""
    if not changed:
        return
    marks = []
    for mark in batch.marks:
        if mark.confirms and (names := {name for name in mark.channels if channel_key(name) in changed}):
            marks.append(Mark(channels=sorted(names), time_ns=mark.time_ns, resumed=mark.resumed))
            mark.channels[:] = [name for name in mark.channels if name not in names]
        marks.append(Mark.FromString(mark.SerializeToString()))
    del batch.marks[:]
    batch.marks.extend(marks)
