"""Finding channels, and what the Master says of each."""

import asyncio
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field

from gapless_archive.queries.errors import BadQuery, UnknownChannels
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.patterns import check_regex, glob_to_regex, matching
from gapless_common.database import Database

State = Literal["Validating", "Active", "Waiting", "Suspended", "Removed", "Unlisted"]


class Channel(BaseModel):
    name: str
    state: State = "Unlisted"
    reason: str = "no Subscription names it: the archive has only its history"
    subscription: str | None = None
    wildcard: str | None = Field(None, description="The name that matched it. It has that name's state, and no rates.")
    holders: list[str] = []
    quarantined: bool = False
    updates_per_second: float = 0
    bytes_per_second: float = 0
    since_ns: int | None = None


@dataclass(frozen=True)
class Search:
    """A channel must meet all that is set."""

    glob: str | None = None
    regex: str | None = None
    labels: Sequence[str] = ()
    subscription: str | None = None
    state: State | None = None
    quarantined: bool | None = None


# A name holds no control character. One text is many times quicker to receive than a row for each.
_NAMES = r"""
SELECT string_agg(channel, E'\n') FROM subscribed
WHERE ($1::text[] IS NULL OR subscription = ANY($1)) AND ($2::text IS NULL OR subscription = $2)
  AND ($3::text IS NULL OR state = $3) AND ($4::boolean IS NULL OR quarantined = $4)"""
_PLACEMENTS = """
SELECT channel AS name, state, reason, subscription, wildcard, holders, quarantined, updates_per_second,
       bytes_per_second, (extract(epoch FROM since) * 1e9)::bigint AS since_ns
FROM subscribed WHERE channel = ANY($1)"""
_LABEL = re.compile(r"!(?P<absent>[^=!]+)|(?P<key>[^=!]+)(?:(?P<operator>==?|!=)(?P<value>.*))?")


async def require_known(reader: Reader, names: Sequence[str]) -> None:
    if unknown := [name for name, known in zip(names, await reader.known(names), strict=True) if not known]:
        raise UnknownChannels(unknown)


async def search(database: Database, reader: Reader, wanted: Search) -> list[str]:
    """Sorted by code point."""
    patterns = [] if wanted.glob in (None, "*") else [glob_to_regex(wanted.glob or "")]
    if wanted.regex is not None:
        check_regex(wanted.regex)
        patterns.append(wanted.regex)
    unlisted = wanted.state == "Unlisted"
    async with database.connection() as connection:
        subscriptions = None
        if wanted.labels:
            rows = await connection.fetch("SELECT name, labels FROM subscriptions")
            subscriptions = _with_labels({name: json.loads(labels) for name, labels in rows}, wanted.labels)
        filters = (subscriptions, wanted.subscription, wanted.state, wanted.quarantined)
        text = await connection.fetchval(_NAMES, *([None] * len(filters) if unlisted else filters))
    # A channel that no Subscription names has no labels either.
    of_subscription = subscriptions is not None or wanted.subscription is not None or wanted.quarantined
    stored = await reader.names() if not of_subscription and wanted.state in (None, "Unlisted") else []

    def choose() -> list[str]:
        listed = text.split("\n") if text else []
        names = sorted(set(stored).difference(listed) if unlisted else dict.fromkeys(stored + listed))
        for pattern in patterns:
            names = matching(names, pattern)
        return names

    return await asyncio.to_thread(choose)


async def describe(database: Database, names: Sequence[str]) -> list[Channel]:
    async with database.connection() as connection:
        rows = {row["name"]: row for row in await connection.fetch(_PLACEMENTS, names)}
    return await asyncio.to_thread(lambda: [Channel(**rows.get(name, {"name": name})) for name in names])


def _with_labels(labelled: dict[str, dict[str, str]], requirements: Sequence[str]) -> list[str]:
    for requirement in ",".join(requirements).split(","):
        if not (match := _LABEL.fullmatch(requirement.strip())):
            raise BadQuery(f"label: {requirement[:60]!r} is not KEY=VALUE, KEY!=VALUE, KEY or !KEY")
        labelled = {name: labels for name, labels in labelled.items() if _holds(match, labels)}
    return list(labelled)


def _holds(requirement: re.Match[str], labels: dict[str, str]) -> bool:
    if requirement["absent"]:
        return requirement["absent"] not in labels
    if not requirement["operator"]:
        return requirement["key"] in labels
    return (labels.get(requirement["key"]) == requirement["value"]) == (requirement["operator"] != "!=")
