"""Compares a holder's first value, which a source repeats or has kept for it, with the last one that is stored.

A new holder does not know what came before it. Stored under the source's time, a value that has changed under a frozen
or lagging clock would go in before the samples that it follows, and would change what past times read.
"""

import asyncio
import logging
from collections.abc import Sequence

import numpy as np

from gapless_archive.channels.spans import coverage_ends
from gapless_archive.dedup.first_values import LAG_NS, Floor, are_old, compare, keep_above, same_values
from gapless_archive.dedup.holders import NEAR_NS
from gapless_archive.ingest.contents import Contents
from gapless_archive.ingest.entries import Entry
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.errors import Refused, Unreadable
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import arrivals, own_times
from gapless_archive.query.lookup import last_samples
from gapless_archive.query.tiers import Tiers, until_it_holds
from gapless_common.batch import MARGIN_NS
from gapless_common.samples import Flag, Samples, channel_key, new_rows
from gapless_protos.batch_pb2 import Batch, Mark

log = logging.getLogger(__name__)

# Recording does not wait longer for a storage that is slow or away.
_LOOKUP_SECONDS = 10


class FirstValues:
    def __init__(self, tiers: Tiers) -> None:
        self._tiers = tiers
        # By session and channel key, a value that was stored under its arrival. What follows must be stored after it.
        self._floors: dict[str, dict[int, Floor]] = {}

    async def settle(self, entries: Sequence[Entry]) -> int:
        """Rewrites the contents of the first entries, and returns how many they are.

        The rest must wait until those are stored, since they repeat values that may have to be compared with them.
        """
        seen: list[Column] = []
        for count, entry in enumerate(entries):
            if entry.contents:
                rows = entry.contents.samples.rows
                places = np.flatnonzero((rows["flags"] & Flag.INITIAL != 0) | are_old(rows, entry.contents.batch))
                if len(places) and seen and np.isin(rows["channel"][places], np.concatenate(seen)).any():
                    return count
                seen.append(rows["channel"])
                if len(places) or entry.session in self._floors:
                    entry.contents = await self._settle(entry.contents, places)
        return len(entries)

    async def _settle(self, contents: Contents, places: Column) -> Contents:
        batch, samples = contents.batch, Samples(contents.samples.rows.copy(), contents.samples.blobs)
        rows, oldest = samples.rows, batch.watermark_ns - LAG_NS
        floors = self._floors.pop(batch.session, {})
        floors = {key: f for key, f in floors.items() if f.sequence != batch.sequence and f.time > oldest}
        if len(places):
            # Only a channel's first sample in a batch can be a holder's first.
            places = np.intersect1d(places, np.unique(rows["channel"], return_index=True)[1])
        is_old = are_old(rows, batch)
        stale, stale_times = await self._stale(samples, places[is_old[places]], batch, floors)
        places, ids, reach, unsettled = await self._after_others(rows, places[~is_old[places]])
        last, reach = await self._preceding(ids, samples[places], reach)
        comparison = compare(samples[places], last, reach, unsettled)

        moved = np.append(places[comparison.misplaced], stale)
        times = np.append(np.maximum(arrivals(rows[places]), last.rows["time"] + 1)[comparison.misplaced], stale_times)
        rows["other_time"][moved], rows["time"][moved] = own_times(rows[moved]), times
        rows["flags"][moved] |= np.uint16(Flag.RETIMED)
        for key, time in zip(rows["channel"][moved].tolist(), times.tolist(), strict=True):
            floors[key] = Floor(batch.sequence, time)
        if floors:
            keep_above(floors, rows, batch, moved, is_old)
            self._floors[batch.session] = floors
        _withdraw_confirmation(batch, set(rows["channel"][places[comparison.changed]].tolist()))
        keep = np.ones(len(rows), bool)
        keep[places[comparison.repeat]] = False
        return contents._replace(samples=samples[keep])

    async def _stale(
        self, samples: Samples, places: Column, batch: Batch, floors: dict[int, Floor]
    ) -> tuple[Column, Column]:
        """Those old samples that come from a clock which is wrong, and not from a backlog, with their new times."""
        if not len(places):
            return places, places
        ids = (await self._tiers.refresh()).find(np.ascontiguousarray(samples.rows["channel"][places]))
        places, ids = places[ids >= 0], ids[ids >= 0]
        # It came in the time of this batch, and not before its channel was connected.
        opened = {channel_key(name): m.time_ns for m in reversed(batch.marks) if not m.cause for name in m.channels}
        keys = samples.rows["channel"][places].tolist()
        arrived = np.array([max(batch.watermark_ns, opened.get(key, 0)) for key in keys], np.int64)
        # A holder that was cut off delivers late, when another may have stored what came afterwards.
        cut = max([batch.watermark_ns + MARGIN_NS, *arrived.tolist(), *(floor.time for floor in floors.values())])
        last = await self._last(ids, cut)
        own, last_time = samples.rows["time"][places], last.rows["time"]
        frozen = (own == last_time) & ~same_values(samples[places], last)
        wrong = (frozen | (last.rows["flags"] & Flag.RETIMED != 0)) & (own <= last_time)
        return places[wrong], np.maximum(last_time + 1, arrived)[wrong]

    async def _after_others(self, rows: Column, places: Column) -> tuple[Column, Column, Column, Mask]:
        """Those repeated values that need comparing, and their channels' ids.

        With each, where earlier coverage ends, and whether its holder has fallen silent there and may yet deliver.
        """
        if not len(places):
            return places, places, places, places != 0
        ids = (await self._tiers.refresh()).find(np.ascontiguousarray(rows["channel"][places]))
        (reach, is_open), arrived = await coverage_ends(self._tiers.database, ids.tolist()), arrivals(rows[places])
        unsettled = is_open & (reach < arrived - NEAR_NS // 2)
        # At a handover, a time that has just passed shows a clock that runs.
        running = (reach > arrived - NEAR_NS) & (own_times(rows[places]) > arrived - NEAR_NS)
        wanted = (reach > EARLIEST) & ~running
        return places[wanted], ids[wanted], reach[wanted], unsettled[wanted]

    async def _preceding(self, ids: Column, firsts: Samples, reach: Column) -> tuple[Samples, Column]:
        """The sample that each follows, and how far the others' coverage is then taken to reach.

        Another holder may have stored later samples. It may also take its coverage back, or have done so.
        """
        arrived = arrivals(firsts.rows)
        places = np.flatnonzero(reach < arrived)
        newest = await self._last(ids[places])
        is_last = newest.rows["time"] <= np.maximum(arrived, firsts.rows["time"])[places]
        is_last |= same_values(firsts[places], newest)
        others = np.setdiff1d(np.arange(len(ids)), places[is_last])
        found = Samples.join([newest[is_last], await self._last(ids[others], int(arrived[others].max(initial=0)))])
        reach[others] = np.maximum(reach, arrived)[others]
        return found[np.argsort(np.append(places[is_last], others))], reach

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
        except (Unreadable, Refused, TimeoutError) as error:
            log.warning(
                "the values of %d reconnected channels cannot be compared: %s", len(ids), str(error) or "too slow"
            )
            return Samples(rows)
        rows[found.rows["channel"].astype(np.intp)] = found.rows
        return Samples(rows, found.blobs)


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
