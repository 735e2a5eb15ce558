"""Samples that were stored and are gone: those that retention has removed, and those whose file was given up."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.results import EARLIEST, LATEST, Gap
from gapless_archive.recent.blocks import ENTRY
from gapless_archive.recent.writes import insert_directory
from gapless_common.batch import Cause
from gapless_common.database import Connection


class Loss(NamedTuple):
    channel: int
    # Both are included.
    first_time: int
    last_time: int


async def store_losses(connection: Connection, losses: Sequence[Loss]) -> None:
    """With an empty write, which takes them into the next window's ledger."""
    if losses:
        write = await insert_directory(connection, np.zeros(0, ENTRY), "backfill", {})
        await connection.execute(
            """INSERT INTO losses (write, channel, first_time, last_time)
               SELECT $1, * FROM unnest($2::integer[], $3::bigint[], $4::bigint[]) ON CONFLICT DO NOTHING""",
            *(write, *zip(*losses, strict=True)),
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


async def may_be_gone(connection: Connection, channels: Column, times: Column) -> Mask:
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


async def last_lost(connection: Connection, selection: Selection, time: int) -> Column:
    """By position, the time before which a sample may have been replaced, by this time, by one that is lost."""
    rows = await connection.fetch(
        """SELECT channel, least(max(last_time), $1) FROM losses
           WHERE first_time <= $1 AND (until IS NULL OR until > $1) GROUP BY channel""",
        time,
    )
    channels, times = np.array([tuple(row) for row in rows], np.int64).reshape(-1, 2).T
    # The place past the end takes those that are not selected.
    floors = np.full(len(selection) + 1, EARLIEST)
    floors[selection.positions_of(channels)] = times
    return floors[:-1]
