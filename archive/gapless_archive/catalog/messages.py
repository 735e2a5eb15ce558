"""The messages by which a DAQ registers its files, and what each one does."""

import asyncio
from collections.abc import Mapping
from typing import Literal

from pydantic import Field, ValidationError

from gapless_archive.catalog import requests
from gapless_archive.catalog.datasets import lock_dataset
from gapless_archive.catalog.errors import Conflict, Invalid, NotFound
from gapless_archive.catalog.files import register_file
from gapless_archive.catalog.names import (
    MAX_LISTED_FILES,
    Checklist,
    Checksum,
    DatasetName,
    FilePath,
    Labels,
    Request,
    StorageName,
)
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.objectstore.storage import Fingerprint, describe
from gapless_common.database import Connection

MAX_BODY_BYTES = 16 * 2**20


class Location(Request):
    storage: StorageName = ARCHIVE
    path: FilePath
    """Relative to the storage."""


class NewFile(Location):
    """A file that lies, whole, in a storage."""

    dataset: DatasetName
    """It is made if there is none."""
    labels: Labels = {}
    """Labels that the dataset gains."""
    size: int | None = Field(None, ge=0)
    checksum: Checksum | None = None
    """A file that does not match the size or the checksum is refused."""
    inputs: list[Location] = Field([], max_length=MAX_LISTED_FILES)
    """The registered files that it was made from."""

    async def measure(self, storages: Storages) -> Fingerprint:
        found = await asyncio.to_thread((await storages.get(self.storage)).fingerprint, self.path)
        if self.size not in (None, found.size) or self.checksum not in (None, found.checksum):
            raise Invalid(f"{self.path} is {describe(found)}, which is not the size or checksum that was given")
        return found

    async def was_registered(self, connection: Connection, found: Fingerprint | None) -> bool:
        """Whether this repeats what was asked of a dataset that has since been deleted."""
        size, checksum = found or (self.size, self.checksum)
        return bool(
            await connection.fetchval(
                """SELECT true FROM (SELECT id, state FROM datasets WHERE name = $1 ORDER BY id DESC LIMIT 1) newest
                   JOIN dataset_files ON dataset = newest.id JOIN files ON files.id = file
                   WHERE newest.state = ANY($2) AND (storage, path) = ($3, $4) AND checksum = coalesce($5, checksum)
                     AND size = coalesce($6, size)""",
                *(self.dataset, requests.GONE, self.storage, self.path, checksum, size),
            )
        )

    async def register(self, connection: Connection, fingerprint: Fingerprint) -> int:
        dataset = await requests.find_or_open(connection, self.dataset, self.labels)
        if dataset["state"] in requests.GONE:
            raise Conflict(f"dataset {self.dataset} is {dataset['state']}, and takes no more files")
        if await connection.fetchval(
            "SELECT true FROM files WHERE (storage, path, state) = ($1, $2, 'WRITING')", self.storage, self.path
        ):
            raise Conflict(f"Gapless itself is writing {self.path}")
        inputs = await connection.fetch(
            """SELECT given.path, (SELECT max(id) FROM files WHERE (storage, path) = (given.storage, given.path)) AS id
               FROM unnest($1::text[], $2::text[]) given (storage, path)""",
            *([each.storage for each in self.inputs], [each.path for each in self.inputs]),
        )
        if unknown := [row["path"] for row in inputs if row["id"] is None]:
            raise NotFound(f"the input {unknown[0]} is not registered")
        file = await register_file(
            connection, self.storage, self.path, fingerprint, dataset["id"], inputs=[row["id"] for row in inputs]
        )
        await requests.close_if_complete(connection, dataset["id"])
        return file


class FileInput(NewFile):
    version: Literal[1] = 1


class FileProcess(FileInput):
    inputs: list[Location] = Field(min_length=1, max_length=MAX_LISTED_FILES)


class _DatasetMessage(Request):
    version: Literal[1] = 1
    dataset: DatasetName


class DatasetClose(_DatasetMessage):
    files: Checklist = []
    labels: Labels = {}

    async def apply(self, connection: Connection) -> None:
        # The files of a checklist may all be still to come. Without one, an unknown name is a mistake.
        if not self.files:
            await lock_dataset(connection, self.dataset)
        dataset = await requests.find_or_open(connection, self.dataset, self.labels)
        await requests.request_close(connection, dataset, self.files)


class DatasetUpload(_DatasetMessage):
    storage: StorageName

    async def apply(self, connection: Connection) -> None:
        await requests.request_upload(connection, await lock_dataset(connection, self.dataset), self.storage)


class DatasetDelete(_DatasetMessage):
    async def apply(self, connection: Connection) -> None:
        await requests.request_delete(connection, await lock_dataset(connection, self.dataset))


Message = FileInput | DatasetClose | DatasetUpload | DatasetDelete
TYPES: dict[bytes, type[Message]] = {
    b"file.input": FileInput,
    b"file.process": FileProcess,
    b"dataset.close": DatasetClose,
    b"dataset.upload": DatasetUpload,
    b"dataset.delete": DatasetDelete,
}


def parse_message(fields: Mapping[bytes, bytes]) -> Message:
    if b"type" not in fields or b"body" not in fields:
        raise Invalid("a message has the fields `type` and `body`")
    if fields[b"type"] not in TYPES:
        given = fields[b"type"][:60].decode(errors="replace")
        raise Invalid(f"the type {given!r} is not one of {b', '.join(TYPES).decode()}")
    if len(fields[b"body"]) > MAX_BODY_BYTES:
        raise Invalid(f"a body is at most {MAX_BODY_BYTES >> 20} MiB")
    try:
        return TYPES[fields[b"type"]].model_validate_json(fields[b"body"].removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        faults = (
            f"{'.'.join(map(str, item['loc']))[:100] or 'body'}: {item['msg'].removeprefix('Value error, ')}"
            for item in error.errors()[:5]
        )
        raise Invalid("; ".join(faults)) from None
