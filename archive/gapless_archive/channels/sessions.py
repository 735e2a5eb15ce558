"""The table `sessions`: how far ingest has come with each run of a worker."""

import asyncpg

from gapless_common.database import Connection, Database


async def load_sessions(connection: Connection, names: list[str]) -> list[asyncpg.Record]:
    query = "SELECT name, id, sequence, skips, skipped, watermark FROM sessions WHERE name = ANY($1) ORDER BY id"
    if len(rows := await connection.fetch(query, names)) < len(names):
        await connection.execute("INSERT INTO sessions (name) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING", names)
        rows = await connection.fetch(query, names)
    return rows


async def advance_session(connection: Connection, session: int, before: int, *progress: int) -> bool:
    """Set its sequence, skips, last skipped batch and watermark. False if another replica has moved it on."""
    query = """UPDATE sessions SET sequence = $3, skips = $4, skipped = $5, watermark = $6
               WHERE id = $1 AND sequence = $2 RETURNING true"""
    return bool(await connection.fetchval(query, session, before, *progress))


async def session_id(connection: Connection, name: str) -> int:
    """0, as for a backfill, if it is unknown."""
    return await connection.fetchval("SELECT id FROM sessions WHERE name = $1", name) or 0


async def try_writing(database: Database) -> None:
    """Changes nothing. Raises one of UNAVAILABLE unless PostgreSQL commits."""
    await database.execute("UPDATE sessions SET skips = 0 WHERE id = 0", timeout=3)
