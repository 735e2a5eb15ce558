"""The history of each channel's units, limits and labels."""

from collections.abc import Iterable
from functools import lru_cache

from gapless_archive.model.results import Described
from gapless_archive.model.rows import Selection
from gapless_common.database import Connection, Executor
from gapless_common.metadata import Metadata


@lru_cache(1024)
def parse_metadata(text: str) -> Metadata:
    return Metadata.model_validate_json(text)


async def store_descriptions(connection: Connection, write: int, described: Iterable[tuple[int, int, str]]) -> None:
    """Each is a channel, a time and JSON. Every holder describes a channel on connecting, so most are not news."""
    if latest := {(channel, time): text for channel, time, text in described}:
        await connection.execute(
            """INSERT INTO descriptions (write, channel, time, metadata)
               SELECT $1, channel, time, metadata FROM (
                   SELECT *, count(*) OVER (PARTITION BY channel) AS changes
                   FROM unnest($2::integer[], $3::bigint[], $4::text[]) given(channel, time, metadata)) new
               WHERE changes > 1 OR metadata IS DISTINCT FROM (
                   SELECT metadata FROM descriptions old WHERE old.channel = new.channel AND old.time <= new.time
                   ORDER BY time DESC LIMIT 1)
               ORDER BY channel, time
               ON CONFLICT (channel, time) DO UPDATE SET metadata = excluded.metadata, write = $1""",
            *(write, *zip(*latest, strict=True), list(latest.values())),
        )


async def history(connection: Executor, channel: int) -> list[Described]:
    changes: list[Described] = []
    for time, text in await connection.fetch(
        "SELECT time, metadata FROM descriptions WHERE channel = $1 ORDER BY time", channel
    ):
        if not changes or parse_metadata(text) != changes[-1].metadata:
            changes.append(Described(time, parse_metadata(text)))
    return changes


async def latest(connection: Executor, selection: Selection) -> dict[str, Metadata]:
    rows = await connection.fetch(
        """SELECT place, metadata FROM unnest($1::integer[]) WITH ORDINALITY wanted(id, place),
           LATERAL (SELECT metadata FROM descriptions WHERE channel = id ORDER BY time DESC LIMIT 1) newest""",
        selection.ids.tolist(),
    )
    return {selection.names[place - 1]: parse_metadata(text) for place, text in rows}
