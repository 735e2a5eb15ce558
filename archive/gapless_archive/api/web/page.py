"""The page's own files. They hold no data, so they need no token."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

_FOLDER = Path(__file__).with_name("static")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# Trusted types make the browser refuse to parse any string as markup, whatever a script tries.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # The browser asks each time, so that an upgrade never mixes the modules of two releases.
    "Cache-Control": "no-cache",
}


class _File(NamedTuple):
    content: bytes
    media_type: str
    tag: str

    @classmethod
    def read(cls, path: Path) -> "_File":
        content = path.read_bytes()
        return cls(content, _MEDIA_TYPES.get(path.suffix, "text/plain"), f'"{hashlib.sha256(content).hexdigest()}"')

    def reply(self, request: Headers) -> Response:
        headers = _HEADERS | {"ETag": self.tag}
        if self.tag in request.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
        return Response(self.content, headers=headers, media_type=self.media_type)


def with_page(api: ASGIApp) -> ASGIApp:
    """The files are read once, so no request's path ever reaches the file system."""
    paths = filter(Path.is_file, _FOLDER.rglob("*"))
    files = {f"/static/{path.relative_to(_FOLDER).as_posix()}": _File.read(path) for path in paths}
    files["/"] = files.pop("/static/index.html")

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        file = files.get(scope["path"]) if scope.get("method") in ("GET", "HEAD") else None
        await (file.reply(Headers(scope=scope)) if file else api)(scope, receive, send)

    return app
