"""Samples that were stored, and whose file was given up."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gapless_archive.model.columns import Column, pairs
from gapless_archive.model.results import EARLIEST, LATEST, Gap
from gapless_archive.model.rows import Selection
from gapless_common.batch import Cause
from gapless_common.database import Connection, Database, Executor


class Loss(NamedTuple):
    channel: int
    # Both are included.
    first_time: int
    last_time: int


async def store_losses(connection: Connection, write: int, losses: Sequence[Loss]) -> None:
    await connection.execute(
        """INSERT INTO losses (write, channel, first_time, last_time)
           SELECT $1, * FROM unnest($2::integer[], $3::bigint[], $4::bigint[]) ON CONFLICT DO NOTHING""",
        *(write, *zip(*losses, strict=True)),
    )


async def load_losses(connection: Executor, channel: int | None = None) -> list[Loss]:
    query = "SELECT channel, first_time, last_time FROM losses WHERE $1::integer IS NULL OR channel = $1"
    return [Loss(*row) for row in await connection.fetch(query, channel)]


async def withdraw_loss(database: Database, loss: Loss) -> None:
    await database.execute("DELETE FROM losses WHERE (channel, first_time, last_time) = ($1, $2, $3)", *loss)


async def open_losses(database: Database) -> Column:
    """The channel and the last time of each loss whose gap has no end yet."""
    return pairs(await database.fetch("SELECT channel, last_time FROM losses WHERE until IS NULL"))


async def end_losses(database: Database, channels: Column, lasts: Column, ends: Column) -> None:
    await database.execute(
        """UPDATE losses SET until = next FROM unnest($1::integer[], $2::bigint[], $3::bigint[]) g(id, last, next)
           WHERE (channel, last_time) = (id, last) AND until IS NULL""",
        *(column[ends < LATEST].tolist() for column in (channels, lasts, ends)),
        timeout=600,
    )


async def gaps_of_the_gone(connection: Connection, channels: list[int]) -> dict[int, list[Gap]]:
    """They may overlap, and then the first counts."""
    gaps = defaultdict(list)
    for channel, *gap in await connection.fetch(
        f"""SELECT channel, first_time, until, '{Cause.DATA_LOST}' AS cause FROM losses WHERE channel = ANY($1)
            UNION ALL
            SELECT id, {EARLIEST}, CASE WHEN kept IS DISTINCT FROM {LATEST} THEN expired_before END, '{Cause.EXPIRED}'
            FROM channels WHERE id = ANY($1) AND expired_before IS NOT NULL ORDER BY cause""",
        channels,
    ):
        gaps[channel].append(Gap(*gap))
    return gaps


async def last_lost(connection: Executor, selection: Selection, time: int) -> Column:
    """By position, the time before which a sample may have been replaced, by this time, by one that is lost."""
    rows = await connection.fetch(
        """SELECT channel, least(max(last_time), $1) FROM losses
           WHERE first_time <= $1 AND (until IS NULL OR until > $1) GROUP BY channel""",
        time,
    )
    channels, times = pairs(rows).T
    # The place past the end takes those that are not selected.
    floors = np.full(len(selection) + 1, EARLIEST)
    floors[selection.positions_of(channels)] = times
    return floors[:-1]
