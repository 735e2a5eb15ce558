"""The life of a dataset. Each function works inside its caller's transaction, and may be repeated."""

import json
import re
from collections.abc import Mapping, Sequence

import asyncpg

from gapless_archive.catalog.files import (
    add_to_dataset,
    detach_files,
    is_empty,
    lacking_files,
    reconsider_files,
    record_file,
)
from gapless_archive.catalog.views import DatasetView, View, where
from gapless_archive.model.errors import Conflict, NotFound
from gapless_archive.objectstore.storage import Fingerprint
from gapless_common.database import Connection, Database, Executor

# What each state may become.
TRANSITIONS = {
    "OPEN": ("CLOSED", "TO_DELETE"),
    "CLOSED": ("OPEN", "TO_UPLOAD", "TO_DELETE"),
    "TO_UPLOAD": ("CLOSED", "TO_DELETE"),
    "TO_DELETE": ("DELETED",),
    "DELETED": (),
}

GONE = ("TO_DELETE", "DELETED")
_CONDITIONS = {
    "ids": "id = ANY(?)",
    "after": "id > ?",
    "prefix": "starts_with(name, ?)",
    "states": "state = ANY(?)",
    "labels": "labels @> ALL(?::jsonb[])",
    "label_keys": "jsonb_exists_all(labels, ?)",
}
# Compaction would stall on finding one of its names taken.
_COMPACTED = re.compile(r"samples-(index|\d{9})|merged-samples-\d{9}-\d{9}")


async def ensure_dataset(
    connection: Connection, name: str, labels: Mapping[str, str] | None = None, *, owner: str = ""
) -> int:
    """The id of the dataset of this name, which is made OPEN if there is none. It gains the labels.

    A dataset with an owner (`archive`, `upload`, `workflow`) is filled by that part of Gapless and not by users.
    The name of one that is to be deleted is free again.
    """
    if owner != "archive" and _COMPACTED.fullmatch(name):
        raise Conflict(f"dataset {name} is filled by the archive")
    [row] = await connection.fetch(
        """INSERT INTO datasets (name, labels, owner) VALUES ($1, $2, $3)
           ON CONFLICT (name) WHERE state NOT IN ('TO_DELETE', 'DELETED')
           DO UPDATE SET labels = datasets.labels || excluded.labels RETURNING id, owner""",
        *(name, json.dumps(dict(labels or {})), owner),
    )
    if row["owner"] != owner:
        raise Conflict(f"dataset {name} is filled by {'the ' + row['owner'] if row['owner'] else 'users'}")
    return int(row["id"])


async def lock_dataset(connection: Connection, name: str) -> asyncpg.Record:
    """The newest dataset of this name."""
    row = await connection.fetchrow(
        "SELECT * FROM datasets WHERE name = $1 ORDER BY id DESC LIMIT 1 FOR NO KEY UPDATE", name
    )
    if row is None:
        raise NotFound(f"there is no dataset {name}")
    return row


