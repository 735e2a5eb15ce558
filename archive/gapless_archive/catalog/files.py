"""Files in the catalog. Each function works inside its caller's transaction, and may be repeated.

    reserve_file ─► WRITING ─ register_file ─► STORED ◄─► MISSING, DAMAGED
                       └─ reservation expires ─► DELETING ◄─ no live dataset holds it ─┘
                                                     └─► DELETED

Locks are taken on datasets first and on files second.
"""

from collections.abc import Iterable, Sequence
from datetime import timedelta

import asyncpg

from gapless_archive.catalog.views import FileView, where
from gapless_archive.model.errors import Conflict, NotFound
from gapless_archive.objectstore.storage import Fingerprint, check_path, describe
from gapless_common.database import Connection, Database, Executor

PRESENT = ("STORED", "MISSING", "DAMAGED")
_CONDITIONS = {
    "id": "id = ?",
    "after": "id > ?",
    "storage": "storage = ?",
    "prefix": "starts_with(path, ?)",
    "states": "state = ANY(?)",
    "dataset": "id IN (SELECT file FROM dataset_files WHERE dataset = ?)",
    "inputs_of": "id IN (SELECT input FROM file_inputs WHERE file = ?)",
    "ancestors_of": """id IN (WITH RECURSIVE ancestors (id) AS (
                                  SELECT input FROM file_inputs WHERE file = ?
                                  UNION SELECT input FROM file_inputs JOIN ancestors ON file = id)
                              SELECT id FROM ancestors)""",
}


async def reserve_file(connection: Executor, storage: str, path: str, lifetime: timedelta = timedelta(hours=1)) -> int:
    """Commit this before writing a file: if it is not registered within the lifetime, the inspector deletes it.

    The path must be one that only Gapless writes to, since whatever lies there will be deleted.
    """
    file: int | None = await connection.fetchval(
        """INSERT INTO files (storage, path, state, due) VALUES ($1, $2, 'WRITING', now() + $3)
           ON CONFLICT (storage, path) WHERE state <> 'DELETED'
           DO UPDATE SET due = excluded.due WHERE files.state = 'WRITING' RETURNING id""",
        *(storage, check_path(path), lifetime),
    )
    if file is None:
        raise Conflict(f"storage {storage} already has a file {path}")
    return file


async def record_file(
    connection: Connection,
    storage: str,
    path: str,
    fingerprint: Fingerprint,
    reservation: int | None,
    inputs: Sequence[int],
) -> int:
    """The file's half of `datasets.register_file`."""
    [row] = await connection.fetch(
        """INSERT INTO files (storage, path, state, size, checksum, verified) VALUES ($1, $2, 'STORED', $3, $4, now())
           ON CONFLICT (storage, path) WHERE state <> 'DELETED' DO UPDATE SET due = files.due RETURNING *""",
        *(storage, check_path(path), *fingerprint),
    )
    if row["state"] == "DELETING" or reservation not in (None, row["id"]):
        raise Conflict(f"{path} in storage {storage} is being deleted")
    if row["state"] != "WRITING" and (known := Fingerprint(row["size"], row["checksum"])) != fingerprint:
        raise Conflict(f"{path} in storage {storage} is registered as {describe(known)}, not {describe(fingerprint)}")
    if row["state"] != "STORED":
        await connection.execute(
            """UPDATE files SET state = 'STORED', size = $2, checksum = $3, verified = now(), due = NULL,
                   created = CASE WHEN state = 'WRITING' THEN now() ELSE created END WHERE id = $1""",
            *(row["id"], *fingerprint),
        )
    if inputs:
        await connection.execute(
            """INSERT INTO file_inputs SELECT $1, input FROM unnest($2::bigint[]) input WHERE input <> $1
               ON CONFLICT DO NOTHING""",
            *(row["id"], inputs),
        )
    return int(row["id"])


async def add_to_dataset(connection: Connection, dataset: int, files: Sequence[int]) -> bool:
    """Whether any was new to it."""
    # The lock keeps the inspector from deciding meanwhile that nothing holds them.
    found = await connection.fetch(
        "SELECT id FROM files WHERE id = ANY($1) AND state = ANY($2) ORDER BY id FOR NO KEY UPDATE", files, PRESENT
    )
    if absent := set(files) - {row["id"] for row in found}:
        raise NotFound(f"there is no file {min(absent)}, or it has been deleted")
    added = await connection.fetch(
        "INSERT INTO dataset_files SELECT $1, unnest($2::bigint[]) ON CONFLICT DO NOTHING RETURNING file",
        dataset,
        files,
    )
    return bool(added)


async def detach_files(connection: Connection, files: Sequence[int], owner: str) -> None:
    """Take files out of an owner's datasets. Those that no other dataset holds are then deleted."""
    await connection.execute(
        "DELETE FROM dataset_files USING datasets WHERE id = dataset AND owner = $2 AND file = ANY($1)", files, owner
    )
    await connection.execute("UPDATE files SET due = now() WHERE id = ANY($1) AND state = ANY($2)", files, PRESENT)


async def reconsider_files(connection: Connection, dataset: int) -> None:
    """Have the inspector see whether any other dataset holds this one's files."""
    await connection.execute(
        """UPDATE files SET due = greatest(due, now()) FROM dataset_files
           WHERE dataset = $1 AND id = file AND state = ANY($2)""",
        *(dataset, PRESENT),
    )


