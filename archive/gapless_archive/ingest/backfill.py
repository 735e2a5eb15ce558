"""Storing history that no worker recorded."""

import asyncio
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.registry import Channels
from gapless_archive.channels.spans import add_closed_spans
from gapless_archive.ingest.limits import check_cause, check_names, check_samples
from gapless_archive.model.results import Described
from gapless_archive.recent.writes import Write
from gapless_common.database import Database
from gapless_common.samples import Flag, Samples

_channels: WeakKeyDictionary[Database, Channels] = WeakKeyDictionary()


async def backfill(
    database: Database,
    name: str,
    samples: Samples,
    *,
    covered: Sequence[tuple[int, int, str]] = (),
    described: Sequence[Described] = (),
) -> None:
    """Store samples of one channel, the spans (from, to, cause of the end) that they cover, and its metadata.

    Repeating it changes no answer. Raises ValueError for what cannot be stored.
    """
    check_names([name])
    check_samples(samples)
    if (samples.rows["flags"] & Flag.RETIMED).any():
        raise ValueError("a re-timed sample cannot be backfilled, since a repeat of it could not be recognised")
    for start, stop, cause in covered:
        check_cause(cause)
        if not cause or stop < start:
            raise ValueError("a covered span needs a cause, and must not end before it begins")
    channels = _channels.setdefault(database, Channels())
    async with database.connection(timeout=120) as connection:
        await channels.register(connection, [name])
        channel, rows = channels.ids[name], samples.rows.copy()
        rows["channel"] = np.uint64(channel)
        prepared = await asyncio.to_thread(Write, Samples(rows, samples.blobs), "backfill")
        async with connection.transaction():
            write = await prepared.insert(connection)
            await add_closed_spans(connection, write, channel, covered)
            texts = [(channel, time, metadata.model_dump_json(exclude_defaults=True)) for time, metadata in described]
            await store_descriptions(connection, write, texts)


async def copied_ranges(database: Database, origin: str, name: str) -> list[tuple[int, int]]:
    query = "SELECT lower(r), upper(r) FROM backfills, unnest(copied) r WHERE origin = $1 AND channel = $2 ORDER BY r"
    return [(start, stop) for start, stop in await database.fetch(query, origin, name)]


async def record_copied(database: Database, origin: str, name: str, start: int, stop: int) -> None:
    await database.execute(
        """INSERT INTO backfills VALUES ($1, $2, int8multirange(int8range($3, $4)))
           ON CONFLICT (origin, channel) DO UPDATE SET copied = backfills.copied + excluded.copied""",
        *(origin, name, start, stop),
    )
