"""Datasets: finding, making and changing them."""

import json
from typing import Annotated, Literal, Self

import asyncpg
from fastapi import APIRouter, Query
from pydantic import Field, model_validator

from gapless_archive.api.native.conventions import After, Limit, Page, new_router, page
from gapless_archive.catalog import requests, views
from gapless_archive.catalog.datasets import ensure_dataset, lock_dataset, move_dataset
from gapless_archive.catalog.errors import Conflict
from gapless_archive.catalog.files import attach_files
from gapless_archive.catalog.names import (
    MAX_LISTED_FILES,
    Checklist,
    DatasetName,
    FileId,
    LabelKey,
    Labels,
    Request,
    StorageName,
    Text,
)
from gapless_archive.catalog.views import Change, DatasetState, DatasetView, Filter
from gapless_common.database import Connection, Database


class NewDataset(Request):
    name: DatasetName
    labels: Labels = {}


class DatasetChange(Request):
    labels: dict[LabelKey, Text | None] = Field({}, max_length=64)
    """Labels to set. Null removes one."""
    add_files: list[FileId] = Field([], max_length=MAX_LISTED_FILES)
    """Registered files that an open dataset gains."""
    state: Literal["OPEN", "CLOSED", "TO_UPLOAD", "TO_DELETE"] | None = None
    """CLOSED also calls off an upload. TO_DELETE waits for one."""
    checklist: Checklist = []
    """With CLOSED: the paths to wait for."""
    storage: StorageName | None = None
    """With TO_UPLOAD: where to."""
    delete_after: bool = False
    """With TO_UPLOAD: delete the dataset once the copy is verified."""

    @model_validator(mode="after")
    def _fields_suit_the_state(self) -> Self:
        if self.checklist and self.state != "CLOSED":
            raise ValueError("a checklist goes with the state CLOSED")
        if (self.state == "TO_UPLOAD") != bool(self.storage) or (self.delete_after and not self.storage):
            raise ValueError("the state TO_UPLOAD needs a storage, and only it takes storage and delete_after")
        return self

    async def apply(self, connection: Connection, dataset: asyncpg.Record) -> None:
        if (self.labels or self.add_files) and dataset["state"] in requests.GONE:
            raise Conflict(f"dataset {dataset['name']} is {dataset['state']}")
        await connection.execute(
            "UPDATE datasets SET labels = jsonb_strip_nulls(labels || $2) WHERE id = $1",
            *(dataset["id"], json.dumps(self.labels)),
        )
        if self.add_files:
            if dataset["owner"]:
                raise Conflict(f"dataset {dataset['name']} is filled by the {dataset['owner']}")
            await attach_files(connection, dataset["id"], self.add_files)
            await requests.close_if_complete(connection, dataset["id"])
            dataset = await lock_dataset(connection, dataset["name"])
        if self.state == "OPEN":
            await requests.request_reopen(connection, dataset)
        elif self.state == "CLOSED":
            await requests.request_close(connection, dataset, self.checklist)
            if dataset["state"] != "OPEN":
                await move_dataset(connection, dataset["id"], "CLOSED")
        elif self.storage:
            await requests.request_upload(connection, dataset, self.storage)
        if self.state == "TO_DELETE" or self.delete_after:
            await requests.request_delete(connection, await lock_dataset(connection, dataset["name"]))


def router(database: Database) -> APIRouter:
    routes = new_router("Catalog")

    @routes.get("/datasets")
    async def list_datasets(
        state: Annotated[list[DatasetState] | None, Query(description="By default all but DELETED.")] = None,
        label: Annotated[list[Text] | None, Query(description="KEY=VALUE, or KEY. All must hold.")] = None,
        prefix: Annotated[str | None, Query(description="What the name begins with.")] = None,
        after: After = 0,
        limit: Limit = 100,
    ) -> Page[DatasetView]:
        conditions = {
            "id > ?": after,
            "starts_with(name, ?)": prefix,
            "state = ANY(?)" if state else "state <> ?": state or "DELETED",
            **views.label_conditions(label or []),
        }
        async with database.connection() as connection:
            return page(await views.find_datasets(connection, Filter(conditions), limit + 1), limit)

    @routes.post("/datasets", status_code=201)
    async def add_dataset(new: NewDataset) -> DatasetView:
        """Make an open dataset. One that exists gains the labels. The name of a deleted one is used afresh."""
        async with database.transaction() as connection:
            return await views.get_dataset(connection, await ensure_dataset(connection, new.name, new.labels))

    @routes.get("/datasets/{name}")
    async def get_dataset(name: DatasetName) -> DatasetView:
        async with database.connection() as connection:
            return await views.get_dataset(connection, await views.dataset_id(connection, name))

    @routes.patch("/datasets/{name}")
    async def change_dataset(name: DatasetName, change: DatasetChange) -> DatasetView:
        async with database.transaction() as connection:
            dataset = await lock_dataset(connection, name)
            await change.apply(connection, dataset)
            return await views.get_dataset(connection, dataset["id"])

    @routes.delete("/datasets/{name}", status_code=202)
    async def delete_dataset(name: DatasetName) -> DatasetView:
        """The inspector then deletes those of its files that no other dataset holds."""
        return await change_dataset(name, DatasetChange(state="TO_DELETE"))

    @routes.get("/datasets/{name}/history")
    async def dataset_history(name: DatasetName, after: After = 0, limit: Limit = 100) -> Page[Change]:
        async with database.connection() as connection:
            chosen = Filter({"dataset = ?": await views.dataset_id(connection, name), "id > ?": after})
            return page(await views.find_changes(connection, chosen, limit + 1), limit)

    return routes
