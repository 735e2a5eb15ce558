"""Watches storages: whether each is there and has room, and whether its listing agrees with the catalog."""

import asyncio
import heapq
import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import asyncpg

from gapless_archive.catalog.errors import StorageFull, StorageUnavailable
from gapless_archive.catalog.leases import claim
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.objectstore.storage import DEPOSITS_FOLDER, Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)

# A volume counts as full below 1% of its size, or below this if that is less.
_ROOM_BYTES = 2**30
_PROBE_SECONDS = 10
_UNKNOWN_PATHS = 1000
_PAGE = 10_000


class Prober:
    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._storages = storages
        # A hung mount keeps its thread, so each storage has one probe under way at most.
        self._probes: dict[str, asyncio.Future[tuple[int, int] | None]] = {}
        self._threads = ThreadPoolExecutor(32, "probe")

    async def probe_due(self) -> None:
        async with self._database.connection() as connection:
            rows = await connection.fetch(
                "SELECT name, state FROM storages WHERE marked AND (probed IS NULL OR probed < now() - interval '5 s')"
            )
        await asyncio.gather(*(self._probe(row["name"], row["state"]) for row in rows))

    async def _probe(self, name: str, before: str) -> None:
        space, fault = None, None
        try:
            space = await self._look(await self._storages.get(name))
            if space and space[0] < min(space[1] / 100, _ROOM_BYTES):
                raise StorageFull(name, "is full")
        except StorageUnavailable as error:
            fault = error
        # In one transaction, since an inspection takes `probed` to mean that the state is current.
        async with self._database.transaction() as connection:
            await connection.execute(
                "UPDATE storages SET probed = now(), free_bytes = $2, total_bytes = $3 WHERE name = $1",
                *(name, *(space or (None, None))),
            )
            state = await connection.fetchval(
                """UPDATE storages SET state = $2, alarm = $3, alarm_until = NULL
                   WHERE name = $1 AND ($2 <> 'READY' OR alarm_until IS NULL OR alarm_until < now()) RETURNING state""",
                *(name, fault.state if fault else "READY", str(fault or "")),
            )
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
    async with claim(database, "storages", "marked AND due <= now()", "due") as row:
        if row is None:
            return False
        try:
            await _scan(database, await storages.get(row["name"]), row)
        except StorageUnavailable as fault:
            await storages.raise_alarm(row["name"], fault)
            interval = min(interval, timedelta(seconds=30))
        async with database.connection() as connection:
            # A request that came meanwhile stands.
            await connection.execute(
                "UPDATE storages SET due = now() + $2 WHERE name = $1 AND due = $3", row["name"], interval, row["due"]
            )
    return True


async def _scan(database: Database, storage: Storage, row: asyncpg.Record) -> None:
    passed_over = (f"{DEPOSITS_FOLDER}/",) if storage.name == ARCHIVE else ()
    unknown = await asyncio.to_thread(
        lambda: {path: size for path, size in storage.walk() if not path.startswith(passed_over)}
    )
    after = 0
    while True:
        async with database.connection() as connection:
            files = await connection.fetch(
                """SELECT id, path, size, state FROM files WHERE storage = $1 AND id > $2
                   AND (state <> 'DELETED' OR deleted >= $3) ORDER BY id LIMIT $4""",
                *(storage.name, after, row["claimed"], _PAGE),
            )
            if not files:
                break
            # The listing may be stale, so it is the verifier that judges.
            odd = [file["id"] for file in files if _is_odd(file, unknown.pop(file["path"], None))]
            await connection.execute(
                "UPDATE files SET suspected = now() WHERE id = ANY($1) AND suspected IS NULL AND state <> 'DELETED'",
                odd,
            )
        after = files[-1]["id"]
    # A file's name need not be Unicode.
    paths = [path.encode(errors="backslashreplace").decode() for path in heapq.nsmallest(_UNKNOWN_PATHS, unknown)]
    async with database.connection() as connection:
        await connection.execute(
            """UPDATE storages SET scanned = $2, unknown_files = $3, unknown_bytes = $4, unknown_paths = $5
               WHERE name = $1""",
            *(storage.name, row["claimed"], len(unknown), sum(unknown.values()), paths),
        )


def _is_odd(file: asyncpg.Record, listed_size: int | None) -> bool:
    if file["state"] == "MISSING":
        return listed_size is not None
    return bool(file["state"] == "STORED" and listed_size != file["size"])
