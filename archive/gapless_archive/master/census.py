"""Questions about all channels at once."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import asyncpg
from pydantic import BaseModel, Field

from gapless_archive.model.results import STALE_NS
from gapless_common.batch import Cause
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


SUBSCRIPTIONS_SHOWN = 20
_TROUBLES = ("waiting", "disconnected", "quarantined", "degraded", "conflicts", "ambiguous")
_COUNTS = f"""
SELECT count(*) FILTER (WHERE {IS_WANTED}) AS wanted, count(*) FILTER (WHERE state = 'Waiting') AS waiting,
       count(*) FILTER (WHERE state = 'Validating') AS validating, count(*) FILTER (WHERE quarantined) AS quarantined,
       count(*) FILTER (WHERE state = 'Suspended') AS suspended
FROM placements"""
_UNRECORDED = f"""
WITH unrecorded AS MATERIALIZED (SELECT c.id FROM {CHANNELS} WHERE {IS_UNRECORDED})
SELECT count(*), (SELECT count(*) FROM unrecorded c WHERE {WAS_COVERED}) FROM unrecorded"""
_SUBSCRIPTIONS = f"""
SELECT name, protocol, status::text, count(*) OVER () FROM subscriptions WHERE NOT deleted
ORDER BY coalesce(status ->> 'source_failure', '') = '',
         {" + ".join(f"coalesce((status ->> '{trouble}')::bigint, 0)" for trouble in _TROUBLES)} DESC, name
LIMIT {SUBSCRIPTIONS_SHOWN}"""

# Channels with the same spans have the same gaps, so one of each kind is looked at. There are few kinds: a worker
# opens and closes the channels of one server together. A channel that one live span has covered all along has no gap.
# One whose samples have expired or were lost has gaps that its spans do not show, and is a kind of its own.
_KINDS = f"""
WITH histories AS (
    SELECT channel, bool_or(closed IS NULL AND opened <= $1 AND watermark >= $2) AS steady,
           sum(hash_record_extended((session, opened, closed, cause, resumed), 0)) AS digest
    FROM spans JOIN sessions ON sessions.id = session GROUP BY channel)
SELECT min(p.channel), count(*)
FROM {CHANNELS} LEFT JOIN histories h ON h.channel = c.id
WHERE {IS_WANTED}
GROUP BY CASE WHEN steady THEN NULL ELSE (digest, added) END,
         CASE WHEN expired_before > $1 OR c.id IN (SELECT channel FROM losses WHERE until IS NULL OR until > $1)
              THEN c.id END"""

# Channels that should be recorded and that no live session covers, by the cause that ended their last span.
_OPEN_GAPS = f"""
    SELECT coalesce((SELECT CASE WHEN closed IS NULL THEN '{Cause.WORKER_LOST}' ELSE cause END
                     FROM spans JOIN sessions ON sessions.id = session WHERE channel = c.id
                     ORDER BY cause = '{Cause.MOVED}', coalesce(closed, greatest(watermark, opened)) DESC, spans.id DESC
                     LIMIT 1), '{Cause.DISCONNECTED}'), count(*)
    FROM {CHANNELS}
    WHERE {IS_WANTED} AND NOT EXISTS (
        SELECT FROM spans JOIN sessions ON sessions.id = session
        WHERE channel = c.id AND closed IS NULL AND watermark >= $1)
    GROUP BY 1"""
# The lists that reports show: which channels, and in what order.
_LISTS = {
    "disconnected": (f"{IS_UNRECORDED} AND {WAS_COVERED}", "p.channel"),
    "never connected": (f"{IS_WANTED} AND NOT {WAS_COVERED}", "added DESC, p.channel"),
    "waiting": ("state = 'Waiting'", "since DESC, p.channel"),
    "quarantined": ("quarantined", "p.channel"),
    "by rate": ("updates_per_second > 0", "updates_per_second DESC, p.channel"),
    "by volume": ("bytes_per_second > 0", "bytes_per_second DESC, p.channel"),
}


@asynccontextmanager
async def scanning(database: Database) -> AsyncIterator[Connection]:
    """One snapshot, in which joins are never nested loops.

    In an outage thousands of channels change state at once. The planner's statistics still say that there are none in
    that state, and a loop over them would take quadratic time just when the answer is needed.
    """
    async with database.snapshot() as connection:
        await connection.execute("SET LOCAL enable_nestloop = off; SET LOCAL work_mem = '32MB'")
        yield connection


class Census(BaseModel):
    wanted: int = Field(description="Named and not suspended: the sum of the next three.")
    recorded: int
    disconnected: int
    never_connected: int
    validating: int
    waiting: int
    quarantined: int
    suspended: int


async def count_channels(connection: Connection, now_ns: int) -> Census:
    [counts] = await connection.fetch(_COUNTS)
    [(unrecorded, lost)] = await connection.fetch(_UNRECORDED.format(stale=now_ns - STALE_NS))
    return Census(
        **counts, recorded=counts["wanted"] - unrecorded, disconnected=lost, never_connected=unrecorded - lost
    )


async def troubled_subscriptions(connection: Connection) -> list[asyncpg.Record]:
    """Each with its name, protocol and status, and the number of all Subscriptions."""
    return await connection.fetch(_SUBSCRIPTIONS)


async def kinds_of_coverage(database: Database, start: int, stop: int) -> list[asyncpg.Record]:
    """For each set of channels that have the same gaps in this time, one name and their number."""
    async with scanning(database) as connection:
        return await connection.fetch(_KINDS, start, stop - STALE_NS)


async def count_open_gaps(connection: Connection) -> list[asyncpg.Record]:
    return await connection.fetch(_OPEN_GAPS, time.time_ns() - STALE_NS)


async def list_channels(database: Database, which: str, offset: int, limit: int) -> tuple[list[dict[str, Any]], int]:
    """The page's rows are fetched afterwards, so that sorting all channels moves only their names."""
    where, order = _LISTS[which]
    async with scanning(database) as connection:
        [(total, names)] = await connection.fetch(
            f"""SELECT count(*), (array_agg(p.channel ORDER BY {order}))[$1::integer + 1 : $1 + $2::integer]
                FROM {CHANNELS} WHERE {where.format(stale=time.time_ns() - STALE_NS)}""",
            *(offset, limit),
        )
    rows = await database.fetch(
        """SELECT channel, subscription, state, reason, array_to_string(holders, ', ') AS holders,
                      updates_per_second, bytes_per_second, (extract(epoch FROM since) * 1e9)::bigint AS since_ns,
                      (extract(epoch FROM added) * 1e9)::bigint AS added_ns
               FROM unnest($1::text[]) WITH ORDINALITY page(channel, place) JOIN placements USING (channel)
               ORDER BY place""",
        names,
    )
    return [dict(row) for row in rows], total