async def abandon_files(connection: Executor, files: Sequence[int]) -> None:
    """End these reservations now, so that whatever was written is deleted."""
    await connection.execute("UPDATE files SET due = now() WHERE id = ANY($1) AND state = 'WRITING'", files)


async def abandon_folder(database: Database, storage: str, folder: str) -> None:
    query = "SELECT ARRAY(SELECT id FROM files WHERE state = 'WRITING' AND storage = $1 AND starts_with(path, $2))"
    await abandon_files(database, await database.fetchval(query, storage, f"{folder}/"))


async def forget_reservations(connection: Connection, files: Sequence[int]) -> None:
    """Whatever was written stays in the storage, unknown to the catalog."""
    await connection.execute(
        "UPDATE files SET state = 'DELETED', deleted = now(), due = NULL WHERE id = ANY($1) AND state = 'WRITING'",
        files,
    )


async def release_files(connection: Connection, holder: str) -> None:
    """End a holder's use of files. Those whose datasets were deleted meanwhile are deleted now."""
    await connection.execute(
        """WITH released AS (DELETE FROM file_holds WHERE holder = $1 RETURNING file)
           UPDATE files SET due = greatest(due, now()) FROM released WHERE id = file AND state = ANY($2)""",
        *(holder, PRESENT),
    )


async def suspect_file(connection: Executor, file: int) -> None:
    """Have the inspector check a file next, because a read of it failed."""
    await connection.execute("UPDATE files SET suspected = now() WHERE id = $1 AND state = 'STORED'", file)


async def file_at(connection: Executor, storage: str, path: str) -> asyncpg.Record | None:
    query = "SELECT * FROM files WHERE storage = $1 AND path = $2 AND state <> 'DELETED'"
    return next(iter(await connection.fetch(query, storage, path)), None)


async def files_by_id(database: Database, files: Sequence[int]) -> list[asyncpg.Record]:
    return await database.fetch("SELECT * FROM files WHERE id = ANY($1) ORDER BY id", files)


async def newest_at(connection: Connection, storages: Sequence[str], paths: Sequence[str]) -> list[int | None]:
    """The last file that was registered at each place, even if it has been deleted."""
    rows = await connection.fetch(
        """SELECT (SELECT max(id) FROM files WHERE (storage, path) = (given.storage, given.path))
           FROM unnest($1::text[], $2::text[]) given (storage, path)""",
        *(storages, paths),
    )
    return [row[0] for row in rows]


async def unknown_among(database: Database, storage: str, paths: Iterable[str]) -> list[str]:
    """The catalog may know a file as one that has been replaced, or was never finished. That is not unknown."""
    rows = await database.fetch(
        """SELECT path FROM unnest($2::text[]) found(path) WHERE NOT EXISTS (
               SELECT FROM files WHERE storage = $1 AND files.path = found.path AND state <> 'DELETED')""",
        *(storage, list(paths)),
        timeout=600,
    )
    return [row[0] for row in rows]


async def is_empty(connection: Connection, dataset: int) -> bool:
    return not await connection.fetchval("SELECT true FROM dataset_files WHERE dataset = $1 LIMIT 1", dataset)


async def files_in(connection: Connection, dataset: int) -> list[int]:
    return [row[0] for row in await connection.fetch("SELECT file FROM dataset_files WHERE dataset = $1", dataset)]


async def files_held_by(connection: Connection, holder: str) -> list[int]:
    return [row[0] for row in await connection.fetch("SELECT file FROM file_holds WHERE holder = $1", holder)]


async def files_to_upload(connection: Connection, dataset: int, storage: str) -> list[asyncpg.Record]:
    """`copied` says that the storage has a file at the same path. Those come last."""
    return await connection.fetch(
        """SELECT files.*, EXISTS (SELECT FROM files there WHERE (there.storage, there.path, there.state)
                                   = ($2, files.path, 'STORED')) AS copied
           FROM dataset_files JOIN files ON id = file WHERE dataset = $1 ORDER BY copied, id""",
        *(dataset, storage),
    )


async def lacking_files(connection: Executor, dataset: int, checklist: Sequence[str]) -> list[str]:
    rows = await connection.fetch(
        """SELECT unnest($2::text[]) COLLATE "C" AS path
           EXCEPT SELECT path FROM dataset_files JOIN files ON id = file WHERE dataset = $1 ORDER BY path""",
        *(dataset, checklist),
    )
    return [row["path"] for row in rows]


async def find_files(connection: Executor, limit: int, **wanted: object) -> list[FileView]:
    clause, values = where(_CONDITIONS, wanted)
    rows = await connection.fetch(
        f"""SELECT *, ARRAY(SELECT name FROM dataset_files JOIN datasets ON datasets.id = dataset
                            WHERE file = files.id ORDER BY name) AS datasets
            FROM files WHERE {clause} ORDER BY id LIMIT {limit:d}""",
        *values,
    )
    return [FileView.of(row) for row in rows]


async def get_file(connection: Executor, file: int) -> FileView:
    if not (found := await find_files(connection, 1, id=file)):
        raise NotFound(f"there is no file {file}")
    return found[0]
