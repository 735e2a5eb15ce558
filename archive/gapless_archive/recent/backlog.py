"""The writes as compaction sees them: they are `recent`, then flushed (the state `flushed`), and then `purged`."""

import asyncio
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import asyncpg

from gapless_archive.dedup.holders import SETTLE_NS
from gapless_archive.objectstore.storage import Storage
from gapless_archive.recent.deposits import delete_deposits, list_deposits
from gapless_common.database import Connection, Database, Executor

# How long the blocks of a flushed write stay, and how long its row does.
BLOCK_GRACE_SECONDS = 5
ROW_GRACE_SECONDS = 600


# Every reader keeps an entry for each block in memory.
_WINDOW_BLOCKS = 200_000
# The writes of the next window, when it began, whether any is overtaken, and whether it is due.
# $1 is the last write that a request waits for.
_BACKLOG = f"""
    SELECT array_agg(id ORDER BY id), (extract(epoch FROM min(stored)) * 1000000000)::bigint, bool_or(overtaken),
           bool_or(id <= $1 OR overtaken OR stored < now() - $3::interval OR up_to >= $2
                   OR blocks_up_to >= {_WINDOW_BLOCKS})
    FROM (SELECT id, stored, overtaken, bytes, blocks, sum(bytes) OVER (ORDER BY id) AS up_to,
                 sum(blocks) OVER (ORDER BY id) AS blocks_up_to
          FROM (SELECT * FROM writes WHERE state = 'recent'
                    AND (origin <> 'carried' OR id <= $1 OR stored < now() - interval '{SETTLE_NS // 10**9} s')
                ORDER BY id LIMIT {_WINDOW_BLOCKS}) oldest) counted
    WHERE up_to - bytes < $2::bigint AND blocks_up_to - blocks < {_WINDOW_BLOCKS}"""


# Far longer than any commit of ingest, or than two clocks differ.
_ORPHAN_NS = 3600 * 10**9


# A span that a later write has closed is copied as it was before, since this may be the last window to be flushed.
_CHANGES = """
    SELECT 'span', channels.name, sessions.name, spans.id, opened,
           CASE WHEN write = ANY($1) THEN closed END, CASE WHEN write = ANY($1) THEN cause ELSE '' END,
           resumed, confirms
    FROM spans JOIN channels ON channels.id = channel JOIN sessions ON sessions.id = session
    WHERE write = ANY($1) OR (write > $2 AND session > 0 AND closed > opened)
    UNION ALL
    SELECT 'loss', name, NULL, NULL, first_time, last_time, NULL, NULL, NULL
    FROM losses JOIN channels ON channels.id = channel WHERE write = ANY($1)
    UNION ALL
    SELECT 'metadata', name, NULL, NULL, time, NULL, metadata, NULL, NULL
    FROM descriptions JOIN channels ON channels.id = channel WHERE write = ANY($1)
    UNION ALL
    SELECT 'watermark', NULL, name, NULL, NULL, max(moved.watermark), NULL, NULL, NULL
    FROM writes, unnest(sessions, watermarks) moved(session, watermark) JOIN sessions ON sessions.id = moved.session
    WHERE writes.id = ANY($1) GROUP BY name"""


class Backlog(NamedTuple):
    """The writes of one window, in order."""

    writes: list[int]
    began_ns: int
    overtaken: bool


async def due_backlog(connection: Executor, requested: int, window_size: int, window_age: timedelta) -> Backlog | None:
    """The next window, if it is due. `requested` is the last write that someone waits for."""
    [(*backlog, due)] = await connection.fetch(_BACKLOG, requested, window_size, window_age)
    return Backlog(*backlog) if due else None


async def changes_in(connection: Connection, writes: Sequence[int]) -> list[asyncpg.Record]:
    """The lines of these writes' ledger."""
    return await connection.fetch(_CHANGES, writes, max(writes))


async def mark_flushed(connection: Connection, writes: Sequence[int]) -> None:
    await connection.execute("UPDATE writes SET state = 'filed', since = now() WHERE id = ANY($1)", writes)


async def mark_overtaken(connection: Connection) -> None:
    await connection.execute("UPDATE writes SET overtaken = true WHERE state = 'recent'")


async def purge_flushed(database: Database, grace: float) -> bool:
    """Delete the blocks of flushed writes, and have their room used again at once. Whether there were any."""
    async with database.connection(timeout=600) as connection:
        writes = await connection.fetchval(
            """SELECT ARRAY(SELECT id FROM writes WHERE state = 'filed'
                            AND since NOT BETWEEN now() - $1::interval AND now() + $1::interval)""",
            timedelta(seconds=grace),
        )
        if writes:
            await connection.execute(
                """WITH purged AS (UPDATE writes SET state = 'purged', since = now(), directory = ''
                                   WHERE id = ANY($1) AND state = 'filed' RETURNING id)
                   DELETE FROM pages WHERE write = ANY(ARRAY(SELECT id FROM purged))""",
                writes,
            )
            await connection.execute("VACUUM (SKIP_LOCKED) pages, writes")
    return bool(writes)


async def forget_purged(database: Database) -> None:
    query = "DELETE FROM writes WHERE state = 'purged' AND since < now() - $1::interval"
    await database.execute(query, timedelta(seconds=ROW_GRACE_SECONDS + 60))


async def database_figures(connection: Connection) -> asyncpg.Record:
    """Its size; the bytes and the age of what is not yet flushed; the dead letters; and the skips of batches."""
    query = """SELECT pg_database_size(current_database()), coalesce(sum(bytes), 0),
                      coalesce(extract(epoch FROM now() - min(stored)), 0),
                      (SELECT count(*) FROM dead_letters), (SELECT sum(skips) FROM sessions)
               FROM writes WHERE state = 'recent'"""
    return (await connection.fetch(query))[0]


async def sweep_deposits(database: Database, storage: Storage, now: int) -> None:
    """Delete those of purged writes, and those whose write was never committed."""
    found = await asyncio.to_thread(list_deposits, storage)
    query = "SELECT deposit, bool_or(state <> 'purged') FROM writes WHERE deposit = ANY($1) GROUP BY deposit"
    needed, old = {row[0]: row[1] for row in await database.fetch(query, found)}, now - _ORPHAN_NS
    await asyncio.to_thread(delete_deposits, storage, [each for each in found if not needed.get(each, each > old)])


async def missing_deposits(database: Database, storage: Storage) -> set[int]:
    """A database from a backup names deposits that were flushed and deleted after it was made."""
    named = await database.fetchval("SELECT ARRAY(SELECT deposit FROM writes WHERE state = 'recent' AND deposit <> 0)")
    return set(named) - set(await asyncio.to_thread(list_deposits, storage))


async def forget_deposits(connection: Connection, deposits: Sequence[int]) -> list[asyncpg.Record]:
    """Returns each that a recent write named, with that write's directory."""
    query = "SELECT deposit, directory FROM writes WHERE deposit = ANY($1) AND state = 'recent'"
    named = await connection.fetch(query, deposits)
    await connection.execute("UPDATE writes SET deposit = 0 WHERE deposit = ANY($1)", deposits)
    return named
