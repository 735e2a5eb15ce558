"""Which node a channel's name means: node IDs as part 6 of the specification writes them, and their namespaces."""

import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote, unquote
from uuid import UUID

from asyncua import ua

_FORMS = "write the like of ns=2;s=Tank.Level, ns=2;i=1001 or nsu=urn:plant;s=Tank.Level"
_IDENTIFIERS = {"i", "s", "g", "b"}
_KEYS = {*_IDENTIFIERS, "ns", "nsu", "svr", "srv", "svu"}
# This namespace is the server's own. Its URI often holds the host's name, and changes with it.
_LOCAL_INDEX = 1


class Address(NamedTuple):
    identifier: int | str | UUID | bytes
    namespace: int = 0
    # As written, with its escapes. If there is one, the index does not count.
    uri: str = ""


class Origin(NamedTuple):
    server: str
    # Empty if the server does not list the namespace.
    uri: str

    def __str__(self) -> str:
        return f"{self.server} {quote(self.uri, safe=':/?#[]@!$&()*+,=', errors='surrogateescape')}".rstrip()


def parse_origin(text: str) -> Origin:
    server, _, uri = text.partition(" ")
    return Origin(server, unquote(uri, errors="surrogateescape"))


@dataclass
class Node:
    address: Address
    # Where the name first led, for this holder or another.
    origin: Origin | None = None
    # The namespace that it had to give up.
    former_uri: str = ""
    # How often its value has not fitted in a message, and when it may be tried again.
    unfit_count: int = 0
    unfit_until: float = 0.0

    def change_over(self, origin: Origin) -> bool:
        """Take another holder's origin. Returns whether the name may now mean another node."""
        if self.address.uri or origin.uri in ("", self.former_uri, self.origin and self.origin.uri):
            return False
        self.origin = origin
        return True

    def locate(self, server: str, uris: Sequence[str]) -> tuple[Any, Origin]:
        """Its ID among the server's present namespaces. Raises LookupError with the reason that it has none."""
        index = self._index(server, uris)
        return ua.NodeId(self.address.identifier, index), Origin(server, uris[index] if index < len(uris) else "")

    def settle(self, origin: Origin, index: int) -> str:
        """The server has the node there. Returns what a user should know of that, if anything."""
        if self.origin and self.origin.uri not in ("", origin.uri):
            self.former_uri = self.origin.uri
        self.origin, written = origin, self.address.namespace
        if self.address.uri:
            return ""
        if index != written:
            return (
                f"The server has renumbered its namespaces: {origin.uri} was ns={written} and is now ns={index}. "
                "The channel keeps to that namespace, so it is still the same node."
            )
        if self.former_uri:
            return f"ns={written} was {self.former_uri} and is now {origin.uri}, so this may be another node."
        return ""

    def _index(self, server: str, uris: Sequence[str]) -> int:
        _, written, named = self.address
        if named:
            # A URI that has escapes of its own may have been copied as it is.
            for uri in (unquote(named), named):
                if uri in uris:
                    return uris.index(uri)
            raise LookupError("the server does not have this namespace")
        if not self.origin or not (kept := self.origin.uri) or kept in uris[written : written + 1]:
            return written
        if kept in uris:
            return uris.index(kept)
        if written == _LOCAL_INDEX or self.origin.server != server:
            return written
        raise LookupError(
            f"ns={written} was {kept}, which the server no longer has; to record a node of another namespace, "
            "name it as nsu=URI;..."
        )


def parse_address(text: str) -> Address:
    """Raises ValueError."""
    try:
        parts = _parts(text)
        (kind,) = parts.keys() & _IDENTIFIERS
        address = Address(_identifier(kind, parts[kind]), _number(parts.get("ns", "0"), 16), parts.get("nsu", ""))
        elsewhere = "svu" in parts or any(_number(parts.get(key, "0"), 32) for key in ("svr", "srv"))
    except ValueError:
        raise ValueError(f"not a node ID; {_FORMS}") from None
    if elsewhere:
        raise ValueError("the node ID names another server; give that server's endpoint and leave out svr= or svu=")
    return address


def _parts(rest: str) -> dict[str, str]:
    parts: dict[str, str] = {}
    while rest := rest.lstrip("; "):
        key, _, rest = rest.partition("=")
        key = key.strip()
        # A string identifier takes all that follows, with any semicolon or equals sign.
        value, _, rest = (rest, "", "") if key == "s" else rest.partition(";")
        # To pass over a part would be to record another node than was meant.
        if key not in _KEYS or key in parts or not value:
            raise ValueError(key)
        parts[key] = value
    return parts


def _identifier(kind: str, text: str) -> int | str | UUID | bytes:
    if kind == "i":
        return _number(text, 32)
    if kind == "g":
        return UUID(text)
    if kind == "s":
        return text
    # Besides Base64, asyncua's tools write hexadecimal and plain bytes.
    if re.fullmatch("0x([0-9A-Fa-f]{2})+", text):
        return bytes.fromhex(text[2:])
    try:
        return b64decode(text.strip(), validate=True)
    except ValueError:
        return text.encode("ascii")


def _number(text: str, bits: int) -> int:
    """One that is too large would fail the request for all its nodes."""
    if not re.fullmatch("[0-9]+", text.strip()) or int(text) >= 2**bits:
        raise ValueError(text)
    return int(text)
