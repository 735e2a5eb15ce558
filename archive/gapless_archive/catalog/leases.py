"""How replicas share the inspector's work. A lease only saves effort: all the work is safe to do twice at once."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from typing import Literal

import asyncpg
from redis import RedisError

from gapless_common.database import UNAVAILABLE, Database

# How long the work of a dead replica waits.
LEASE = timedelta(seconds=15)


@asynccontextmanager
async def renewing(renew: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    async def keep() -> None:
        while True:
            await asyncio.sleep(LEASE.total_seconds() / 3)
            with suppress(*UNAVAILABLE, RedisError):
                await renew()

    task = asyncio.create_task(keep())
    try:
        yield
    finally:
        task.cancel()


@asynccontextmanager
async def lease_row(
    database: Database, table: Literal["storages", "files", "datasets"], where: str, order: str, *arguments: object
) -> AsyncIterator[asyncpg.Record | None]:
    """The first such row that no replica is working on, with the time as `leased`."""
    key = "name" if table == "storages" else "id"
    rows = await database.fetch(
        f"""UPDATE {table} SET busy_until = now() + ${len(arguments) + 1} WHERE {key} = (
                SELECT {key} FROM {table} WHERE {where} AND (busy_until IS NULL OR busy_until < now())
                ORDER BY {order} LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
            RETURNING *, now() AS leased""",
        *(*arguments, LEASE),
    )
    if (row := next(iter(rows), None)) is None:
        yield None
        return

    async def extend(lease: timedelta | None = LEASE) -> None:
        query = f"UPDATE {table} SET busy_until = now() + $2 WHERE {key} = $1"
        await database.execute(query, row[key], lease, timeout=10)

    # After a failure the lease runs out by itself, so other rows are taken first.
    async with renewing(extend):
        yield row
    await extend(None)
