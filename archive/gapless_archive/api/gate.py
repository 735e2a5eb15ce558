"""What every request passes before it reaches a route."""

import asyncio
import re
from collections.abc import Container

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gapless_archive.api.access import Access
from gapless_archive.api.errors import refusal

MAX_BODY_BYTES = 16 * 2**20
_PROBES = ("/healthz", "/readyz")
# A pilot holds no token. These routes check the secret of its attempt, and stream its files.
_ATTEMPTS = "/api/v1/attempts/"
_UPLOAD = re.compile(r"/api/v1/datasets/[^/]+/files/.+", re.DOTALL)
# The appliance's clients POST their longer questions. None of those routes changes anything.
_APPLIANCE = ("/retrieval/", "/mgmt/")


class Gate:
    """Checks access, bounds the body, and ends a read whose client has gone."""

    def __init__(self, app: ASGIApp, access: Access, posted_reads: Container[str]) -> None:
        self._app = app
        self._access = access
        self._posted_reads = posted_reads

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in _PROBES or scope["path"].startswith(_ATTEMPTS):
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        reading = self._is_read(scope["method"], scope["path"])
        if refused := self._access.refuse(headers, reading=reading):
            return await refused(scope, receive, send)
        if scope["method"] == "PUT" and _UPLOAD.fullmatch(scope["path"]):
            return await self._app(scope, receive, send)
        body = bytearray()
        too_large = int(headers.get("content-length", 0)) > MAX_BODY_BYTES
        more = True
        while more and not too_large:
            if (message := await receive())["type"] == "http.disconnect":
                return None
            body += message.get("body", b"")
            more, too_large = message.get("more_body", False), len(body) > MAX_BODY_BYTES
        if too_large:
            return await refusal(413, f"a request's body is at most {MAX_BODY_BYTES >> 20} MiB")(scope, receive, send)
        return await self._answer(scope, bytes(body), receive, send, reading)

    def _is_read(self, method: str, path: str) -> bool:
        posted_read = method == "POST" and (path in self._posted_reads or path.startswith(_APPLIANCE))
        return posted_read or method in ("GET", "HEAD", "OPTIONS")

    async def _answer(self, scope: Scope, body: bytes, receive: Receive, send: Send, reading: bool) -> None:
        messages: asyncio.Queue[Message] = asyncio.Queue()
        messages.put_nowait({"type": "http.request", "body": body})
        complete = False

        async def forward(message: Message) -> None:
            nonlocal complete
            if message["type"] == "http.response.start":
                # A browser must never take a channel's name or value for a page.
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            else:
                complete = not message.get("more_body", False)
            await send(message)

        answer = asyncio.ensure_future(self._app(scope, messages.get, forward))
        gone = asyncio.ensure_future(receive())
        try:
            await asyncio.wait((answer, gone), return_when=asyncio.FIRST_COMPLETED)
            if answer.done() or complete or not reading:
                await answer
        finally:
            answer.cancel()
            gone.cancel()
