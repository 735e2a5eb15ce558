"""What a DAQ or a user may send to the catalog, by queue or over HTTP, and what each message does."""

import asyncio
from collections.abc import Mapping
from typing import Literal, Self

import asyncpg
from pydantic import Field, ValidationError, model_validator

from gapless_archive.catalog import requests
from gapless_archive.catalog.datasets import GONE, attach_files, lock_dataset, move_dataset, register_file
from gapless_archive.catalog.files import file_at, newest_at
from gapless_archive.catalog.names import (
    MAX_LISTED_FILES,
    Checklist,
    Checksum,
    DatasetName,
    FileId,
    FilePath,
    LabelKey,
    Labels,
    Request,
    StorageName,
    Text,
)
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.model.errors import Conflict, Invalid, NotFound
from gapless_archive.objectstore.storage import Fingerprint, describe
from gapless_common.database import Connection, Database, Executor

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

    async def was_registered(self, connection: Executor, found: Fingerprint | None) -> bool:
        """Whether this repeats what was asked of a dataset that has since been deleted."""
        size, checksum = found or (self.size, self.checksum)
        return await requests.was_in_deleted(connection, self.dataset, self.storage, self.path, size, checksum)

    async def register(self, connection: Connection, fingerprint: Fingerprint) -> int:
        dataset = await requests.find_or_open(connection, self.dataset, self.labels)
        if dataset["state"] in GONE:
            raise Conflict(f"dataset {self.dataset} is {dataset['state']}, and takes no more files")
        if (known := await file_at(connection, self.storage, self.path)) and known["state"] == "WRITING":
            raise Conflict(f"Gapless itself is writing {self.path}")
        inputs = await newest_at(
            connection, [each.storage for each in self.inputs], [each.path for each in self.inputs]
        )
        if None in inputs:
            raise NotFound(f"the input {self.inputs[inputs.index(None)].path} is not registered")
        file = await register_file(
            connection, self.storage, self.path, fingerprint, dataset["id"], inputs=list(filter(None, inputs))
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


async def is_new_message(connection: Connection, key: str) -> bool:
    """Also records it, so that it takes effect once."""
    statement = "INSERT INTO catalog_messages (id) VALUES ($1) ON CONFLICT DO NOTHING RETURNING true"
    return bool(await connection.fetchval(statement, key))


async def forget_old_messages(database: Database) -> None:
    await database.execute("DELETE FROM catalog_messages WHERE applied < now() - interval '1 day'")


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
        if (self.labels or self.add_files) and dataset["state"] in GONE:
            raise Conflict(f"dataset {dataset['name']} is {dataset['state']}")
        await requests.set_labels(connection, dataset["id"], self.labels)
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
