"""The storages that the catalog knows, and their alarms."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from gapless_archive.catalog.views import StorageView
from gapless_archive.model.errors import Conflict, NotFound, StorageUnavailable, Unreadable
from gapless_archive.objectstore.drivers import overlap, storage_at
from gapless_archive.objectstore.storage import Storage
from gapless_common.database import Connection, Database, Executor

log = logging.getLogger(__name__)
T = TypeVar("T")

# The storage that GAPLESS_STORAGE names.
ARCHIVE = "archive"


class Storages:
    def __init__(self, database: Database, archive_url: str) -> None:
        self._database = database
        self._archive_url = (
            archive_url if "://" in archive_url or not archive_url else str(Path(archive_url).absolute())
        )
        self._opened: dict[tuple[str, str, str], Storage] = {}
        self._archive: Storage | None = None

    async def archive(self) -> Storage:
        """The storage of GAPLESS_STORAGE. Its first use ever marks it, and may raise StorageUnavailable."""
        if not self._archive_url:
            raise StorageUnavailable(ARCHIVE, "GAPLESS_STORAGE is not set")
        if self._archive is None:
            self._archive = await self.add(ARCHIVE, self._archive_url, may_move=True)
        return self._archive

    async def in_archive(self, work: Callable[[Storage], T]) -> T:
        """Run a read of the archive's storage in a thread. Raises Unreadable while it is away."""
        try:
            return await asyncio.to_thread(work, await self.archive())
        except StorageUnavailable as error:
            raise Unreadable(str(error)) from error

    async def get(self, name: str) -> Storage:
        if name == ARCHIVE:
            return await self.archive()
        rows = await self._database.fetch("SELECT identity, url FROM storages WHERE name = $1 AND marked", name)
        if not rows:
            raise NotFound(f"there is no storage {name}")
        key = (name, rows[0]["identity"], rows[0]["url"])
        if key not in self._opened:
            self._opened[key] = storage_at(*key)
        return self._opened[key]

    async def add(self, name: str, url: str, *, may_move: bool = False) -> Storage:
        """Idempotent. A known storage is never marked again, since its volume may only be unmounted."""
        storage = storage_at(name, "", url)
        rows = {row["name"]: row for row in await self._database.fetch("SELECT * FROM storages")}
        # An attempt that failed leaves an unmarked row, which users can neither see nor remove.
        for other in rows.values():
            if other["marked"] and other["name"] != name and overlap(storage, storage_at("", "", other["url"])):
                raise Conflict(f"{url} overlaps storage {other['name']}")
        known = rows.get(name)
        if known and known["marked"] and known["url"] != url and not may_move:
            raise Conflict(f"storage {name} exists, at {known['url']}")
        # A marker that is there is kept, so that a new database can take over old files.
        identity = known["identity"] if known else await asyncio.to_thread(storage.read_marker) or str(uuid.uuid4())
        if twin := next((row["name"] for row in rows.values() if row["identity"] == identity and row != known), None):
            raise Conflict(f"{url} has the marker of storage {twin}")
        [(storage.identity, marked)] = await self._database.fetch(
            """INSERT INTO storages (name, url, identity) VALUES ($1, $2, $3)
               ON CONFLICT (name) DO UPDATE SET url = $2 RETURNING identity, marked""",
            *(name, url, identity),
        )
        if not marked:
            await asyncio.to_thread(storage.write_marker)
            await self._database.execute("UPDATE storages SET marked = true WHERE name = $1", name)
        return storage

    async def move(self, name: str, url: str) -> None:
        """Follow a storage that was mounted or copied elsewhere, marker and all."""
        if name == ARCHIVE:
            raise Conflict(f"storage {ARCHIVE} is wherever GAPLESS_STORAGE says")
        await asyncio.to_thread(storage_at(name, (await self.get(name)).identity, url).check)
        await self.add(name, url, may_move=True)

    async def raise_alarm(self, name: str, fault: StorageUnavailable) -> None:
        """Show a fault in the storage's state. The inspector clears it when the storage works again."""
        changed = await self._database.fetchval(
            """UPDATE storages SET state = $2, alarm = $3, alarm_until = now() + interval '1 minute'
               FROM storages before WHERE storages.name = $1 AND before.name = $1 RETURNING before.state <> $2""",
            *(name, fault.state, str(fault)),
        )
        if changed:
            log.error("%s", fault)


async def is_storage(connection: Connection, name: str) -> bool:
    return bool(await connection.fetchval("SELECT marked FROM storages WHERE name = $1", name))


async def find_storages(connection: Executor, name: str | None = None) -> list[StorageView]:
    rows = await connection.fetch(
        """SELECT * FROM storages, LATERAL (
               SELECT count(*) AS files, coalesce(sum(size) FILTER (WHERE state <> 'MISSING'), 0)::bigint AS bytes,
                      count(*) FILTER (WHERE state = 'MISSING') AS missing_files,
                      count(*) FILTER (WHERE state = 'DAMAGED') AS damaged_files
               FROM files WHERE storage = name AND state NOT IN ('WRITING', 'DELETED')) usage
           WHERE marked AND name = coalesce($1, name) ORDER BY name""",
        name,
    )
    if name is not None and not rows:
        raise NotFound(f"there is no storage {name}")
    return [StorageView.of(row) for row in rows]
