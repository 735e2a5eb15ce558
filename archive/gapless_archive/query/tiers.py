"""The two tiers, PostgreSQL and Parquet, as every kind of read shares them."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from gapless_archive.catalog.storages import Storages
from gapless_archive.channels.registry import Channels
from gapless_archive.model.errors import Moved
from gapless_archive.model.results import EARLIEST
from gapless_archive.model.rows import Selection
from gapless_archive.model.tier import Scan, Tier
from gapless_archive.parquet.cache import FileCache
from gapless_archive.parquet.tier import Parquet
from gapless_archive.recent.tier import Recent
from gapless_common.database import Database
from gapless_common.samples import Samples

T = TypeVar("T")


class Tiers:
    def __init__(self, database: Database, storages: Storages) -> None:
        self.database = database
        self.storages = storages
        self.channels = Channels()
        self.cache = FileCache(database, storages)
        self.recent = Recent(database, storages)
        self.parquet = Parquet(database, self.cache)
        self.oldest_first: tuple[Tier, ...] = (self.parquet, self.recent)

    async def refresh(self) -> Channels:
        async with self.database.connection() as connection:
            await self.channels.refresh(connection)
        return self.channels

    async def select(self, names: Sequence[str]) -> Selection:
        return (await self.refresh()).select(names)

    async def select_ids(self, ids: Sequence[int]) -> Selection:
        channels = await self.refresh()
        return Selection([channels.names[id_] for id_ in ids], np.array(ids, np.int64), channels.keys[list(ids)])

    async def last_flushed(self, selection: Selection, time: int) -> Samples:
        """Among them is each channel's last sample in files up to this time. Raises Moved."""
        return (await self.parquet.last(Scan(selection, EARLIEST, time), np.full(len(selection), EARLIEST))).samples


async def until_it_holds(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat a read until compaction has not got in its way."""
    while True:
        with suppress(Moved):
            return await attempt()
