"""Writes a file into a storage so that no crash leaves a file that the catalog does not know."""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import NamedTuple, TypeVar

from gapless_archive.catalog.errors import Conflict, NotFound
from gapless_archive.catalog.files import reserve_file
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
    async with database.connection() as connection:
        known = await connection.fetchrow(
            "SELECT * FROM files WHERE storage = $1 AND path = $2 AND state <> 'DELETED'",
            storage.name,
            check_path(path),
        )
    reservation = None
    if known and known["state"] == "DELETING":
        raise Conflict(f"{path} in storage {storage.name} is being deleted")
    if known and known["state"] != "WRITING":
        registered = Fingerprint(known["size"], known["checksum"])
        if expected not in (None, registered):
            raise Conflict(f"storage {storage.name} already has a different file at {path}: {describe(registered)}")
        expected = registered
    # Reserving the path of a stranger's file would have it deleted.
    elif known or not await asyncio.to_thread(_exists, storage, path):
        async with database.connection() as connection:
            reservation = await reserve_file(connection, storage.name, path, _RESERVATION)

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
