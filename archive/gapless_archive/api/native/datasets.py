"""Datasets: finding, making and changing them."""

import json
from typing import Annotated, get_args

from fastapi import APIRouter, Query

from gapless_archive.api.native.conventions import After, Limit, Page, new_router, page
from gapless_archive.catalog import datasets
from gapless_archive.catalog.datasets import dataset_id, ensure_dataset, lock_dataset
from gapless_archive.catalog.messages import DatasetChange
from gapless_archive.catalog.names import DatasetName, Labels, Request, Text
from gapless_archive.catalog.views import Change, DatasetState, DatasetView, find_changes
from gapless_common.database import Database


class NewDataset(Request):
    name: DatasetName
    labels: Labels = {}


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
        pairs = [json.dumps(dict([each.split("=", 1)])) for each in label or () if "=" in each]
        labels = {"labels": pairs or None, "label_keys": [each for each in label or () if "=" not in each] or None}
        states = state or set(get_args(DatasetState)) - {"DELETED"}
        return page(
            await datasets.find_datasets(database, limit + 1, after=after, prefix=prefix, states=states, **labels),
            limit,
        )

    @routes.post("/datasets", status_code=201)
    async def add_dataset(new: NewDataset) -> DatasetView:
        """Make an open dataset. One that exists gains the labels. The name of a deleted one is used afresh."""
        async with database.transaction() as connection:
            return await datasets.get_dataset(connection, await ensure_dataset(connection, new.name, new.labels))

    @routes.get("/datasets/{name}")
    async def get_dataset(name: DatasetName) -> DatasetView:
        return await datasets.get_dataset(database, await dataset_id(database, name))

    @routes.patch("/datasets/{name}")
    async def change_dataset(name: DatasetName, change: DatasetChange) -> DatasetView:
        async with database.transaction() as connection:
            dataset = await lock_dataset(connection, name)
            await change.apply(connection, dataset)
            return await datasets.get_dataset(connection, dataset["id"])

    @routes.delete("/datasets/{name}", status_code=202)
    async def delete_dataset(name: DatasetName) -> DatasetView:
        """The inspector then deletes those of its files that no other dataset holds."""
        return await change_dataset(name, DatasetChange(state="TO_DELETE"))

    @routes.get("/datasets/{name}/history")
    async def dataset_history(name: DatasetName, after: After = 0, limit: Limit = 100) -> Page[Change]:
        return page(
            await find_changes(database, limit + 1, dataset=await dataset_id(database, name), after=after), limit
        )

    return routes
