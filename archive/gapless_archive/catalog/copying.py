"""Writes a file into a storage so that no crash leaves a file that the catalog does not know."""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import NamedTuple, TypeVar

from gapless_archive.catalog.datasets import GONE, lock_dataset, register_file
from gapless_archive.catalog.files import file_at, get_file, lacking_files, reserve_file
from gapless_archive.catalog.requests import close_if_complete
from gapless_archive.catalog.storages import Storages
from gapless_archive.catalog.views import FileView
from gapless_archive.model.errors import Conflict, NotFound, StorageUnavailable
from gapless_archive.objectstore.storage import Fingerprint, Storage, check_path, describe
from gapless_common.database import Database

_RESERVATION = timedelta(days=1)
# A copy can wait long for its sender, and must not use up the threads of reads.
_threads = ThreadPoolExecutor(32, "copy")
Result = TypeVar("Result")


class Copy(NamedTuple):
    fingerprint: Fingerprint
    # To pass to `register_file`.
    reservation: int | None


async def in_copy_thread(work: Callable[[], Result]) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_threads, work)


async def copy_in(
    database: Database, storage: Storage, path: str, chunks: Iterable[bytes], expected: Fingerprint | None
) -> Copy:
    known, reservation = await file_at(database, storage.name, check_path(path)), None
    if known and known["state"] == "DELETING":
        raise Conflict(f"{path} in storage {storage.name} is being deleted")
    if known and known["state"] != "WRITING":
        registered = Fingerprint(known["size"], known["checksum"])
        if expected not in (None, registered):
            raise Conflict(f"storage {storage.name} already has a different file at {path}: {describe(registered)}")
        expected = registered
    # Reserving the path of a stranger's file would have it deleted.
    elif known or not await asyncio.to_thread(_exists, storage, path):
        reservation = await reserve_file(database, storage.name, path, _RESERVATION)

    def write() -> Fingerprint:
        with storage.create(path, expected) as draft:
            draft.file.writelines(chunks)
        return draft.fingerprint

    return Copy(await in_copy_thread(write), reservation)


def _exists(storage: Storage, path: str) -> bool:
    try:
        storage.size(path)
    except NotFound:
        return False
    return True


async def copy_into_dataset(
    database: Database,
    storages: Storages,
    name: str,
    storage: str,
    path: str,
    chunks: Iterable[bytes],
    fingerprint: Fingerprint,
) -> FileView:
    """Copy a user's file to `datasets/NAME/PATH`, and register it in an open dataset."""
    path = f"datasets/{name}/{path}"
    async with database.connection() as connection:
        dataset = await lock_dataset(connection, name)
        is_new = await lacking_files(connection, dataset["id"], [path])
    if dataset["owner"] or dataset["state"] in GONE or (is_new and dataset["state"] != "OPEN"):
        raise Conflict(f"dataset {name} is {dataset['state']}, and takes no files from users")
    try:
        copy = await copy_in(database, await storages.get(storage), path, chunks, fingerprint)
    except StorageUnavailable as fault:
        await storages.raise_alarm(storage, fault)
        raise
    async with database.transaction() as connection:
        file = await register_file(connection, storage, path, fingerprint, dataset["id"], reservation=copy.reservation)
        await close_if_complete(connection, dataset["id"])
        return await get_file(connection, file)
