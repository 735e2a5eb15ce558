"""Who may read, and who may change things."""

import base64
import hmac
import ipaddress
from dataclasses import dataclass, field

from fastapi import Response
from starlette.datastructures import Headers

from gapless_archive.api.errors import refusal

_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="Gapless", Basic realm="Gapless", charset="UTF-8"'}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


@dataclass(frozen=True)
class Access:
    """With no token set, anyone on this machine may do anything."""

    read_token: str = field(default="", repr=False)
    admin_token: str = field(default="", repr=False)
    anonymous_reads: bool = False

    @property
    def is_local(self) -> bool:
        return not (self.read_token or self.admin_token)

    def refuse(self, headers: Headers, *, reading: bool) -> Response | None:
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        # A page can make a name of its own resolve to this machine, but the name stays in Host.
        if self.is_local and not is_loopback(_without_port(host)):
            return refusal(403, f"the Host {host!r} is not this machine; set a token to serve other names")
        # A browser adds remembered Basic credentials to a request that any other site starts.
        if (self.is_local or not reading) and origin and origin.partition("://")[2].lower() != host.lower():
            return refusal(403, f"requests from the Origin {origin!r} are refused")
        return None if self.is_local else self._refuse_token(headers.get("authorization"), reading)

    def _refuse_token(self, authorization: str | None, reading: bool) -> Response | None:
        if authorization is None:
            if reading and self.anonymous_reads:
                return None
            needed = "a token" if reading else "the admin token"
            return refusal(401, f"this needs {needed}: send it as a bearer token, or set GAPLESS_TOKEN", _CHALLENGE)
        token = _token_in(authorization)
        if _same(token, self.admin_token):
            return None
        if not _same(token, self.read_token):
            return refusal(401, "the token is not valid", _CHALLENGE)
        return None if reading else refusal(403, "this needs the admin token, and the read token was sent")


def _without_port(host: str) -> str:
    name, _, port = host.rpartition(":")
    return name if name and port.isdecimal() else host


def _token_in(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode("latin-1")
    try:
        return base64.b64decode(credentials).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _same(sent: bytes, token: str) -> bool:
    return bool(token) and hmac.compare_digest(sent, token.encode())
