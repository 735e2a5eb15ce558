"""Storages, and the inspector's findings about them."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import AwareDatetime, BaseModel

from gapless_archive.api.native.conventions import new_router
from gapless_archive.catalog.datasets import dataset_id
from gapless_archive.catalog.inspection import Inspection, read_inspection, request_inspection
from gapless_archive.catalog.names import DatasetName, Request, StorageName, Text
from gapless_archive.catalog.storages import ARCHIVE, Storages, find_storages
from gapless_archive.catalog.views import StorageView
from gapless_archive.model.errors import Conflict, Invalid, StorageUnavailable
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


def router(database: Database, storages: Storages) -> APIRouter:
    routes = new_router("Catalog")

    @routes.get("/storages")
    async def list_storages() -> StorageList:
        return StorageList(items=await find_storages(database))

    @routes.get("/storages/{name}")
    async def get_storage(name: StorageName) -> StorageView:
        return (await find_storages(database, name))[0]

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
                await find_storages(connection, scope.storage)
            dataset = await dataset_id(connection, scope.dataset) if scope.dataset else None
            since = await request_inspection(connection, scope.storage, dataset)
        return await get_inspection(since)

    @routes.get("/inspection")
    async def get_inspection(
        since: Annotated[AwareDatetime, Query(description="What the request for it returned.")],
    ) -> Inspection:
        """What is left of an inspection. The findings are in the storages and files."""
        return await read_inspection(database, since)

    return routes
