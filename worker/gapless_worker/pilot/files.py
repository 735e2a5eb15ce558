"""Brings an attempt's inputs from the archive, and takes its outputs there."""

import asyncio
import hashlib
import logging
import os
import random
import stat
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import aiohttp

from gapless_common.control.jobs import (
    MAX_LINE_BYTES,
    MAX_OUTPUT_FILES,
    SECRET_HEADER,
    Header,
    Trailer,
    decode_line,
    encode_line,
)
from gapless_common.errors import cause_of
from gapless_protos.jobs_pb2 import Assignment

log = logging.getLogger(__name__)

_CHUNK_BYTES = 2**20
_TRANSFERS = 8
Result = TypeVar("Result")


class Refused(Exception):
    """Trying the transfer again would not help."""


class _Interrupted(Exception):
    pass


class Archive:
    """A transfer waits out an archive or a storage that is away, for as long as it takes."""

    def __init__(self, url: str) -> None:
        self._url = url.rstrip("/")
        # The answer to an upload comes only when it has all been stored.
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=10, sock_read=900)
        self._session = aiohttp.ClientSession(timeout=timeout, read_bufsize=MAX_LINE_BYTES)
        self._turns = asyncio.Semaphore(_TRANSFERS)
        self._complaint = ""

    async def close(self) -> None:
        await self._session.close()

    async def fetch_inputs(self, assignment: Assignment, folder: Path) -> list[Path]:
        async def fetch() -> list[Path]:
            paths = []
            async with await self._request("GET", assignment, "inputs") as reply:
                while isinstance(line := await _read_line(reply.content), Header):
                    paths.append(folder / Path(line.name).name)
                    await _download(reply.content, line, paths[-1])
                await reply.read()
            if line.error:
                raise Refused(line.error)
            return paths

        return await self._persist(fetch)

    async def deliver_outputs(self, assignment: Assignment, folder: Path, command_log: str) -> None:
        headers = await asyncio.to_thread(_describe, folder)

        async def body() -> AsyncIterator[bytes]:
            for header in headers:
                yield encode_line(header)
                with open(folder / header.name, "rb", opener=_no_link) as file:
                    while chunk := file.read(_CHUNK_BYTES):
                        yield chunk
            yield encode_line(Trailer(error="", log=command_log))

        async def deliver() -> None:
            (await self._request("PUT", assignment, "outputs", body())).release()

        await self._persist(deliver)

    async def send_log(self, assignment: Assignment, command_log: str) -> None:
        with suppress(aiohttp.ClientError, TimeoutError, Refused, _Interrupted):
            async with self._turns, asyncio.timeout(10):
                (await self._request("PUT", assignment, "log", command_log.encode())).release()

    async def _request(
        self, method: str, assignment: Assignment, part: str, body: object = None
    ) -> aiohttp.ClientResponse:
        url = f"{self._url}/api/v1/attempts/{assignment.attempt}/{part}"
        reply = await self._session.request(method, url, data=body, headers={SECRET_HEADER: assignment.secret})
        if not reply.ok:
            message = f"the archive answered {reply.status}"
            async with reply:
                with suppress(ValueError, LookupError, TypeError, aiohttp.ContentTypeError):
                    message = (await reply.json())["message"]
            raise Refused(message) if reply.status <= 500 else _Interrupted(message)
        return reply

    async def _persist(self, transfer: Callable[[], Awaitable[Result]]) -> Result:
        delay = 0.25
        while True:
            try:
                async with self._turns:
                    result = await transfer()
            except (aiohttp.ClientError, TimeoutError, asyncio.IncompleteReadError, _Interrupted) as error:
                if self._complaint != (complaint := cause_of(error)):
                    log.warning("jobs wait for the archive: %s", complaint)
                self._complaint = complaint
            else:
                self._complaint = ""
                return result
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(delay * 2, 10)


async def _read_line(content: aiohttp.StreamReader) -> Header | Trailer:
    try:
        return decode_line(await content.readline())
    except ValueError:
        raise _Interrupted("the inputs were cut short") from None


async def _download(content: aiohttp.StreamReader, header: Header, path: Path) -> None:
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for offset in range(0, header.size, _CHUNK_BYTES):
            digest.update(chunk := await content.readexactly(min(_CHUNK_BYTES, header.size - offset)))
            file.write(chunk)
    if f"sha256:{digest.hexdigest()}" != header.checksum:
        raise Refused(f"the input {header.name} is damaged: it does not match its checksum")


def _no_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW)


def _describe(folder: Path) -> list[Header]:
    """No link is followed: it could lead to what the pilot may read and the command may not."""
    headers: list[Header] = []
    pending = [folder]
    while pending:
        path = pending.pop()
        name, mode = path.relative_to(folder).as_posix(), path.lstat().st_mode
        if stat.S_ISDIR(mode):
            pending += sorted(path.iterdir(), reverse=True)
            continue
        if not stat.S_ISREG(mode) or name != name.encode(errors="replace").decode():
            raise Refused(f"the output {name!a} is not a regular file with a Unicode name")
        if len(headers) == MAX_OUTPUT_FILES:
            raise Refused(f"a job may leave at most {MAX_OUTPUT_FILES} files")
        with open(path, "rb", opener=_no_link) as file:
            checksum = f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
            headers.append(Header(name=name, size=file.tell(), checksum=checksum))
    return headers
