"""Deletes the files that nothing holds. The decision is committed first, so a crash leaves only work to repeat."""

import asyncio
import logging

import asyncpg

from gapless_archive.catalog.datasets import explain_stuck_deletion, finish_deletions
from gapless_archive.catalog.inspection import condemn_files, record_deleted
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import Invalid, NotFound, StorageUnavailable
from gapless_archive.objectstore.storage import Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)

# The kernel stamps files by a clock that moves in ticks.
_CLOCK_STEP_SECONDS = 0.02


async def delete_next(database: Database, storages: Storages) -> bool:
    """Whether there were files to consider."""
    considered, condemned = await condemn_files(database)
    away = set()
    for file in condemned:
        if file["storage"] in away:
            continue
        try:
            await asyncio.to_thread(_remove, await storages.get(file["storage"]), file)
        except StorageUnavailable as fault:
            away.add(file["storage"])
            await storages.raise_alarm(file["storage"], fault)
            await explain_stuck_deletion(database, file["id"], str(fault))
        else:
            await record_deleted(database, file["id"])
    await finish_deletions(database)
    return considered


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
