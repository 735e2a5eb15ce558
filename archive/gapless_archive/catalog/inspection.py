"""What the inspector reads and writes in the tables `storages` and `files`."""

from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AbstractAsyncContextManager
from datetime import datetime, timedelta

import asyncpg
from pydantic import BaseModel, Field

from gapless_archive.catalog.files import PRESENT
from gapless_archive.catalog.leases import LEASE, lease_row
from gapless_archive.catalog.requests import hasten_uploads
from gapless_archive.catalog.storages import ARCHIVE
from gapless_archive.model.errors import StorageUnavailable
from gapless_common.database import Connection, Database

_READABLE = """state IN ('STORED', 'MISSING', 'DAMAGED')
               AND storage IN (SELECT name FROM storages WHERE state <> 'UNAVAILABLE' OR alarm_until IS NOT NULL)"""

_PAGE = 10_000
_DELETED_AT_ONCE = 100


class Inspection(BaseModel):
    since: datetime
    pending_files: int = Field(description="Files still to be checked. Those on an unavailable storage do not count.")
    pending_storages: int


async def request_inspection(connection: Connection, storage: str | None, dataset: int | None) -> datetime:
    await connection.execute(
        """UPDATE files SET suspected = now() WHERE state = ANY($1) AND storage = coalesce($2, storage)
           AND ($3::bigint IS NULL OR id IN (SELECT file FROM dataset_files WHERE dataset = $3))""",
        *(PRESENT, storage, dataset),
    )
    query = "UPDATE storages SET due = now(), probed = NULL, alarm_until = NULL WHERE name = coalesce($1, name)"
    await connection.execute(query, storage)
    await hasten_uploads(connection)
    since: datetime = await connection.fetchval("SELECT now()")
    return since


async def read_inspection(database: Database, since: datetime) -> Inspection:
    [(files, listings)] = await database.fetch(
        """SELECT (SELECT count(*) FROM files JOIN storages ON name = storage WHERE suspected IS NOT NULL
                   AND verified < $1 AND files.state = ANY($2) AND storages.state <> 'UNAVAILABLE'),
                  (SELECT count(*) FROM storages WHERE marked AND (due <= $1 OR probed IS NULL))""",
        *(since, PRESENT),
    )
    return Inspection(since=since, pending_files=files, pending_storages=listings)


async def storages_to_probe(database: Database) -> list[asyncpg.Record]:
    query = "SELECT name, state FROM storages WHERE marked AND (probed IS NULL OR probed < now() - interval '5 s')"
    return await database.fetch(query)


async def record_probe(
    database: Database, name: str, space: tuple[int, int] | None, fault: StorageUnavailable | None
) -> object:
    """Returns the new state, or None while an alarm stays up."""
    # In one transaction, since an inspection takes `probed` to mean that the state is current.
    async with database.transaction() as connection:
        await connection.execute(
            "UPDATE storages SET probed = now(), free_bytes = $2, total_bytes = $3 WHERE name = $1",
            *(name, *(space or (None, None))),
        )
        return await connection.fetchval(
            """UPDATE storages SET state = $2, alarm = $3, alarm_until = NULL
               WHERE name = $1 AND ($2 <> 'READY' OR alarm_until IS NULL OR alarm_until < now()) RETURNING state""",
            *(name, fault.state if fault else "READY", str(fault or "")),
        )


def next_to_list(database: Database) -> AbstractAsyncContextManager[asyncpg.Record | None]:
    return lease_row(database, "storages", "marked AND due <= now()", "due")


async def files_listed(database: Database, storage: asyncpg.Record) -> AsyncIterator[list[asyncpg.Record]]:
    """In pages, all that a listing may show which began with this lease."""
    query = f"""SELECT id, path, size, state FROM files WHERE storage = $1 AND id > $2
                AND (state <> 'DELETED' OR deleted >= $3) ORDER BY id LIMIT {_PAGE}"""
    after = 0
    while files := await database.fetch(query, storage["name"], after, storage["leased"]):
        yield files
        after = files[-1]["id"]


