"""The one way in which samples are read. Each read spans both tiers and gives each sample once.

Times are nanoseconds, and a range includes its start and not its stop. In every result, `channel` is the position of
the name in the list that was passed. A name that is unknown has no samples. Reads raise Unreadable, or one of
gapless_common.database.UNAVAILABLE.
"""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

import numpy as np

from gapless_archive.catalog.storages import Storages
from gapless_archive.channels import descriptions, gaps
from gapless_archive.channels.losses import gaps_of_the_gone
from gapless_archive.channels.spans import load_spans
from gapless_archive.dedup.ordering import by_channel
from gapless_archive.master.placements import ever_named, never_covered
from gapless_archive.model.columns import Column, positions_in
from gapless_archive.model.results import EARLIEST, LATEST, Coverage, Described, Facts
from gapless_archive.model.rows import Selection
from gapless_archive.model.tier import Scan
from gapless_archive.parquet.last_values import COUNTS, combine, index_of
from gapless_archive.parquet.parts import newest_index
from gapless_archive.query.bins import binned
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.follow import follow
from gapless_archive.query.lookup import last_samples
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers, until_it_holds
from gapless_archive.recent.blocks import blocks_with
from gapless_common.database import Database
from gapless_common.metadata import Metadata
from gapless_common.samples import Samples

_CHANNELS_AT_ONCE = 5000


class Reader:
    """It caches, so make one for a process."""

    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._tiers = Tiers(database, storages)

    async def names(self) -> list[str]:
        """In order, all that a worker or a backfill has told of."""
        return list((await self._tiers.refresh()).everything().names)

    async def known(self, names: Sequence[str]) -> list[bool]:
        """Whether the archive has heard of each, or a Subscription has named it."""
        ids = (await self._tiers.refresh()).ids
        others = [name for name in names if name not in ids and "\0" not in name]
        named = await ever_named(self._database, others) if others else set()
        return [name in ids or name in named for name in names]

    def samples(
        self, names: Sequence[str], start: int = EARLIEST, stop: int = LATEST, *, backwards: bool = False
    ) -> AsyncGenerator[Samples]:
        """Chunks of bounded size, by time and then position, or in the reverse order. One time is never in two."""
        return self._scan(names, start, stop - 1, backwards=backwards)

    async def at(self, names: Sequence[str], time: int = LATEST) -> Samples:
        """Each channel's last sample at or before the time, if it has one, by position.

        Gaps are not looked at, except that a sample is left out if a lost one may have replaced it.
        """
        selection = await self._tiers.select(names)
        found = await until_it_holds(lambda: last_samples(self._tiers, selection, _clamp(time)))
        if len(selection.positions) == len(names):
            return found
        # A name may be in the list twice.
        firsts = np.array([selection.position_by_name.get(name, -1) for name in names], np.int64)
        lines = positions_in(found.rows["channel"].astype(np.int64), firsts)
        found = found[lines[lines >= 0]]
        found.rows["channel"] = np.flatnonzero(lines >= 0)
        return found

    async def event_time(self, name: str, event: int, start: int = EARLIEST, stop: int = LATEST) -> int | None:
        """The time of the newest sample with this event number."""
        async with aclosing(self._scan([name], start, stop - 1, backwards=True, event=event)) as chunks:
            async for chunk in chunks:
                if len(times := chunk.rows["time"][chunk.rows["event"] == event]):
                    return int(times[0])
        return None

    async def bins(self, name: str, start: int, stop: int, width: int, origin: int | None = None) -> Column:
        """A BIN for each interval from `origin + k * width` that has samples. The origin is the start by default.

        It is fastest if the width and the origin are multiples of `summaries.SUMMARY_NS`.
        """
        if not 0 < width <= LATEST:
            raise ValueError("the width of a bin must be from 1 ns to 292 years")
        selection, origin = await self._tiers.select([name]), start if origin is None else origin
        return await until_it_holds(lambda: binned(self._tiers, selection, _clamp(start), _clamp(stop), width, origin))

    async def coverage(self, names: Sequence[str], start: int = EARLIEST, stop: int = LATEST) -> list[Coverage]:
        ids, found = (await self._tiers.refresh()).ids, []
        for offset in range(0, len(names), _CHANNELS_AT_ONCE):
            some = names[offset : offset + _CHANNELS_AT_ONCE]
            async with self._database.connection() as connection:
                channels = [ids.get(name, -1) for name in some]
                spans, gone = await load_spans(connection, channels), await gaps_of_the_gone(connection, channels)
                each_one = (gaps.without(gaps.find_gaps(spans[channel]), gone[channel]) for channel in channels)
                coverages = await asyncio.to_thread(list, each_one)
                bare = [n for n, each in zip(some, coverages, strict=True) if each.since_ns is None and "\0" not in n]
                never = await never_covered(connection, bare) if bare else {}
            found += [gaps.within(never.get(n, each), start, stop) for n, each in zip(some, coverages, strict=True)]
        return found

    async def metadata(self, name: str) -> list[Described]:
        """Each change, the oldest first."""
        selection = await self._tiers.select([name])
        return await descriptions.history(self._database, int(selection.ids[0]))

    async def latest_metadata(self, names: Sequence[str]) -> list[Metadata | None]:
        found = await descriptions.latest(self._database, await self._tiers.select(names))
        return [found.get(name) for name in names]

    async def facts(self, names: Sequence[str]) -> list[Facts | None]:
        """None for a channel with no samples. It reads all that PostgreSQL holds of the channels."""
        selection = await self._tiers.select(names)
        found = await until_it_holds(lambda: self._facts(selection))
        return [found.get(name) for name in names]

    async def follow(self, names: Sequence[str]) -> AsyncGenerator[Samples]:
        """New samples as they are ingested. An empty chunk comes once it listens, and after each poll.

        Raises FellBehind if the consumer is so slow that samples would be missed.
        """
        async with aclosing(follow(self._tiers, names, await self.at(names))) as chunks:
            async for chunk in chunks:
                yield chunk

    async def _scan(
        self, names: Sequence[str], first: int, last: int, *, backwards: bool, event: int | None = None
    ) -> AsyncGenerator[Samples]:
        selection, find_duplicates = await self._tiers.select(names), Deduplicator(self._tiers).duplicates
        wanted = Scan(selection, _clamp(first), _clamp(last), backwards, find_duplicates, event)
        async with aclosing(scan(self._tiers, wanted)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def _facts(self, selection: Selection) -> dict[str, Facts]:
        async with self._database.snapshot() as connection:
            directory, head = await self._tiers.recent.directory(connection), await newest_index(connection)
        pieces = [await self._tiers.cache.index(head)]
        async for chunk in self._tiers.recent.chunks(blocks_with(directory, selection), selection):
            pieces.append(await asyncio.to_thread(lambda samples: index_of(by_channel(samples), selection.keys), chunk))
            if len(pieces) > 8:
                pieces = [await asyncio.to_thread(combine, pieces)]
        index = await asyncio.to_thread(combine, pieces)
        lines = index.find(selection.keys[selection.positions])
        positions, lines = selection.positions[lines >= 0], lines[lines >= 0]
        tallies = index.tallies.take(lines)
        columns = (tallies["first_time"], index.newest.rows["time"][lines], *(tallies[name] for name in COUNTS))
        rows = zip(positions.tolist(), *(column.tolist() for column in columns), strict=True)
        return {selection.names[position]: Facts(*facts) for position, *facts in rows}


def _clamp(time: int) -> int:
    """No sample is at either end of time, which leaves room for a step beyond."""
    return max(EARLIEST + 1, min(time, LATEST - 1))
