"""Files: finding, registering, copying in and reading them."""

from typing import Annotated, get_args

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
from gapless_archive.catalog import files
from gapless_archive.catalog.copying import copy_into_dataset
from gapless_archive.catalog.datasets import dataset_id
from gapless_archive.catalog.messages import NewFile
from gapless_archive.catalog.names import Checksum, DatasetName, FilePath, StorageName
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.catalog.views import Change, FileState, FileView, find_changes
from gapless_archive.objectstore.storage import Fingerprint
from gapless_common.database import Database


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
        wanted = {"storage": storage, "prefix": prefix, "states": state or set(get_args(FileState)) - {"DELETED"}}
        member_of = dataset and await dataset_id(database, dataset)
        return page(await files.find_files(database, limit + 1, after=after, dataset=member_of, **wanted), limit)

    @routes.post("/files", status_code=201)
    async def add_file(new: NewFile) -> FileView:
        """Register a file that lies in a storage, as `file.input` does."""
        fingerprint = await new.measure(storages)
        async with database.transaction() as connection:
            return await files.get_file(connection, await new.register(connection, fingerprint))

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
        return await copy_into_dataset(
            database, storages, name, storage, path, body_of(request), Fingerprint(size, checksum)
        )

    @routes.get("/files/{file}")
    async def get_file(file: Id) -> FileView:
        return await files.get_file(database, file)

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
        wanted = {"ancestors_of" if recursive else "inputs_of": file}
        return page(await files.find_files(database, limit + 1, after=after, **wanted), limit)

    @routes.get("/files/{file}/history")
    async def file_history(file: Id, after: After = 0, limit: Limit = 100) -> Page[Change]:
        await get_file(file)
        return page(await find_changes(database, limit + 1, file=file, after=after), limit)

    return routes
