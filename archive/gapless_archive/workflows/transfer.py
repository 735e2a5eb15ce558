"""The files of an attempt, on their way to and from its pilot."""

import asyncio
import io
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from typing import Any

import asyncpg

from gapless_archive.catalog.copying import Copy, copy_in, in_copy_thread
from gapless_archive.catalog.datasets import register_file
from gapless_archive.catalog.files import abandon_folder, files_by_id, suspect_file
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.model.errors import Invalid, NotFound, StorageUnavailable
from gapless_archive.objectstore.storage import CHUNK_BYTES, Fingerprint
from gapless_archive.workflows.jobs import record_success
from gapless_common.control.jobs import MAX_LINE_BYTES, MAX_OUTPUT_FILES, Header, Trailer, decode_line, encode_line
from gapless_common.database import UNAVAILABLE, Database


async def send_inputs(database: Database, storages: Storages, attempt: asyncpg.Record) -> AsyncIterator[bytes]:
    """A fault that may pass cuts the body short, and the pilot asks again. The pilot checks the checksums."""
    files = await files_by_id(database, attempt["inputs"])
    names = Counter(file["path"].rpartition("/")[2] for file in files)
    error = ""
    for file in files:
        name = file["path"].rpartition("/")[2]
        header = Header(name=f"{file['id']}-{name}" if names[name] > 1 else name, **dict(file))
        try:
            storage = await storages.get(file["storage"])
            opened = await asyncio.to_thread(storage.open, file["path"])
            with opened:
                if opened.size() != header.size:
                    raise Invalid(f"{file['path']} in storage {storage.name} is damaged: its size has changed")
                yield encode_line(header)
                for _ in range(0, header.size, CHUNK_BYTES):
                    yield await asyncio.to_thread(opened.read, CHUNK_BYTES)
        except (NotFound, Invalid) as fault:
            await suspect_file(database, file["id"])
            error = str(fault)
            break
        except StorageUnavailable as fault:
            await storages.raise_alarm(fault.storage, fault)
            return
    yield encode_line(Trailer(error=error, log=""))


async def receive_outputs(
    database: Database, storages: Storages, attempt: asyncpg.Record, body: Iterator[bytes]
) -> None:
    """Store them, and then register them and record the attempt's success in one transaction."""
    # A delivery that is tried again may overlap the one before, so each has a folder of its own.
    folder = f"runs/{attempt['workflow']}/{attempt['run']}/{attempt['step']}/{attempt['job']}-{secrets.token_hex(4)}"
    reader = io.BufferedReader(_Body(body))
    copies: dict[str, Copy] = {}
    try:
        while isinstance(line := await in_copy_thread(lambda: _read_line(reader)), Header):
            if len(copies) == MAX_OUTPUT_FILES:
                raise Invalid(f"a job may leave at most {MAX_OUTPUT_FILES} files")
            path, expected = f"{folder}/{line.name}", Fingerprint(line.size, line.checksum)
            copies[path] = await copy_in(database, await storages.archive(), path, _read(reader, line.size), expected)
        await _register_outputs(database, attempt, copies, line.log)
    except Exception:
        # After a crash, the reservations run out by themselves.
        with suppress(*UNAVAILABLE):
            await abandon_folder(database, ARCHIVE, folder)
        raise


async def _register_outputs(database: Database, attempt: asyncpg.Record, copies: dict[str, Copy], log: str) -> None:
    async with database.transaction(timeout=300) as connection:
        await record_success(connection, attempt["id"], log)
        for path, (fingerprint, reservation) in copies.items():
            await register_file(
                connection,
                ARCHIVE,
                path,
                fingerprint,
                attempt["output"],
                reservation=reservation,
                inputs=attempt["inputs"],
            )


class _Body(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _read_line(reader: io.BufferedIOBase) -> Header | Trailer:
    try:
        return decode_line(reader.readline(MAX_LINE_BYTES))
    except ValueError:
        raise Invalid("the body is cut short, or is not a list of files") from None


def _read(reader: io.BufferedIOBase, size: int) -> Iterator[bytes]:
    for offset in range(0, size, CHUNK_BYTES):
        if not (chunk := reader.read(min(CHUNK_BYTES, size - offset))):
            return
        yield chunk
