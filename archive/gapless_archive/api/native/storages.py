"""Storages, and the inspector's findings about them."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import AwareDatetime, BaseModel, Field

from gapless_archive.api.native.conventions import new_router
from gapless_archive.catalog import views
from gapless_archive.catalog.errors import Conflict, Invalid, StorageUnavailable
from gapless_archive.catalog.files import PRESENT
from gapless_archive.catalog.names import DatasetName, Request, StorageName, Text
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.catalog.views import StorageView
from gapless_common.database import Database


class StorageChange(Request):
    url: Text
    """The absolute path of a folder, or s3://BUCKET/PREFIX."""


class NewStorage(StorageChange):
    name: StorageName


class StorageList(BaseModel):
    items: list[StorageView]


class InspectionRequest(Request):
    storage: StorageName | None = None
    """Only this storage."""
    dataset: DatasetName | None = None
    """Only the checksums of this dataset's files."""


class Inspection(BaseModel):
    since: datetime
    pending_files: int = Field(description="Files still to be checked. Those on an unavailable storage do not count.")
    pending_storages: int


def router(database: Database, storages: Storages) -> APIRouter:
    routes = new_router("Catalog")

    @routes.get("/storages")
    async def list_storages() -> StorageList:
        async with database.connection() as connection:
            return StorageList(items=await views.find_storages(connection))

    @routes.get("/storages/{name}")
    async def get_storage(name: StorageName) -> StorageView:
        async with database.connection() as connection:
            return (await views.find_storages(connection, name))[0]

    @routes.post("/storages", status_code=201)
    async def add_storage(new: NewStorage) -> StorageView:
        """Add a storage, and write a marker file into it."""
        if new.name == ARCHIVE:
            raise Conflict(f"storage {ARCHIVE} is wherever GAPLESS_STORAGE says")
        await storages.archive()
        try:
            await storages.add(new.name, new.url)
        except StorageUnavailable as fault:
            raise Invalid(str(fault)) from None
        return await get_storage(new.name)

    @routes.patch("/storages/{name}")
    async def move_storage(name: StorageName, change: StorageChange) -> StorageView:
        """Follow a storage whose files and marker are now elsewhere."""
        try:
            await storages.move(name, change.url)
        except StorageUnavailable as fault:
            raise Invalid(str(fault)) from None
        return await get_storage(name)

    @routes.post("/inspection", status_code=202)
    async def inspect(scope: InspectionRequest) -> Inspection:
        """Have the inspector list storages and check checksums now."""
        async with database.transaction() as connection:
            if scope.storage:
                await views.find_storages(connection, scope.storage)
            await connection.execute(
                """UPDATE files SET suspected = now() WHERE state = ANY($1) AND storage = coalesce($2, storage)
                   AND ($3::bigint IS NULL OR id IN (SELECT file FROM dataset_files WHERE dataset = $3))""",
                *(PRESENT, scope.storage, scope.dataset and await views.dataset_id(connection, scope.dataset)),
            )
            await connection.execute(
                """UPDATE storages SET due = now(), probed = NULL, alarm_until = NULL
                   WHERE name = coalesce($1, name)""",
                scope.storage,
            )
            await connection.execute("UPDATE datasets SET due = now() WHERE state = 'TO_UPLOAD'")
            since = await connection.fetchval("SELECT now()")
        return await get_inspection(since)

    @routes.get("/inspection")
    async def get_inspection(
        since: Annotated[AwareDatetime, Query(description="What the request for it returned.")],
    ) -> Inspection:
        """What is left of an inspection. The findings are in the storages and files."""
        async with database.connection() as connection:
            [(files, listings)] = await connection.fetch(
                """SELECT (SELECT count(*) FROM files JOIN storages ON name = storage WHERE suspected IS NOT NULL
                           AND verified < $1 AND files.state = ANY($2) AND storages.state <> 'UNAVAILABLE'),
                          (SELECT count(*) FROM storages WHERE marked AND (due <= $1 OR probed IS NULL))""",
                *(since, PRESENT),
            )
        return Inspection(since=since, pending_files=files, pending_storages=listings)

    return routes
