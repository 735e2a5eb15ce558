"""Compares files with their checksums, at a bounded rate."""

import asyncio
import hashlib
import logging
import time
from datetime import timedelta

import asyncpg

from gapless_archive.catalog.inspection import next_to_verify, record_verified
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import Invalid, NotFound, StorageUnavailable
from gapless_archive.objectstore.storage import CHUNK_BYTES
from gapless_common.database import Database

log = logging.getLogger(__name__)


class Pace:
    """Keeps to a number of bytes a second. Time spent idle is not saved up."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._next = -float("inf")

    def delay(self, size: int, now: float) -> float:
        """How long to wait after reading this much."""
        self._next = max(self._next, now - CHUNK_BYTES / self._rate) + size / self._rate
        return max(self._next - now, 0)


class Verifier:
    def __init__(self, database: Database, storages: Storages, rate: float, interval: timedelta) -> None:
        self._database = database
        self._storages = storages
        self._pace = Pace(rate)
        self._interval = interval

    async def verify_next(self) -> bool:
        """Whether a file was due. Those that someone asked about come first."""
        for interval in (None, self._interval):
            try:
                async with next_to_verify(self._database, interval) as file:
                    if file:
                        await self._record(file, await self._examine(file))
                        return True
            except StorageUnavailable as fault:
                await self._storages.raise_alarm(fault.storage, fault)
        return False

    async def _examine(self, file: asyncpg.Record) -> str:
        storage = await self._storages.get(file["storage"])
        await asyncio.to_thread(storage.check)
        digest = hashlib.sha256()
        chunks = storage.read(file["path"])

        def advance() -> int:
            digest.update(chunk := next(chunks, b""))
            return len(chunk)

        try:
            while size := await asyncio.to_thread(advance):
                await asyncio.sleep(self._pace.delay(size, time.monotonic()))
        except NotFound:
            return "MISSING"
        except Invalid:
            return "DAMAGED"
        except StorageUnavailable as fault:
            # The fault may pass, so it is no verdict on the file.
            raise StorageUnavailable(storage.name, f"cannot give {file['path']}: {fault.__cause__ or fault}") from fault
        return "STORED" if file["checksum"] == f"sha256:{digest.hexdigest()}" else "DAMAGED"

    async def _record(self, file: asyncpg.Record, state: str) -> None:
        if await record_verified(self._database, file, state) and state != file["state"]:
            level = logging.INFO if state == "STORED" else logging.ERROR
            log.log(level, "%s in storage %s is %s", file["path"], file["storage"], state)
