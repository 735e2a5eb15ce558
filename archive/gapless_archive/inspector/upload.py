"""Copies datasets to another storage, where each becomes the dataset NAME@STORAGE with the same paths."""

import asyncio
import json
import logging

import asyncpg

from gapless_archive.catalog import datasets
from gapless_archive.catalog.copying import copy_in
from gapless_archive.catalog.files import files_in, files_to_upload, suspect_file
from gapless_archive.catalog.requests import copy_name, next_upload, put_off_upload, upload_target
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import Invalid, NotFound, Refused, StorageUnavailable
from gapless_archive.objectstore.storage import Fingerprint, Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)


async def upload_next(database: Database, storages: Storages) -> bool:
    """Whether there was a dataset to work on."""
    async with next_upload(database) as dataset:
        if dataset is None:
            return False
        try:
            await _Upload(database, storages, dataset).run()
        except (Refused, StorageUnavailable) as error:
            if isinstance(error, StorageUnavailable):
                await storages.raise_alarm(error.storage, error)
            if str(error) != dataset["problem"]:
                log.error("the upload of dataset %s waits: %s", dataset["name"], error)
            await put_off_upload(database, dataset["id"], str(error))
    return True


class _Upload:
    def __init__(self, database: Database, storages: Storages, dataset: asyncpg.Record) -> None:
        self._database = database
        self._storages = storages
        self._dataset = dataset

    async def run(self) -> None:
        dataset = self._dataset
        target = await self._storages.get(dataset["upload_to"])
        async with self._database.transaction() as connection:
            copy = await datasets.ensure_dataset(
                connection, copy_name(dataset["name"], target.name), json.loads(dataset["labels"]), owner="upload"
            )
            # Earlier copies are read again, as the originals may be deleted next. They come last, so that an upload
            # that keeps failing does not keep reading them.
            files = await files_to_upload(connection, dataset["id"], target.name)
        for file in files:
            if not await self._transfer(file, target, copy):
                return
        await self._finish(copy, [file["id"] for file in files])

    async def _transfer(self, file: asyncpg.Record, target: Storage, copy: int) -> bool:
        """Whether the upload is still wanted."""
        path, expected, reservation = file["path"], Fingerprint(file["size"], file["checksum"]), None
        if not (file["copied"] and await asyncio.to_thread(_is_intact, target, path, expected)):
            source = await self._storages.get(file["storage"])
            try:
                _, reservation = await copy_in(self._database, target, path, source.read(path), expected)
            except (Invalid, NotFound):
                await suspect_file(self._database, file["id"])
                raise
        async with self._database.transaction() as connection:
            await datasets.register_file(
                connection, target.name, path, expected, copy, reservation=reservation, inputs=[file["id"]]
            )
            return bool(await upload_target(connection, self._dataset["id"]) == target.name)

    async def _finish(self, copy: int, copied: list[int]) -> None:
        dataset = self._dataset["id"]
        async with self._database.transaction() as connection:
            now = await datasets.lock_dataset_by_id(connection, dataset)
            copy_state = (await datasets.lock_dataset_by_id(connection, copy))["state"]
            grown = set(await files_in(connection, dataset)) - set(copied)
            if (now["state"], now["upload_to"]) != ("TO_UPLOAD", self._dataset["upload_to"]):
                return
            if not grown and copy_state not in datasets.GONE:
                await datasets.close_dataset(connection, copy)
                await datasets.move_dataset(connection, dataset, "TO_DELETE" if now["delete_after"] else "CLOSED")


def _is_intact(storage: Storage, path: str, expected: Fingerprint) -> bool:
    try:
        return storage.fingerprint(path) == expected
    except NotFound:
        return False