async def suspect_files(database: Database, files: Sequence[int]) -> None:
    query = "UPDATE files SET suspected = now() WHERE id = ANY($1) AND suspected IS NULL AND state <> 'DELETED'"
    await database.execute(query, files)


async def record_unknown(database: Database, storage: asyncpg.Record, sizes: Collection[int], paths: list[str]) -> None:
    await database.execute(
        "UPDATE storages SET scanned = $2, unknown_files = $3, unknown_bytes = $4, unknown_paths = $5 WHERE name = $1",
        *(storage["name"], storage["leased"], len(sizes), sum(sizes), paths),
    )


async def list_again(database: Database, storage: asyncpg.Record, interval: timedelta) -> None:
    """A request that came meanwhile stands."""
    query = "UPDATE storages SET due = now() + $2 WHERE name = $1 AND due = $3"
    await database.execute(query, storage["name"], interval, storage["due"])


def next_to_verify(
    database: Database, interval: timedelta | None
) -> AbstractAsyncContextManager[asyncpg.Record | None]:
    """One that has not been verified for so long, or with None one that someone asked about."""
    if interval is None:
        return lease_row(database, "files", f"{_READABLE} AND suspected IS NOT NULL", "suspected")
    return lease_row(database, "files", f"{_READABLE} AND verified < now() - $1::interval", "verified", interval)


async def record_verified(database: Database, file: asyncpg.Record, state: str) -> bool:
    """False if it has meanwhile been deleted."""
    query = """UPDATE files SET state = $2, verified = now(), suspected = nullif(suspected, $3)
               WHERE id = $1 AND state = ANY($4) RETURNING true"""
    return bool(await database.fetchval(query, file["id"], state, file["suspected"], PRESENT))


async def condemn_files(database: Database) -> tuple[bool, list[asyncpg.Record]]:
    """Whether any file was due, and those that nothing holds, which are now DELETING."""
    async with database.transaction() as connection:
        due = await connection.fetch(
            "SELECT id FROM files WHERE due <= now() ORDER BY due LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED",
            _DELETED_AT_ONCE,
        )
        if not (files := [row["id"] for row in due]):
            return False, []
        # A statement of its own, to see what was attached just before the locks were taken.
        await connection.execute(
            """UPDATE files SET due = NULL WHERE id = ANY($1) AND state <> 'DELETING' AND (
                   EXISTS (SELECT FROM file_holds WHERE file = files.id) OR
                   EXISTS (SELECT FROM dataset_files JOIN datasets ON datasets.id = dataset
                           WHERE file = files.id AND datasets.state NOT IN ('TO_DELETE', 'DELETED')))""",
            files,
        )
        return True, await connection.fetch(
            "UPDATE files SET state = 'DELETING', due = now() + $2 WHERE id = ANY($1) AND due IS NOT NULL RETURNING *",
            *(files, LEASE),
        )


async def record_deleted(database: Database, file: int) -> None:
    query = "UPDATE files SET state = 'DELETED', deleted = now(), due = NULL, suspected = NULL WHERE id = $1"
    await database.execute(query, file)


async def storage_room(connection: Connection) -> list[asyncpg.Record]:
    query = (
        "SELECT name, (state = 'READY')::int AS ready, free_bytes, total_bytes FROM storages WHERE marked OR name = $1"
    )
    return await connection.fetch(query, ARCHIVE)


async def storage_usage(connection: Connection) -> list[asyncpg.Record]:
    """A row for each storage and state of a file."""
    return await connection.fetch(
        """SELECT name, lower(wanted), coalesce(files, 0) AS files, coalesce(bytes, 0) AS bytes
           FROM storages CROSS JOIN unnest('{STORED,MISSING,DAMAGED}'::text[]) wanted
           LEFT JOIN (SELECT storage, state, count(*) AS files, sum(size) AS bytes FROM files GROUP BY 1, 2) counted
               ON (storage, counted.state) = (name, wanted)"""
    )
