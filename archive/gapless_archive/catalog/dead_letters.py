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

from gapless_common.database import Connection, Database
from gapless_common.streams import DEAD_LETTERS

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
    rows = await database.fetch(
        """SELECT id, (extract(epoch FROM time) * 1000000000)::bigint, stream, entry, error, length(fields), preview
           FROM dead_letters WHERE id > $1 ORDER BY id LIMIT $2""",
        *(after, limit),
    )
    return [
        DeadLetter._make([*columns, {_text(key): _text(value) for key, value in msgpack.unpackb(preview).items()}])
        for *columns, preview in rows
    ]


async def read_dead_letter(connection: Connection, id_: int) -> tuple[str, Any]:
    """Its stream and its fields."""
    if (row := await connection.fetchrow("SELECT stream, fields FROM dead_letters WHERE id = $1", id_)) is None:
        raise LookupError(f"there is no dead letter {id_}")
    return row["stream"], msgpack.unpackb(row["fields"])


async def previews_with(connection: Connection, stream: str, text: str) -> list[tuple[int, Fields]]:
    query = "SELECT id, preview FROM dead_letters WHERE stream = $1 AND position($2 in preview) > 0"
    return [(id_, msgpack.unpackb(preview)) for id_, preview in await connection.fetch(query, stream, text.encode())]


async def discard_dead_letter(database: Database, redis: Redis, id_: int) -> None:
    async with database.connection() as connection:
        stream, entry = await remove_dead_letter(connection, id_)
    await unmirror_dead_letter(redis, stream, entry)


async def remove_dead_letter(connection: Connection, id_: int) -> tuple[str, str]:
    row = await connection.fetchrow("DELETE FROM dead_letters WHERE id = $1 RETURNING stream, entry", id_)
    if row is None:
        raise LookupError(f"there is no dead letter {id_}")
    return row["stream"], row["entry"]


async def unmirror_dead_letter(redis: Redis, stream: str, entry: str) -> None:
    with suppress(RedisError, OSError):
        mirrored: Any = await redis.xrange(DEAD_LETTERS)
        for id_, fields in mirrored:
            if (fields.get(b"stream"), fields.get(b"entry")) == (stream.encode(), entry.encode()):
                await redis.xdel(DEAD_LETTERS, id_)


def _text(value: bytes | str) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _printable(error: str) -> str:
    return error[:2000].replace("\0", "\\0").encode(errors="replace").decode()
