"""Files: finding, registering, copying in and reading them."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from gapless_archive.api.native.conventions import (
    BINARY_BODY,
    BINARY_REPLY,
    After,
    Id,
    Limit,
    Page,
    body_of,
    content_of,
    new_router,
    page,
)
from gapless_archive.catalog import requests, views
from gapless_archive.catalog.copying import copy_in
from gapless_archive.catalog.datasets import lock_dataset
from gapless_archive.catalog.errors import Conflict, StorageUnavailable
from gapless_archive.catalog.files import register_file
from gapless_archive.catalog.messages import NewFile
from gapless_archive.catalog.names import Checksum, DatasetName, FilePath, StorageName
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.catalog.views import Change, FileState, FileView, Filter
from gapless_archive.objectstore.storage import Fingerprint
from gapless_common.database import Database

_MADE_FROM = """id IN (WITH RECURSIVE ancestors (id) AS (
                           SELECT input FROM file_inputs WHERE file = ?
                           UNION SELECT input FROM file_inputs JOIN ancestors ON file = id)
                       SELECT id FROM ancestors)"""


def router(database: Database, storages: Storages) -> APIRouter:
    routes = new_router("Catalog")

    @routes.get("/files")
    async def list_files(
        storage: StorageName | None = None,
        dataset: DatasetName | None = None,
        state: Annotated[list[FileState] | None, Query(description="By default all but DELETED.")] = None,
        prefix: Annotated[str | None, Query(description="What the path begins with.")] = None,
        after: After = 0,
        limit: Limit = 100,
    ) -> Page[FileView]:
        async with database.connection() as connection:
            conditions = {
                "id > ?": after,
                "storage = ?": storage,
                "starts_with(path, ?)": prefix,
                "state = ANY(?)" if state else "state <> ?": state or "DELETED",
                "id IN (SELECT file FROM dataset_files WHERE dataset = ?)": dataset
                and await views.dataset_id(connection, dataset),
            }
            return page(await views.find_files(connection, Filter(conditions), limit + 1), limit)

    @routes.post("/files", status_code=201)
    async def add_file(new: NewFile) -> FileView:
        """Register a file that lies in a storage, as `file.input` does."""
        fingerprint = await new.measure(storages)
        async with database.transaction() as connection:
            return await views.get_file(connection, await new.register(connection, fingerprint))

    @routes.put("/datasets/{name}/files/{path:path}", status_code=201, openapi_extra=BINARY_BODY)
    async def put_file(
        request: Request,
        name: DatasetName,
        path: FilePath,
        size: Annotated[int, Query(ge=0, lt=2**63)],
        checksum: Checksum,
        storage: StorageName = ARCHIVE,
    ) -> FileView:
        """Copy the body to `datasets/NAME/PATH` in a storage, and register it in an open dataset."""
        path, fingerprint = f"datasets/{name}/{path}", Fingerprint(size, checksum)
        async with database.connection() as connection:
            dataset = await lock_dataset(connection, name)
            is_new = await requests.lacking_files(connection, dataset["id"], [path])
        if dataset["owner"] or dataset["state"] in requests.GONE or (is_new and dataset["state"] != "OPEN"):
            raise Conflict(f"dataset {name} is {dataset['state']}, and takes no files from users")
        try:
            copy = await copy_in(database, await storages.get(storage), path, body_of(request), fingerprint)
        except StorageUnavailable as fault:
            await storages.raise_alarm(storage, fault)
            raise
        async with database.transaction() as connection:
            file = await register_file(
                connection, storage, path, fingerprint, dataset["id"], reservation=copy.reservation
            )
            await requests.close_if_complete(connection, dataset["id"])
            return await views.get_file(connection, file)

    @routes.get("/files/{file}")
    async def get_file(file: Id) -> FileView:
        async with database.connection() as connection:
            return await views.get_file(connection, file)

    @routes.get("/files/{file}/content", response_class=Response, responses=BINARY_REPLY)
    async def get_content(file: Id) -> Response:
        """A file that turns out not to match its checksum is cut short."""
        return await content_of(storages, await get_file(file))

    @routes.get("/files/{file}/inputs")
    async def list_inputs(
        file: Id,
        recursive: Annotated[bool, Query(description="Also their inputs, and so on.")] = False,
        after: After = 0,
        limit: Limit = 100,
    ) -> Page[FileView]:
        """The files that it was made or copied from, including those since deleted."""
        await get_file(file)
        condition = _MADE_FROM if recursive else "id IN (SELECT input FROM file_inputs WHERE file = ?)"
        async with database.connection() as connection:
            return page(
                await views.find_files(connection, Filter({condition: file, "id > ?": after}), limit + 1), limit
            )

    @routes.get("/files/{file}/history")
    async def file_history(file: Id, after: After = 0, limit: Limit = 100) -> Page[Change]:
        await get_file(file)
        async with database.connection() as connection:
            changes = await views.find_changes(connection, Filter({"file = ?": file, "id > ?": after}), limit + 1)
        return page(changes, limit)

    return routes
