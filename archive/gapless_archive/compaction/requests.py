"""Asking whichever replicas run upkeep to compact now."""

import asyncio

from gapless_common.database import Database

_POLL_SECONDS = 0.1


class CompactionFailed(Exception):
    pass


async def compact_now(database: Database) -> None:
    """Wait until all that is stored now is in files, small files are merged, and retention is applied."""
    query = "INSERT INTO compaction_requests (write) SELECT coalesce(max(id), 0) FROM writes RETURNING id"
    request = await database.fetchval(query)
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        query = "DELETE FROM compaction_requests WHERE id = $1 AND stage = 'done' RETURNING error"
        error = await database.fetchval(query, request)
        if error:
            raise CompactionFailed(error)
        if error is not None:
            return


async def requested_write(database: Database) -> int:
    """The last write that a request waits for, or 0. Those whose writes are flushed go on to the stage `tidy`."""
    await database.execute(
        """UPDATE compaction_requests SET stage = 'tidy'
           WHERE stage = 'window' AND NOT EXISTS (SELECT FROM writes WHERE state = 'recent' AND id <= write)"""
    )
    return await database.fetchval("SELECT max(write) FROM compaction_requests WHERE stage = 'window'") or 0


async def awaiting_tidy(database: Database) -> list[int]:
    return [row[0] for row in await database.fetch("SELECT id FROM compaction_requests WHERE stage = 'tidy'")]


async def finish_requests(database: Database, requests: list[int]) -> None:
    await database.execute("UPDATE compaction_requests SET stage = 'done' WHERE id = ANY($1)", requests)
    await database.execute("DELETE FROM compaction_requests WHERE stage = 'done' AND made < now() - interval '7 days'")


async def fail_requests(database: Database, stage: str, error: str) -> None:
    await database.execute("UPDATE compaction_requests SET stage = 'done', error = $2 WHERE stage = $1", stage, error)
