"""What the queries over all channels share."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gapless_common.database import Connection, Database

CHANNELS = "placements p LEFT JOIN channels c ON c.name = p.channel"
# Conditions on a row of those. `stale` is the watermark below which a session counts as lost.
IS_WANTED = "state IN ('Active', 'Validating', 'Waiting')"
IS_UNRECORDED = f"""{IS_WANTED} AND NOT EXISTS (
    SELECT FROM spans JOIN sessions ON sessions.id = session
    WHERE spans.channel = c.id AND closed IS NULL AND watermark >= {{stale:d}})"""
WAS_COVERED = """EXISTS (
    SELECT FROM spans JOIN sessions ON sessions.id = session
    WHERE spans.channel = c.id AND coalesce(closed, watermark) > opened)"""


@asynccontextmanager
async def scanning(database: Database) -> AsyncIterator[Connection]:
    """One snapshot, in which joins are never nested loops.

    In an outage thousands of channels change state at once. The planner's statistics still say that there are none in
    that state, and a loop over them would take quadratic time just when the answer is needed.
    """
    async with (
        database.connection() as connection,
        connection.transaction(isolation="repeatable_read", readonly=True),
    ):
        await connection.execute("SET LOCAL enable_nestloop = off; SET LOCAL work_mem = '32MB'")
        yield connection
