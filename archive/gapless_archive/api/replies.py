"""Sending a table. Encoding runs in threads, a chunk at a time, so that a long reply holds up no other."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import AsyncExitStack, aclosing
from typing import Any

from fastapi import Response
from starlette.types import Receive, Scope, Send

from gapless_archive.api.errors import explain
from gapless_archive.api.formats.as_arrow import ArrowWriter
from gapless_archive.api.formats.as_csv import CsvWriter
from gapless_archive.api.formats.as_json import MAX_ROWS, MAX_VALUE_BYTES, JsonPage
from gapless_archive.api.formats.frame import Frame, length
from gapless_archive.model.errors import BadQuery
from gapless_common.times import format_time

log = logging.getLogger(__name__)

Frames = AsyncGenerator[Frame, None]
Body = AsyncGenerator[bytes | memoryview, None]

TABLE: dict[int | str, dict[str, Any]] = {
    200: {
        "description": "A table. In JSON it is an object with a list for each column, and times are `_ns` integers.",
        "content": {"application/json": {"schema": {"type": "object"}}, "text/csv": {}, ArrowWriter.media_type: {}},
    }
}
# A JSON page is built in memory, so only a few large ones are built at a time.
LARGE_PAGES_AT_ONCE = 3
_LARGE_PAGE_BYTES = 4 * 2**20
_SEND_AT_ONCE = 2**20
# A client that stops reading must not keep its chunk in memory for ever.
_STALL_SECONDS = 300


class Stream(Response):
    """The status is sent with the first part, so that a fault before it is an ordinary error. A fault after it breaks
    the connection, which no client takes for the end of the reply."""

    def __init__(self, parts: Body, media_type: str) -> None:
        super().__init__(media_type=media_type)
        del self.headers["content-length"]
        self._parts = parts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with aclosing(self._parts):
            first = await anext(self._parts, b"")
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            try:
                await _send_part(send, first)
                async for part in self._parts:
                    await _send_part(send, part)
            except Exception as error:
                status, message = explain(error)
                log.warning("broke off the reply to %s: %s", scope["path"], message, exc_info=status == 500)
            else:
                await send({"type": "http.response.body"})


async def _send_part(send: Send, part: bytes | memoryview) -> None:
    view = memoryview(part)
    for start in range(0, len(view), _SEND_AT_ONCE):
        async with asyncio.timeout(_STALL_SECONDS):
            body = bytes(view[start : start + _SEND_AT_ONCE])
            await send({"type": "http.response.body", "body": body, "more_body": True})


class Tables:
    def __init__(self) -> None:
        self._large_pages = asyncio.Semaphore(LARGE_PAGES_AT_ONCE)

    def reply(
        self, frames: Frames, format_: str, heading: Mapping[str, object], limit: int | None = None, mixed: bool = False
    ) -> Response:
        """There must be at least one frame. With a limit, frames are in time order and JSON is paged by time."""
        if format_ == "json":
            return Stream(self._json(frames, heading, limit), "application/json")
        writer = CsvWriter() if format_ == "csv" else ArrowWriter(mixed=mixed)
        return Stream(_written(frames, writer), writer.media_type)

    async def _json(self, frames: Frames, heading: Mapping[str, object], limit: int | None) -> Body:
        page = JsonPage(limit or MAX_ROWS)
        async with AsyncExitStack() as stack:
            large = False
            async with aclosing(frames):
                async for frame in frames:
                    if not large and page.value_bytes + 8 * length(frame) > _LARGE_PAGE_BYTES:
                        large = True
                        await stack.enter_async_context(self._large_pages)
                    await asyncio.to_thread(page.add, frame)
                    if page.next_time is not None:
                        break
            following = None if page.next_time is None else format_time(page.next_time)
            if limit:
                heading = {**heading, "truncated": following is not None, "next_from": following}
            elif following:
                raise BadQuery(f"JSON holds at most {MAX_VALUE_BYTES >> 20} MiB of values; use format=arrow or csv")
        for part in _joined(page.parts(heading)):
            yield part


async def _written(frames: Frames, writer: CsvWriter | ArrowWriter) -> Body:
    async with aclosing(frames):
        async for frame in frames:
            for part in await asyncio.to_thread(writer.write, frame):
                yield part
    yield writer.finish()


def _joined(parts: Iterable[bytes]) -> Iterable[bytes]:
    pending = bytearray()
    for part in parts:
        pending += part
        if len(pending) >= _SEND_AT_ONCE:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending)
