"""Deletes the files that nothing holds. The decision is committed first, so a crash leaves only work to repeat."""

import asyncio
import logging

import asyncpg

from gapless_archive.catalog.errors import Invalid, NotFound, StorageUnavailable
from gapless_archive.catalog.leases import LEASE
from gapless_archive.catalog.storages import Storages
from gapless_archive.objectstore.storage import Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)

_BATCH = 100
# The kernel stamps files by a clock that moves in ticks.
_CLOCK_STEP_SECONDS = 0.02


async def delete_next(database: Database, storages: Storages) -> bool:
    """Whether there were files to consider."""
    considered, condemned = await _condemn(database)
    away = set()
    for file in condemned:
        if file["storage"] in away:
            continue
        try:
            await asyncio.to_thread(_remove, await storages.get(file["storage"]), file)
        except StorageUnavailable as fault:
            away.add(file["storage"])
            await storages.raise_alarm(file["storage"], fault)
            async with database.connection() as connection:
                await connection.execute(
                    """UPDATE datasets SET problem = $2 FROM dataset_files
                       WHERE id = dataset AND file = $1 AND state = 'TO_DELETE'""",
                    *(file["id"], str(fault)),
                )
            continue
        async with database.connection() as connection:
            await connection.execute(
                "UPDATE files SET state = 'DELETED', deleted = now(), due = NULL, suspected = NULL WHERE id = $1",
                file["id"],
            )
    async with database.connection() as connection:
        await connection.execute(
            """UPDATE datasets SET state = 'DELETED', problem = '' WHERE state = 'TO_DELETE' AND NOT EXISTS (
                   SELECT FROM dataset_files JOIN files ON files.id = file
                   WHERE dataset = datasets.id AND files.due IS NOT NULL)"""
        )
    return considered


async def _condemn(database: Database) -> tuple[bool, list[asyncpg.Record]]:
    async with database.transaction() as connection:
        due = await connection.fetch(
            "SELECT id FROM files WHERE due <= now() ORDER BY due LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED", _BATCH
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


def _remove(storage: Storage, file: asyncpg.Record) -> None:
    storage.check()
    try:
        if file["size"] is not None and _is_another(storage, file):
            raise Invalid(f"{file['path']} in storage {storage.name} is no longer the file that was registered")
        storage.delete(file["path"])
    except NotFound:
        pass
    except Invalid as error:
        log.warning("%s, so it is left in place", error)


def _is_another(storage: Storage, file: asyncpg.Record) -> bool:
    """A DAQ may use a path again, for a file of the same size. Only one that was written since is read."""
    if storage.size(file["path"]) != file["size"]:
        return True
    written_since = storage.modified(file["path"]) > file["created"].timestamp() - _CLOCK_STEP_SECONDS
    return bool(written_since and storage.fingerprint(file["path"]).checksum != file["checksum"])
