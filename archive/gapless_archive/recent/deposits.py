"""Deposits: files that hold a write's blocks of large values until compaction has flushed them.

PostgreSQL would put each byte on its disk at least twice, and take five times the CPU. A deposit is durable before the
write that names it is committed. It is named by the time at which it was made, so that one without a write can be aged.
"""

import asyncio
import logging
import re
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from zlib_ng.zlib_ng import crc32

from gapless_archive.catalog.storages import Storages
from gapless_archive.model.columns import Column
from gapless_archive.model.errors import DamagedFile, NotFound, Refused, StorageUnavailable
from gapless_archive.objectstore.storage import DEPOSITS_FOLDER, Storage
from gapless_common.batch import checksum_of
from gapless_common.errors import cause_of
from gapless_common.samples import Blob

log = logging.getLogger(__name__)

# The last byte is the format's version. Each block is followed by its CRC-32.
MAGIC = b"GLD\x01"
CHECKSUM_BYTES = 4
_NAME = re.compile(rf"{DEPOSITS_FOLDER}/(\d{{19}})\.blocks")

# Ingest does not wait longer for the storage. After a failure, PostgreSQL takes everything for a while.
_PATIENCE_SECONDS = 5
_REST_SECONDS = 30


def path_of(deposit: int) -> str:
    return f"{DEPOSITS_FOLDER}/{deposit:019d}.blocks"


class Depositor:
    def __init__(self, storages: Storages) -> None:
        self._storages = storages
        # Its own, so that a storage that hangs cannot use up the threads of the rest of ingest.
        self._threads = ThreadPoolExecutor(4)
        self._resting_until = 0.0

    async def put(self, blocks: Sequence[Sequence[Blob]]) -> int:
        """The new deposit, or 0 if there is none. Each block is given in pieces."""
        deposit = time.time_ns() ^ secrets.randbits(30)

        def write(storage: Storage) -> None:
            pieces: list[Blob] = [MAGIC]
            for block in blocks:
                pieces += (*block, checksum_of(block).to_bytes(CHECKSUM_BYTES, "little"))
            storage.put(path_of(deposit), pieces)

        return deposit if await self._attempt(write) else 0

    async def withdraw(self, deposit: int) -> None:
        await self._attempt(lambda storage: storage.delete(path_of(deposit)))

    async def _attempt(self, work: Callable[[Storage], None]) -> bool:
        if time.monotonic() < self._resting_until:
            return False
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await asyncio.get_running_loop().run_in_executor(self._threads, work, await self._storages.archive())
        except (TimeoutError, StorageUnavailable, Refused) as error:
            log.warning("large values go into PostgreSQL for now: %s", cause_of(error))
            self._resting_until = time.monotonic() + _REST_SECONDS
            return False
        return True


def read_deposit(storage: Storage, deposit: int, starts: Column, sizes: Column) -> list[memoryview]:
    """Some of its blocks. Raises DamagedFile or StorageUnavailable."""
    path, blocks = path_of(deposit), []
    try:
        for data in _read_ranges(storage, path, starts, sizes + CHECKSUM_BYTES):
            blocks.append(memoryview(data)[:-CHECKSUM_BYTES])
            if crc32(blocks[-1]).to_bytes(CHECKSUM_BYTES, "little") != data[-CHECKSUM_BYTES:]:
                raise DamagedFile(f"the archive's file {path} is damaged: a checksum is wrong", path)
    except NotFound as error:
        raise DamagedFile(f"the archive's file {path} is missing", path) from error
    except Refused as error:
        raise DamagedFile(f"the archive's file {path} cannot be opened: {error}", path) from error
    return blocks


def _read_ranges(storage: Storage, path: str, starts: Column, sizes: Column) -> list[bytes]:
    try:
        return storage.read_ranges(path, zip(starts.tolist(), sizes.tolist(), strict=True))
    except StorageUnavailable as error:
        # If the file can be opened, the fault is its own, such as a bad sector.
        storage.size(path)
        raise DamagedFile(f"the archive's file {path} is damaged: {error}", path) from error


def list_deposits(storage: Storage) -> list[int]:
    numbers = (int(match[1]) for entry in storage.walk(DEPOSITS_FOLDER) if (match := _NAME.fullmatch(entry.path)))
    return [number for number in numbers if number < 2**63]


def delete_deposits(storage: Storage, deposits: Iterable[int]) -> None:
    for deposit in deposits:
        with suppress(Refused):
            storage.delete(path_of(deposit))
