"""Files in the catalog. Each function works inside its caller's transaction, and may be repeated.

    reserve_file ─► WRITING ─ register_file ─► STORED ◄─► MISSING, DAMAGED
                       └─ reservation expires ─► DELETING ◄─ no live dataset holds it ─┘
                                                     └─► DELETED

Locks are taken on datasets first and on files second.
"""

from collections.abc import Sequence
from datetime import timedelta

from gapless_archive.catalog.errors import Conflict, NotFound
from gapless_archive.objectstore.storage import Fingerprint, check_path, describe
from gapless_common.database import Connection

PRESENT = ("STORED", "MISSING", "DAMAGED")


async def reserve_file(
    connection: Connection, storage: str, path: str, lifetime: timedelta = timedelta(hours=1)
) -> int:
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
    await connection.execute("SELECT FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset)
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
    await attach_files(connection, dataset, [row["id"]])
    if inputs:
        await connection.execute(
            """INSERT INTO file_inputs SELECT $1, input FROM unnest($2::bigint[]) input WHERE input <> $1
               ON CONFLICT DO NOTHING""",
            *(row["id"], inputs),
        )
    return int(row["id"])


async def attach_files(connection: Connection, dataset: int, files: Sequence[int]) -> None:
    """Add files to a dataset. It must be open, unless it has an owner, which may also add to it once it is closed."""
    [target] = await connection.fetch(
        "SELECT name, state, owner FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset
    )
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
    if added and target["state"] not in (("OPEN", "CLOSED", "TO_UPLOAD") if target["owner"] else ("OPEN",)):
        raise Conflict(f"dataset {target['name']} is {target['state']}, and takes no more files")


async def retire_files(
    connection: Connection, files: Sequence[int], *, owner: str, grace: timedelta = timedelta(minutes=10)
) -> None:
    """Take files out of an owner's datasets. Those that no other dataset holds are deleted after the grace.

    The grace lets reads that have already chosen the files finish.
    """
    await connection.execute(
        "DELETE FROM dataset_files USING datasets WHERE id = dataset AND owner = $2 AND file = ANY($1)", files, owner
    )
    await connection.execute(
        "UPDATE files SET due = now() + $2 WHERE id = ANY($1) AND state = ANY($3)", files, grace, PRESENT
    )


async def release_files(connection: Connection, holder: str) -> None:
    """End a holder's use of files. Those whose datasets were deleted meanwhile are deleted now."""
    await connection.execute(
        """WITH released AS (DELETE FROM file_holds WHERE holder = $1 RETURNING file)
           UPDATE files SET due = greatest(due, now()) FROM released WHERE id = file AND state = ANY($2)""",
        *(holder, PRESENT),
    )


async def suspect_file(connection: Connection, file: int) -> None:
    """Have the inspector check a file next, because a read of it failed."""
    await connection.execute("UPDATE files SET suspected = now() WHERE id = $1 AND state = 'STORED'", file)
