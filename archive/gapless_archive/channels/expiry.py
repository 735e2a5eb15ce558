"""How far retention has removed each channel's samples: the columns `expired_before` and `kept` of `channels`."""

from collections.abc import Sequence

import numpy as np

from gapless_archive.model.columns import Column, Mask, pairs
from gapless_archive.model.results import LATEST
from gapless_common.database import Connection, Database, Executor


async def expired_before(connection: Connection, channel: int) -> int | None:
    time: int | None = await connection.fetchval("SELECT expired_before FROM channels WHERE id = $1", channel)
    return time


async def expiries_by_key(database: Database) -> Column:
    """In order, the key of each channel that has expired samples, with the time before which they were."""
    return pairs(
        await database.fetch("SELECT key, expired_before FROM channels WHERE expired_before IS NOT NULL ORDER BY key")
    )


async def keep_in_force(connection: Connection, channels: Column, times: Column, expired: Column) -> object:
    """Record the samples that are kept. Returns the times of those that were kept before, as a multirange."""
    return await connection.fetchval(
        """WITH given AS (SELECT * FROM unnest($1::integer[], $2::bigint[], $3::bool[]) g(id, time, expired)),
           changed AS (UPDATE channels c
                       SET kept = time, expired_before = greatest(expired_before, CASE WHEN expired THEN time END)
                       FROM given WHERE c.id = given.id AND (kept IS DISTINCT FROM time
                           OR expired AND expired_before IS DISTINCT FROM time))
           SELECT range_agg(int8range(kept, kept, '[]')) FROM channels JOIN given USING (id) WHERE kept < time""",
        *(channels.tolist(), times.tolist(), expired.tolist()),
    )


async def restore_expiries(connection: Connection, expired: Sequence[tuple[int, int]]) -> None:
    query = "UPDATE channels SET expired_before = greatest(expired_before, $2) WHERE id = $1"
    await connection.executemany(query, expired)


async def open_expiries(database: Database) -> Column:
    """The id and `expired_before` of each channel whose value in force an earlier release has deleted too."""
    query = "SELECT id, expired_before FROM channels WHERE expired_before IS NOT NULL AND coalesce(kept = $1, true)"
    return pairs(await database.fetch(query, LATEST))


async def end_expiries(database: Database, channels: Column, kept: Column) -> None:
    await database.execute(
        f"""UPDATE channels c SET kept = time, expired_before = greatest(expired_before, nullif(time, {LATEST}))
            FROM unnest($1::integer[], $2::bigint[]) g(id, time) WHERE c.id = g.id AND kept IS DISTINCT FROM time""",
        *(channels.tolist(), kept.tolist()),
        timeout=600,
    )


async def had_samples(database: Database, name: str) -> bool:
    """Whether some of its samples have expired or were lost."""
    query = """SELECT true FROM channels c WHERE name = $1
               AND (expired_before IS NOT NULL OR EXISTS (SELECT FROM losses WHERE channel = c.id))"""
    return bool(await database.fetchval(query, name, timeout=10))


async def may_be_gone(connection: Executor, channels: Column, times: Column) -> Mask:
    """For samples that the index tells of, whether the files may no longer have them."""
    places = await connection.fetchval(
        """WITH given AS (SELECT * FROM unnest($1::integer[], $2::bigint[]) WITH ORDINALITY n(id, time, place))
           SELECT ARRAY(SELECT place - 1 FROM given JOIN channels USING (id) WHERE time < expired_before
                        UNION ALL
                        SELECT place - 1 FROM given JOIN losses ON channel = id
                        WHERE time BETWEEN first_time AND last_time)""",
        *(channels.tolist(), times.tolist()),
    )
    gone = np.zeros(len(channels), bool)
    gone[places] = True
    return gone
