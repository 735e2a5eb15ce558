"""Watches storages: whether each is there and has room, and whether its listing agrees with the catalog."""

import asyncio
import heapq
import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import asyncpg

from gapless_archive.catalog import inspection
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.model.errors import StorageFull, StorageUnavailable
from gapless_archive.objectstore.storage import DEPOSITS_FOLDER, Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)

# A volume counts as full below 1% of its size, or below this if that is less.
_ROOM_BYTES = 2**30
_PROBE_SECONDS = 10
_UNKNOWN_PATHS = 1000


class Prober:
    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._storages = storages
        # A hung mount keeps its thread, so each storage has one probe under way at most.
        self._probes: dict[str, asyncio.Future[tuple[int, int] | None]] = {}
        self._threads = ThreadPoolExecutor(32, "probe")

    async def probe_due(self) -> None:
        rows = await inspection.storages_to_probe(self._database)
        await asyncio.gather(*(self._probe(row["name"], row["state"]) for row in rows))

    async def _probe(self, name: str, before: str) -> None:
        space, fault = None, None
        try:
            space = await self._look(await self._storages.get(name))
            if space and space[0] < min(space[1] / 100, _ROOM_BYTES):
                raise StorageFull(name, "is full")
        except StorageUnavailable as error:
            fault = error
        state = await inspection.record_probe(self._database, name, space, fault)
        if state not in (None, before):
            log.log(logging.ERROR if fault else logging.INFO, "%s", fault or f"storage {name} is ready again")

    async def _look(self, storage: Storage) -> tuple[int, int] | None:
        def look() -> tuple[int, int] | None:
            storage.check()
            return storage.space()

        if storage.name not in self._probes:
            self._probes[storage.name] = asyncio.get_running_loop().run_in_executor(self._threads, look)
        done, _ = await asyncio.wait([self._probes[storage.name]], timeout=_PROBE_SECONDS)
        if not done:
            raise StorageUnavailable(storage.name, "does not answer")
        return self._probes.pop(storage.name).result()


async def scan_next(database: Database, storages: Storages, interval: timedelta) -> bool:
    """Whether a storage was due to be listed."""
    async with inspection.next_to_list(database) as row:
        if row is None:
            return False
        try:
            await _scan(database, await storages.get(row["name"]), row)
        except StorageUnavailable as fault:
            await storages.raise_alarm(row["name"], fault)
            interval = min(interval, timedelta(seconds=30))
        await inspection.list_again(database, row, interval)
    return True


async def _scan(database: Database, storage: Storage, row: asyncpg.Record) -> None:
    passed_over = (f"{DEPOSITS_FOLDER}/",) if storage.name == ARCHIVE else ()
    unknown = await asyncio.to_thread(
        lambda: {path: size for path, size in storage.walk() if not path.startswith(passed_over)}
    )
    async for files in inspection.files_listed(database, row):
        # The listing may be stale, so it is the verifier that judges.
        await inspection.suspect_files(
            database, [file["id"] for file in files if _is_odd(file, unknown.pop(file["path"], None))]
        )
    # A file's name need not be Unicode.
    paths = [path.encode(errors="backslashreplace").decode() for path in heapq.nsmallest(_UNKNOWN_PATHS, unknown)]
    await inspection.record_unknown(database, row, unknown.values(), paths)


def _is_odd(file: asyncpg.Record, listed_size: int | None) -> bool:
    if file["state"] == "MISSING":
        return listed_size is not None
    return bool(file["state"] == "STORED" and listed_size != file["size"])
