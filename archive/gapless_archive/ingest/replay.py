"""Taking a dead letter in after all."""

from redis.asyncio import Redis

from gapless_archive.catalog.dead_letters import read_dead_letter, remove_dead_letter, unmirror_dead_letter
from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.registry import Channels, store_matches
from gapless_archive.channels.sessions import session_id
from gapless_archive.ingest.contents import descriptions_in, matches_in, read_frame, with_owners
from gapless_archive.recent.writes import Write
from gapless_common.database import Connection, Database
from gapless_common.streams import STREAMS


async def replay_dead_letter(database: Database, redis: Redis, id_: int) -> None:
    """Raises LookupError if there is none, and ValueError for a batch that still cannot be stored, which then stays."""
    async with database.connection(timeout=120) as connection:
        stream, fields = await read_dead_letter(connection, id_)
        if stream in STREAMS:
            entry = await _replay_batch(connection, id_, fields.get(b"batch", b""))
        else:
            await redis.xadd(stream, fields)
            entry = await remove_dead_letter(connection, id_)
    await unmirror_dead_letter(redis, *entry)


async def _replay_batch(connection: Connection, id_: int, frame: bytes) -> tuple[str, str]:
    """Its session has moved on, so its marks are not applied, and the gap that was declared for it remains."""
    contents, channels = read_frame(frame), Channels()
    session = await session_id(connection, contents.batch.session)
    prepared = Write(await with_owners(connection, channels, [(session, contents)]), "backfill")
    async with connection.transaction():
        write = await prepared.insert(connection)
        await store_descriptions(connection, write, descriptions_in([contents], channels.ids))
        await store_matches(connection, matches_in([contents.batch]))
        return await remove_dead_letter(connection, id_)
