"""What users ask of a dataset, by queue or over HTTP. Asking twice is the same as asking once."""

import json
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager

import asyncpg

from gapless_archive.catalog import datasets
from gapless_archive.catalog.files import lacking_files
from gapless_archive.catalog.leases import lease_row
from gapless_archive.catalog.storages import is_storage
from gapless_archive.model.errors import Conflict, NotFound
from gapless_common.database import Connection, Database, Executor

# Gapless itself still needs the datasets of these owners.
_IN_USE = {
    "archive": "holds archived samples, which only a Subscription's retention deletes",
    "workflow": "belongs to a run that has not finished",
}


def copy_name(dataset: str, storage: str) -> str:
    """The dataset that an upload makes."""
    return f"{dataset}@{storage}"


async def find_or_open(connection: Connection, name: str, labels: Mapping[str, str]) -> asyncpg.Record:
    """A deleted dataset is found too, so that a late repeat of a request cannot bring it back."""
    try:
        if (dataset := await datasets.lock_dataset(connection, name))["state"] in datasets.GONE:
            return dataset
    except NotFound:
        pass
    await datasets.ensure_dataset(connection, name, labels)
    return await datasets.lock_dataset(connection, name)


async def request_close(connection: Connection, dataset: asyncpg.Record, checklist: Sequence[str] = ()) -> None:
    """Close it as soon as it has a file at each of these paths."""
    if dataset["state"] != "OPEN":
        if lacking := await lacking_files(connection, dataset["id"], checklist):
            raise Conflict(f"dataset {dataset['name']} is {dataset['state']} already, without {lacking[0]}")
        return
    if dataset["owner"]:
        raise Conflict(f"dataset {dataset['name']} is closed by the {dataset['owner']} that fills it")
    await connection.execute("UPDATE datasets SET checklist = $2 WHERE id = $1", dataset["id"], sorted(set(checklist)))
    await close_if_complete(connection, dataset["id"])


async def close_if_complete(connection: Connection, dataset: int) -> None:
    # Counting first spares a long checklist from being compared after every file.
    row = await connection.fetchrow(
        """SELECT checklist, upload_to, delete_after FROM datasets WHERE id = $1 AND checklist IS NOT NULL
           AND cardinality(checklist) <= (SELECT count(*) FROM dataset_files WHERE dataset = $1)""",
        dataset,
    )
    if row and not await lacking_files(connection, dataset, row["checklist"]):
        await datasets.close_dataset(connection, dataset)
        if row["upload_to"]:
            await start_upload(connection, dataset, row["upload_to"], delete_after=row["delete_after"])


async def request_upload(connection: Connection, dataset: asyncpg.Record, storage: str) -> None:
    name, state = dataset["name"], dataset["state"]
    if not await is_storage(connection, storage):
        raise NotFound(f"there is no storage {storage}")
    if dataset["upload_to"] not in (None, storage):
        raise Conflict(f"dataset {name} is being uploaded to {dataset['upload_to']}")
    if state == "OPEN" and dataset["checklist"] is not None:
        await connection.execute("UPDATE datasets SET upload_to = $2 WHERE id = $1", dataset["id"], storage)
    elif state in datasets.GONE and await connection.fetchval(
        "SELECT true FROM datasets WHERE name = $1 AND closed IS NOT NULL", copy_name(name, storage)
    ):
        return
    else:
        await start_upload(connection, dataset["id"], storage, delete_after=dataset["delete_after"])


async def start_upload(connection: Connection, dataset: int, storage: str, *, delete_after: bool = False) -> None:
    await datasets.move_dataset(connection, dataset, "TO_UPLOAD")
    await connection.execute(
        "UPDATE datasets SET upload_to = $2, delete_after = $3, problem = '', due = now() WHERE id = $1",
        *(dataset, storage, delete_after),
    )


async def request_delete(connection: Connection, dataset: asyncpg.Record) -> None:
    """An upload that was asked for earlier is finished first."""
    if dataset["owner"] in _IN_USE and dataset["state"] not in datasets.GONE:
        raise Conflict(f"dataset {dataset['name']} {_IN_USE[dataset['owner']]}")
    if dataset["upload_to"]:
        await connection.execute("UPDATE datasets SET delete_after = true WHERE id = $1", dataset["id"])
    else:
        await datasets.delete_dataset(connection, dataset["id"])


async def request_reopen(connection: Connection, dataset: asyncpg.Record) -> None:
    if dataset["owner"]:
        raise Conflict(f"dataset {dataset['name']} is filled by the {dataset['owner']}")
    await datasets.move_dataset(connection, dataset["id"], "OPEN")


async def set_labels(connection: Connection, dataset: int, labels: Mapping[str, str | None]) -> None:
    """None removes a label."""
    query = "UPDATE datasets SET labels = jsonb_strip_nulls(labels || $2) WHERE id = $1"
    await connection.execute(query, dataset, json.dumps(dict(labels)))


async def was_in_deleted(
    connection: Executor, dataset: str, storage: str, path: str, size: int | None, checksum: str | None
) -> bool:
    """Whether the newest dataset of this name is deleted, and had this file."""
    return bool(
        await connection.fetchval(
            """SELECT true FROM (SELECT id, state FROM datasets WHERE name = $1 ORDER BY id DESC LIMIT 1) newest
               JOIN dataset_files ON dataset = newest.id JOIN files ON files.id = file
               WHERE newest.state = ANY($2) AND (storage, path) = ($3, $4) AND checksum = coalesce($5, checksum)
                 AND size = coalesce($6, size)""",
            *(dataset, datasets.GONE, storage, path, checksum, size),
        )
    )


def next_upload(database: Database) -> AbstractAsyncContextManager[asyncpg.Record | None]:
    return lease_row(database, "datasets", "state = 'TO_UPLOAD' AND due <= now()", "due")


async def put_off_upload(database: Database, dataset: int, problem: str) -> None:
    query = "UPDATE datasets SET problem = $2, due = now() + interval '30 s' WHERE id = $1 AND state = 'TO_UPLOAD'"
    await database.execute(query, dataset, problem)


async def hasten_uploads(connection: Connection) -> None:
    await connection.execute("UPDATE datasets SET due = now() WHERE state = 'TO_UPLOAD'")


async def upload_target(connection: Connection, dataset: int) -> object:
    return await connection.fetchval("SELECT upload_to FROM datasets WHERE id = $1", dataset)