async def lock_dataset_by_id(connection: Connection, dataset: int) -> asyncpg.Record:
    return (await connection.fetch("SELECT * FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset))[0]


async def register_file(
    connection: Connection,
    storage: str,
    path: str,
    fingerprint: Fingerprint,
    dataset: int,
    *,
    reservation: int | None = None,
    inputs: Sequence[int] = (),
) -> int:
    """Record a file that has been written and verified, in a dataset, and return its id.

    Pass what `reserve_file` returned, if it was called: a reservation that has expired raises Conflict.
    `inputs` are the files that this one was made from.
    """
    await lock_dataset_by_id(connection, dataset)
    file = await record_file(connection, storage, path, fingerprint, reservation, inputs)
    await attach_files(connection, dataset, [file])
    return file


async def attach_files(connection: Connection, dataset: int, files: Sequence[int]) -> None:
    """Add files to a dataset. It must be open, unless it has an owner, which may also add to it once it is closed."""
    target = await lock_dataset_by_id(connection, dataset)
    added = await add_to_dataset(connection, dataset, files)
    if added and target["state"] not in (("OPEN", "CLOSED", "TO_UPLOAD") if target["owner"] else ("OPEN",)):
        raise Conflict(f"dataset {target['name']} is {target['state']}, and takes no more files")


async def move_dataset(connection: Connection, dataset: int, state: str) -> None:
    row = await lock_dataset_by_id(connection, dataset)
    if state == row["state"]:
        return
    if state not in TRANSITIONS[row["state"]]:
        raise Conflict(f"dataset {row['name']} is {row['state']}, and cannot become {state}")
    await connection.execute(
        """UPDATE datasets SET state = $2, problem = '', checklist = NULL, due = now(),
               closed = CASE WHEN $2 = 'CLOSED' THEN coalesce(closed, now()) ELSE closed END,
               upload_to = CASE WHEN $2 = 'TO_UPLOAD' THEN upload_to END,
               delete_after = delete_after AND $2 = 'TO_UPLOAD'
           WHERE id = $1""",
        *(dataset, state),
    )
    if state == "TO_DELETE":
        await reconsider_files(connection, dataset)


async def close_dataset(connection: Connection, dataset: int) -> None:
    """Close it if it is open. Its first closing starts the Workflows that select it."""
    if await connection.fetchval("SELECT state = 'OPEN' FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset):
        await move_dataset(connection, dataset, "CLOSED")


async def delete_dataset(connection: Connection, dataset: int) -> None:
    """Have the inspector delete those of its files that no other dataset holds."""
    if await connection.fetchval("SELECT state <> 'DELETED' FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset):
        await move_dataset(connection, dataset, "TO_DELETE")


async def retire_files(connection: Connection, files: Sequence[int], owner: str) -> None:
    """Take files out of an owner's datasets, and delete the datasets that this empties."""
    holders = await connection.fetch(
        """SELECT id FROM datasets WHERE owner = $2 AND id IN (SELECT dataset FROM dataset_files WHERE file = ANY($1))
           ORDER BY id FOR NO KEY UPDATE""",
        *(files, owner),
    )
    await detach_files(connection, files, owner)
    for (dataset,) in holders:
        if await is_empty(connection, dataset):
            await delete_dataset(connection, dataset)


async def give_to_users(connection: Connection, datasets: Sequence[int]) -> None:
    await connection.execute("UPDATE datasets SET owner = '' WHERE id = ANY($1)", datasets)


async def explain_stuck_deletion(database: Database, file: int, problem: str) -> None:
    await database.execute(
        "UPDATE datasets SET problem = $2 FROM dataset_files WHERE id = dataset AND file = $1 AND state = 'TO_DELETE'",
        *(file, problem),
    )


async def finish_deletions(database: Database) -> None:
    await database.execute(
        """UPDATE datasets SET state = 'DELETED', problem = '' WHERE state = 'TO_DELETE' AND NOT EXISTS (
               SELECT FROM dataset_files JOIN files ON files.id = file
               WHERE dataset = datasets.id AND files.due IS NOT NULL)"""
    )


async def find_datasets(connection: Executor, limit: int, **wanted: object) -> list[DatasetView]:
    clause, values = where(_CONDITIONS, wanted)
    rows = await connection.fetch(
        f"""SELECT * FROM (SELECT * FROM datasets WHERE {clause} ORDER BY id LIMIT {limit:d}) page, LATERAL (
                SELECT count(*) AS files, coalesce(sum(size), 0)::bigint AS bytes
                FROM dataset_files JOIN files ON files.id = file WHERE dataset = page.id) content ORDER BY id""",
        *values,
    )
    views = [DatasetView.of(row) for row in rows]
    for row, view in zip(rows, views, strict=True):
        if row["checklist"]:
            awaited = await lacking_files(connection, view.id, row["checklist"])
            view.awaited_files, view.awaited_paths = len(awaited), awaited[:100]
    return views


async def dataset_id(connection: Executor, name: str) -> int:
    """Of the newest dataset of this name."""
    if (found := await connection.fetchval("SELECT max(id) FROM datasets WHERE name = $1", name)) is None:
        raise NotFound(f"there is no dataset {name}")
    return int(found)


async def get_dataset(connection: Executor, dataset: int) -> DatasetView:
    [view] = await find_datasets(connection, 1, ids=[dataset])
    return view


async def newest_datasets(database: Database, offset: int, limit: int) -> tuple[Sequence[View], int]:
    """A page of those that are not deleted, the newest first, and the number of all."""
    kept = "FROM datasets WHERE state <> 'DELETED'"
    query = f"SELECT (SELECT count(*) {kept}), ARRAY(SELECT id {kept} ORDER BY id DESC OFFSET $1 LIMIT $2)"
    [(total, ids)] = await database.fetch(query, offset, limit)
    return (await find_datasets(database, limit, ids=ids))[::-1], total
