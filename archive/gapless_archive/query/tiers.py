"""The two tiers, PostgreSQL and Parquet, as every kind of read shares them."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from gapless_archive.catalog.storages import Storages
from gapless_archive.channels.registry import Channels, Selection
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import Moved
from gapless_archive.parquet.cache import Shelf
from gapless_archive.recent.tier import Recent
from gapless_common.database import Connection, Database

T = TypeVar("T")


class Tiers:
    def __init__(self, database: Database, storages: Storages) -> None:
        self.database = database
        self.storages = storages
        self.channels = Channels()
        self.shelf = Shelf(database, storages)
        self.recent = Recent(database, self.shelf)

    async def refresh(self) -> Channels:
        async with self.database.connection() as connection:
            await self.channels.refresh(connection)
        return self.channels

    async def select(self, names: Sequence[str]) -> Selection:
        return (await self.refresh()).select(names)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[tuple[Connection, Column]]:
        """The directory of recent blocks, and a connection on which `parts` lists exactly the other samples.

        It is for planning only. Blocks and files never change, so they can be read later, or else raise Moved.
        """
        async with (
            self.database.connection() as connection,
            connection.transaction(isolation="repeatable_read", readonly=True),
        ):
            yield connection, await self.recent.directory(connection)


async def until_it_holds(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat a read until compaction has not got in its way."""
    while True:
        with suppress(Moved):
            return await attempt()
