"""The storages that the catalog knows, and their alarms."""

import asyncio
import logging
import uuid
from pathlib import Path

from gapless_archive.catalog.errors import Conflict, Invalid, NotFound, StorageUnavailable
from gapless_archive.objectstore.s3 import Bucket
from gapless_archive.objectstore.storage import Storage
from gapless_archive.objectstore.volume import Volume
from gapless_common.database import Database

log = logging.getLogger(__name__)

# The storage that GAPLESS_STORAGE names.
ARCHIVE = "archive"


def storage_at(name: str, identity: str, url: str) -> Volume | Bucket:
    if url.startswith("s3://"):
        return Bucket(name, identity, url)
    if not url.startswith("/") or "\0" in url:
        raise Invalid("a storage is the absolute path of a folder, or s3://BUCKET/PREFIX")
    return Volume(name, identity, Path(url))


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

    async def get(self, name: str) -> Storage:
        if name == ARCHIVE:
            return await self.archive()
        async with self._database.connection() as connection:
            row = await connection.fetchrow("SELECT identity, url FROM storages WHERE name = $1 AND marked", name)
        if row is None:
            raise NotFound(f"there is no storage {name}")
        key = (name, row["identity"], row["url"])
        if key not in self._opened:
            self._opened[key] = storage_at(*key)
        return self._opened[key]

    async def add(self, name: str, url: str, *, may_move: bool = False) -> Storage:
        """Idempotent. A known storage is never marked again, since its volume may only be unmounted."""
        storage = storage_at(name, "", url)
        async with self._database.connection() as connection:
            rows = {row["name"]: row for row in await connection.fetch("SELECT * FROM storages")}
        # An attempt that failed leaves an unmarked row, which users can neither see nor remove.
        for other in rows.values():
            if other["marked"] and other["name"] != name and _overlap(storage, storage_at("", "", other["url"])):
                raise Conflict(f"{url} overlaps storage {other['name']}")
        known = rows.get(name)
        if known and known["marked"] and known["url"] != url and not may_move:
            raise Conflict(f"storage {name} exists, at {known['url']}")
        # A marker that is there is kept, so that a new database can take over old files.
        identity = known["identity"] if known else await asyncio.to_thread(storage.read_marker) or str(uuid.uuid4())
        if twin := next((row["name"] for row in rows.values() if row["identity"] == identity and row != known), None):
            raise Conflict(f"{url} has the marker of storage {twin}")
        async with self._database.connection() as connection:
            [(storage.identity, marked)] = await connection.fetch(
                """INSERT INTO storages (name, url, identity) VALUES ($1, $2, $3)
                   ON CONFLICT (name) DO UPDATE SET url = $2 RETURNING identity, marked""",
                *(name, url, identity),
            )
        if not marked:
            await asyncio.to_thread(storage.write_marker)
            async with self._database.connection() as connection:
                await connection.execute("UPDATE storages SET marked = true WHERE name = $1", name)
        return storage

    async def move(self, name: str, url: str) -> None:
        """Follow a storage that was mounted or copied elsewhere, marker and all."""
        if name == ARCHIVE:
            raise Conflict(f"storage {ARCHIVE} is wherever GAPLESS_STORAGE says")
        await asyncio.to_thread(storage_at(name, (await self.get(name)).identity, url).check)
        await self.add(name, url, may_move=True)

    async def raise_alarm(self, name: str, fault: StorageUnavailable) -> None:
        """Show a fault in the storage's state. The inspector clears it when the storage works again."""
        async with self._database.connection() as connection:
            changed = await connection.fetchval(
                """UPDATE storages SET state = $2, alarm = $3, alarm_until = now() + interval '1 minute'
                   FROM storages before WHERE storages.name = $1 AND before.name = $1 RETURNING before.state <> $2""",
                *(name, fault.state, str(fault)),
            )
        if changed:
            log.error("%s", fault)


def _overlap(one: Volume | Bucket, other: Volume | Bucket) -> bool:
    """Whether a file could be in both, so that deleting it from one would take it from the other."""
    first, second = (
        storage.root.resolve() if isinstance(storage, Volume) else Path(f"s3:{storage.endpoint}", storage.root)
        for storage in (one, other)
    )
    return first.is_relative_to(second) or second.is_relative_to(first)
