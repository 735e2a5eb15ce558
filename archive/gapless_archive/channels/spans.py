"""The tables `spans` and `handovers`. `marks` writes the spans of workers."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from gapless_archive.channels.brokered import inherited
from gapless_archive.channels.registry import wildcards_of
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.results import EARLIEST, LATEST, STALE_NS, Handover, Handovers, Span
from gapless_common.database import Connection, Database

# The columns of a Span, from `spans` joined to `sessions`. $2 is the watermark below which a session is stale.
_COLUMNS = f"""opened, spans.id,
    coalesce(closed, CASE WHEN watermark >= $2 THEN {LATEST} ELSE greatest(watermark, opened) END),
    cause, resumed, session, watermark, confirms"""


async def load_spans(connection: Connection, channels: list[int]) -> dict[int, list[Span]]:
    """A match has those of its wildcard too."""
    matches = await wildcards_of(connection, channels)
    spans = defaultdict(list)
    for channel, *columns in await connection.fetch(
        f"SELECT channel, {_COLUMNS} FROM spans JOIN sessions ON sessions.id = session WHERE channel = ANY($1)",
        [*channels, *{wildcard for _, wildcard in matches}],
        time.time_ns() - STALE_NS,
    ):
        spans[channel].append(Span(*columns))
    for channel, wildcard in matches:
        spans[channel] += inherited(spans[channel], spans[wildcard])
    return spans


async def contested_spans(database: Database, channels: list[int], since: int, now: int) -> list[tuple[int, Span]]:
    """With its channel, each span since that time of those channels that more than one session has held."""
    found = await database.fetch(
        f"""SELECT * FROM (
                SELECT channel, {_COLUMNS}, min(session) OVER each <> max(session) OVER each AS contested
                FROM spans JOIN sessions ON sessions.id = session
                WHERE channel = ANY($1) AND session > 0 AND coalesce(closed, watermark) >= $3
                      AND closed IS DISTINCT FROM opened
                WINDOW each AS (PARTITION BY channel)) held
            WHERE contested ORDER BY opened, id""",
        *(channels, now - STALE_NS, since),
        timeout=120,
    )
    return [(row[0], Span(*row[1:-1])) for row in found]


async def coverage_ends(database: Database, channels: list[int]) -> tuple[Column, Mask]:
    """How far each channel's spans reach, or EARLIEST, and whether the span that reaches furthest is open."""
    [(reach, is_open)] = await database.fetch(
        """SELECT array_agg(coalesce(reach, $2) ORDER BY place), array_agg(open IS TRUE ORDER BY place)
           FROM unnest($1::integer[]) WITH ORDINALITY given(id, place) LEFT JOIN LATERAL (
               SELECT coalesce(closed, watermark) AS reach, closed IS NULL AS open
               FROM spans JOIN sessions ON sessions.id = session
               WHERE channel = given.id AND closed IS DISTINCT FROM opened
               ORDER BY 1 DESC LIMIT 1) last ON true""",
        *(channels, EARLIEST),
        timeout=60,
    )
    return np.array(reach, np.int64), np.array(is_open, np.bool_)


async def add_closed_spans(
    connection: Connection, write: int, channel: int, spans: Sequence[tuple[int, int, str]]
) -> None:
    await connection.executemany(
        """INSERT INTO spans (write, channel, session, opened, closed, cause, resumed)
           SELECT $1, $2, 0, $3, $4, $5, false WHERE NOT EXISTS (
               SELECT FROM spans WHERE (channel, session, opened, closed) = ($2, 0, $3, $4))""",
        [(write, channel, *span) for span in spans],
    )


async def restore_spans(connection: Connection, spans: list[tuple[object, ...]]) -> None:
    if spans:
        await connection.execute(
            """INSERT INTO spans (write, session, channel, opened, closed, cause, resumed, confirms)
               SELECT 0, 0, * FROM unnest($1::integer[], $2::bigint[], $3::bigint[], $4::text[], $5::bool[], $6::bool[])
                   AS old(channel, opened, closed, cause, resumed, confirms)
               WHERE NOT EXISTS (
                   SELECT FROM spans WHERE (channel, opened, closed) = (old.channel, old.opened, old.closed))""",
            *zip(*spans, strict=True),
        )


async def load_handovers(database: Database, spans: Iterable[Iterable[Span]]) -> Handovers:
    # The column `senior` is the primary's span, and `junior` the secondary's.
    query = "SELECT senior, junior, reach, last, cut FROM handovers WHERE senior = ANY($1)"
    rows = await database.fetch(query, [span.id for some in spans for span in some], timeout=120)
    return {(row[0], row[1]): Handover(*row[2:]) for row in rows}


async def store_handovers(connection: Connection, handovers: Handovers) -> None:
    if rows := [(*key, *handover) for key, handover in handovers.items()]:
        await connection.execute(
            """INSERT INTO handovers SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bigint[],
               $5::bigint[]) ON CONFLICT DO NOTHING""",
            *zip(*rows, strict=True),
        )


async def forget_handovers(database: Database, closed_before: int) -> None:
    await database.execute("DELETE FROM handovers USING spans WHERE spans.id = junior AND closed < $1", closed_before)
