"""Stream entries that could not be taken, whether batches or messages to the catalog.

Their sender forgets them, and Redis may be emptied, so PostgreSQL keeps them whole. The dead-letter stream mirrors the
newest for those who watch Redis.
"""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import msgpack
from redis.asyncio import Redis
from redis.exceptions import RedisError

from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.registry import Channels
from gapless_archive.ingest.contents import descriptions_in, read_frame, with_owners
from gapless_archive.ingest.matches import matches_in, store_matches
from gapless_archive.recent.writes import Write
from gapless_common.database import Connection, Database
from gapless_common.streams import DEAD_LETTERS, STREAMS

log = logging.getLogger(__name__)

# Redis never evicts, so the mirror must not be able to fill it.
MIRRORED_LETTERS = 1000
MIRRORED_BYTES = 16 * 1024
_PREVIEW_FIELDS = 32
_PREVIEW_BYTES = 1000

Fields = Mapping[bytes, bytes]


class DeadLetter(NamedTuple):
    id: int
    time_ns: int
    stream: str
    entry: str
    error: str
    size: int
    # Cut short, and without a batch's frame.
    fields: dict[str, str]


async def add_dead_letter(
    connection: Connection, redis: Redis, stream: str, entry: bytes | str, fields: Fields, error: str
) -> None:
    if await record_dead_letter(connection, stream, entry, fields, error):
        await mirror_dead_letter(redis, stream, entry, fields, error)


async def record_dead_letter(
    connection: Connection, stream: str, entry: bytes | str, fields: Fields, error: str
) -> bool:
    """Whether it is new."""
    packed = msgpack.packb(dict(fields))
    shown = [(key[:_PREVIEW_BYTES], value[:_PREVIEW_BYTES]) for key, value in fields.items() if key != b"batch"]
    return bool(
        await connection.fetchval(
            """INSERT INTO dead_letters (stream, entry, error, fields, preview, digest) VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT DO NOTHING RETURNING true""",
            *(stream, _text(entry), _printable(error), packed, msgpack.packb(dict(shown[:_PREVIEW_FIELDS]))),
            hashlib.sha256(packed).digest(),
        )
    )


async def mirror_dead_letter(redis: Redis, stream: str, entry: bytes | str, fields: Fields, error: str) -> None:
    log.error("entry %s of %s is a dead letter: %s", _text(entry), stream, _printable(error))
    small = {key: value for key, value in fields.items() if len(key) + len(value) <= MIRRORED_BYTES}
    if sum(map(len, [*small, *small.values()])) > 2 * MIRRORED_BYTES:
        small = {}
    ours = {b"stream": stream, b"entry": entry, b"error": _printable(error)}
    with suppress(RedisError, OSError):
        await redis.xadd(DEAD_LETTERS, {**small, **ours}, maxlen=MIRRORED_LETTERS, approximate=False)  # type: ignore[dict-item,unused-ignore]


async def list_dead_letters(database: Database, after: int = 0, limit: int = 100) -> list[DeadLetter]:
    async with database.connection() as connection:
        rows = await connection.fetch(
            """SELECT id, (extract(epoch FROM time) * 1000000000)::bigint, stream, entry, error, length(fields), preview
               FROM dead_letters WHERE id > $1 ORDER BY id LIMIT $2""",
            *(after, limit),
        )
    return [
        DeadLetter._make([*columns, {_text(key): _text(value) for key, value in msgpack.unpackb(preview).items()}])
        for *columns, preview in rows
    ]


async def replay_dead_letter(database: Database, redis: Redis, id_: int) -> None:
    """Raises LookupError if there is none, and ValueError for a batch that still cannot be stored, which then stays."""
    async with database.connection(timeout=120) as connection:
        row = await connection.fetchrow("SELECT stream, fields FROM dead_letters WHERE id = $1", id_)
        if row is None:
            raise LookupError(f"there is no dead letter {id_}")
        fields = msgpack.unpackb(row["fields"])
        if row["stream"] in STREAMS:
            stream, entry = await _replay_batch(connection, id_, fields.get(b"batch", b""))
        else:
            await redis.xadd(row["stream"], fields)
            stream, entry = await _remove(connection, id_)
    await _unmirror(redis, stream, entry)


async def discard_dead_letter(database: Database, redis: Redis, id_: int) -> None:
    async with database.connection() as connection:
        stream, entry = await _remove(connection, id_)
    await _unmirror(redis, stream, entry)


async def _replay_batch(connection: Connection, id_: int, frame: bytes) -> tuple[str, str]:
    """Its session has moved on, so its marks are not applied, and the gap that was declared for it remains."""
    contents, channels = read_frame(frame), Channels()
    session = await connection.fetchval("SELECT id FROM sessions WHERE name = $1", contents.batch.session)
    prepared = Write(await with_owners(connection, channels, [(session or 0, contents)]), "backfill")
    async with connection.transaction():
        write = await prepared.insert(connection)
        await store_descriptions(connection, write, descriptions_in([contents], channels.ids))
        await store_matches(connection, matches_in([contents.batch]))
        return await _remove(connection, id_)


async def _remove(connection: Connection, id_: int) -> tuple[str, str]:
    row = await connection.fetchrow("DELETE FROM dead_letters WHERE id = $1 RETURNING stream, entry", id_)
    if row is None:
        raise LookupError(f"there is no dead letter {id_}")
    return row["stream"], row["entry"]


async def _unmirror(redis: Redis, stream: str, entry: str) -> None:
    with suppress(RedisError, OSError):
        mirrored: Any = await redis.xrange(DEAD_LETTERS)
        for id_, fields in mirrored:
            if (fields.get(b"stream"), fields.get(b"entry")) == (stream.encode(), entry.encode()):
                await redis.xdel(DEAD_LETTERS, id_)


def _text(value: bytes | str) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _printable(error: str) -> str:
    return error[:2000].replace("\0", "\\0").encode(errors="replace").decode()
