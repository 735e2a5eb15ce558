"""What the routes of the catalog and of Workflows share: pages, and files as bodies."""

import asyncio
import hashlib
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Generic, Protocol, TypeVar

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from gapless_archive.catalog.storages import Storages
from gapless_archive.catalog.views import FileView
from gapless_archive.model.errors import Conflict, Invalid

_SILENCE_SECONDS = 120
_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
BINARY_BODY = {"requestBody": {"content": _BINARY}}
BINARY_REPLY: dict[int | str, dict[str, Any]] = {200: {"content": _BINARY}}

Id = Annotated[int, Path(ge=1, lt=2**63)]
After = Annotated[int, Query(ge=0, lt=2**63, description="The `next` of the page before.")]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items on a page.")]


class _Numbered(Protocol):
    @property
    def id(self) -> int: ...


Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: int | None = Field(description="Pass it as `after` for the next page. Null on the last.")


Numbered = TypeVar("Numbered", bound=_Numbered)


def page(found: Sequence[Numbered], limit: int) -> "Page[Numbered]":
    """Of what a search for one more than the limit has found."""
    return Page(items=list(found[:limit]), next=found[limit - 1].id if len(found) > limit else None)


def new_router(tag: str) -> APIRouter:
    return APIRouter(prefix="/api/v1", tags=[tag])


def body_of(request: Request) -> Iterator[bytes]:
    """The request's body, for a thread to read."""
    loop, stream = asyncio.get_running_loop(), request.stream()

    async def receive() -> bytes:
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                return await anext(stream, b"")
        except (ClientDisconnect, TimeoutError):
            raise Invalid("the body was cut short") from None

    return iter(lambda: asyncio.run_coroutine_threadsafe(receive(), loop).result(), b"")


async def content_of(storages: Storages, file: FileView) -> Response:
    if file.state != "STORED":
        raise Conflict(f"{file.path} in storage {file.storage} is {file.state}")
    storage = await storages.get(file.storage)
    if await asyncio.to_thread(storage.size, file.path) != file.size:
        raise Conflict(f"{file.path} in storage {file.storage} is damaged: its size has changed")
    return StreamingResponse(
        _checked(storage.read(file.path), file),
        media_type="application/octet-stream",
        headers={"Content-Length": str(file.size), "ETag": f'"{file.checksum}"', "Content-Disposition": "attachment"},
    )


def _checked(chunks: Iterator[bytes], file: FileView) -> Iterator[bytes]:
    """The last chunk is kept back from a damaged file, so that no client takes it for whole."""
    digest, held = hashlib.sha256(), b""
    for chunk in chunks:
        yield held
        digest.update(held := chunk)
    if f"sha256:{digest.hexdigest()}" != file.checksum:
        raise Invalid(f"{file.path} in storage {file.storage} is damaged: it does not match its checksum")
    yield held
