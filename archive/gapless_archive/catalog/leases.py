"""How replicas share the inspector's work. A claim only saves effort: all the work is safe to do twice at once."""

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
async def claim(
    database: Database, table: Literal["storages", "files", "datasets"], where: str, order: str, *arguments: object
) -> AsyncIterator[asyncpg.Record | None]:
    """The first such row that no replica is working on, with the time as `claimed`."""
    key = "name" if table == "storages" else "id"
    async with database.connection() as connection:
        row = await connection.fetchrow(
            f"""UPDATE {table} SET busy_until = now() + ${len(arguments) + 1} WHERE {key} = (
                    SELECT {key} FROM {table} WHERE {where} AND (busy_until IS NULL OR busy_until < now())
                    ORDER BY {order} LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
                RETURNING *, now() AS claimed""",
            *arguments,
            LEASE,
        )
    if row is None:
        yield None
        return

    async def extend(lease: timedelta | None = LEASE) -> None:
        async with database.connection(timeout=10) as connection:
            await connection.execute(f"UPDATE {table} SET busy_until = now() + $2 WHERE {key} = $1", row[key], lease)

    # After a failure the claim runs out by itself, which gives the other rows their turn.
    async with renewing(extend):
        yield row
    await extend(None)
