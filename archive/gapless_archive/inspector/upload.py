"""Copies datasets to another storage, where each becomes the dataset NAME@STORAGE with the same paths."""

import asyncio
import json
import logging

import asyncpg

from gapless_archive.catalog.copying import copy_in
from gapless_archive.catalog.datasets import close_dataset, ensure_dataset, move_dataset
from gapless_archive.catalog.errors import CatalogError, Invalid, NotFound, StorageUnavailable
from gapless_archive.catalog.files import register_file, suspect_file
from gapless_archive.catalog.leases import claim
from gapless_archive.catalog.requests import GONE, copy_name
from gapless_archive.catalog.storages import Storages
from gapless_archive.objectstore.storage import Fingerprint, Storage
from gapless_common.database import Database

log = logging.getLogger(__name__)


async def upload_next(database: Database, storages: Storages) -> bool:
    """Whether there was a dataset to work on."""
    async with claim(database, "datasets", "state = 'TO_UPLOAD' AND due <= now()", "due") as dataset:
        if dataset is None:
            return False
        try:
            await _Upload(database, storages, dataset).run()
        except (CatalogError, StorageUnavailable) as error:
            if isinstance(error, StorageUnavailable):
                await storages.raise_alarm(error.storage, error)
            if str(error) != dataset["problem"]:
                log.error("the upload of dataset %s waits: %s", dataset["name"], error)
            async with database.connection() as connection:
                await connection.execute(
                    """UPDATE datasets SET problem = $2, due = now() + interval '30 s'
                       WHERE id = $1 AND state = 'TO_UPLOAD'""",
                    *(dataset["id"], str(error)),
                )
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
            copy = await ensure_dataset(
                connection, copy_name(dataset["name"], target.name), json.loads(dataset["labels"]), owner="upload"
            )
            # Earlier copies are read again, as the originals may be deleted next. They come last, so that an upload
            # that keeps failing does not keep reading them.
            files = await connection.fetch(
                """SELECT files.*, EXISTS (SELECT FROM files there WHERE (there.storage, there.path, there.state)
                                           = ($2, files.path, 'STORED')) AS copied
                   FROM dataset_files JOIN files ON id = file WHERE dataset = $1 ORDER BY copied, id""",
                *(dataset["id"], target.name),
            )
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
                async with self._database.connection() as connection:
                    await suspect_file(connection, file["id"])
                raise
        async with self._database.transaction() as connection:
            await register_file(
                connection, target.name, path, expected, copy, reservation=reservation, inputs=[file["id"]]
            )
            wanted = await connection.fetchval("SELECT upload_to FROM datasets WHERE id = $1", self._dataset["id"])
            return bool(wanted == target.name)

    async def _finish(self, copy: int, copied: list[int]) -> None:
        dataset = self._dataset["id"]
        async with self._database.transaction() as connection:
            [now] = await connection.fetch("SELECT * FROM datasets WHERE id = $1 FOR NO KEY UPDATE", dataset)
            copy_state = await connection.fetchval("SELECT state FROM datasets WHERE id = $1 FOR NO KEY UPDATE", copy)
            grown = await connection.fetchval(
                "SELECT true FROM dataset_files WHERE dataset = $1 AND file <> ALL($2)", dataset, copied
            )
            if (now["state"], now["upload_to"]) != ("TO_UPLOAD", self._dataset["upload_to"]):
                return
            if not grown and copy_state not in GONE:
                await close_dataset(connection, copy)
                await move_dataset(connection, dataset, "TO_DELETE" if now["delete_after"] else "CLOSED")


def _is_intact(storage: Storage, path: str, expected: Fingerprint) -> bool:
    try:
        return storage.fingerprint(path) == expected
    except NotFound:
        return False
