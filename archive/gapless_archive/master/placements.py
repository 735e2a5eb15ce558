"""What the Master says of single channels and their Subscriptions."""

import asyncio
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field

from gapless_archive.model.results import Coverage, Gap
from gapless_common.batch import Cause
from gapless_common.database import Connection, Database

State = Literal["Validating", "Active", "Waiting", "Suspended", "Removed", "Unlisted"]
# A name holds no control character. One text is many times quicker to receive than a row for each.
_NAMES = r"""
SELECT string_agg(channel, E'\n') FROM subscribed
WHERE ($1::text[] IS NULL OR subscription = ANY($1)) AND ($2::text IS NULL OR subscription = $2)
  AND ($3::text IS NULL OR state = $3) AND ($4::boolean IS NULL OR quarantined = $4)"""
_PLACEMENTS = """
SELECT channel AS name, state, reason, subscription, wildcard, holders, quarantined, updates_per_second,
       bytes_per_second, (extract(epoch FROM since) * 1e9)::bigint AS since_ns
FROM subscribed WHERE channel = ANY($1)"""


# What the Subscriptions ask for. `decided_by` is the channel's row in `retentions`: a topic that has never belonged to
# anything but its wildcard shares the wildcard's, so a new one neither waits nor changes the policy.
ASKED_RETENTIONS = """
    SELECT s.channel, s.subscription, (extract(epoch FROM retention) * 1000000000)::bigint AS asked,
           CASE WHEN m.inherited OR own.channel IS NOT NULL THEN s.channel ELSE s.wildcard END AS decided_by
    FROM subscribed s JOIN subscriptions ON name = s.subscription
    LEFT JOIN matches m ON m.channel = s.channel LEFT JOIN placements own ON own.channel = s.channel
    WHERE retention IS NOT NULL"""


DECIDING_RETENTIONS = f"SELECT * FROM ({ASKED_RETENTIONS}) a WHERE channel = decided_by"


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


class Move(BaseModel):
    """A change of a channel's state, reason or holders."""

    time_ns: int
    state: str
    reason: str
    holders: list[str]


class Remark(BaseModel):
    """What a holder has to say about a channel."""

    topic: str = Field(description="Such as ambiguous, clock, audit or delivery.")
    server: str = Field(description="Empty if the source does not say.")
    text: str


class Origin(BaseModel):
    """The server, and after a space whatever else tells one signal from another."""

    current: str = ""
    former: str = Field("", description="The one before, if it has changed.")
    former_until_ns: int | None = None


@dataclass(frozen=True)
class Owner:
    """The Subscription that holds a channel, or last held it."""

    name: str
    protocol: str
    deleted: bool
    status: dict[str, Any]


async def subscription_labels(database: Database) -> dict[str, dict[str, str]]:
    return {name: json.loads(labels) for name, labels in await database.fetch("SELECT name, labels FROM subscriptions")}


async def subscriptions_with_retention(connection: Connection) -> list[str]:
    return [row[0] for row in await connection.fetch("SELECT name FROM subscriptions WHERE retention IS NOT NULL")]


async def subscribed_names(database: Database, *filters: object) -> str:
    """A name on each line. The filters are some Subscriptions, one Subscription, a state and `quarantined`, or None."""
    return await database.fetchval(_NAMES, *filters) or ""


async def ever_named(database: Database, names: Sequence[str]) -> set[str]:
    return {row[0] for row in await database.fetch("SELECT channel FROM placements WHERE channel = ANY($1)", names)}


async def describe(database: Database, names: Sequence[str]) -> list[Channel]:
    rows = {row["name"]: row for row in await database.fetch(_PLACEMENTS, names)}
    return await asyncio.to_thread(lambda: [Channel(**rows.get(name, {"name": name})) for name in names])


async def never_covered(connection: Connection, names: list[str]) -> dict[str, Coverage]:
    """Such a channel has one open gap, since a Subscription first named it."""
    rows = await connection.fetch(
        """SELECT channel, (extract(epoch FROM added) * 1000000000)::bigint, state
           FROM placements WHERE channel = ANY($1)""",
        names,
    )
    causes = {"Suspended": Cause.SUSPENDED, "Removed": Cause.REMOVED}
    return {
        name: Coverage(added, [Gap(added, None, str(causes.get(state, Cause.DISCONNECTED)))])
        for name, added, state in rows
    }


async def read_moves(database: Database, name: str, most: int) -> list[Move]:
    """The newest first. A match has those of its wildcard."""
    rows = await database.fetch(
        """SELECT (extract(epoch FROM time) * 1e9)::bigint AS time_ns, state, reason, holders
               FROM placement_history
               WHERE channel = coalesce((SELECT wildcard FROM matched_placements WHERE channel = $1), $1)
               ORDER BY time DESC LIMIT $2""",
        *(name, most),
    )
    return [Move(**row) for row in rows]


async def read_owner(connection: Connection, name: str | None) -> Owner | None:
    row = await connection.fetchrow("SELECT name, protocol, deleted, status FROM subscriptions WHERE name = $1", name)
    return Owner(row["name"], row["protocol"], row["deleted"], json.loads(row["status"])) if row else None


async def read_origin(connection: Connection, channel: Channel) -> tuple[Origin, list[Remark]]:
    """A match has that of its wildcard, whose remarks begin with the name of the match that they are about."""
    row = await connection.fetchrow(
        """SELECT origin, former_origin, (extract(epoch FROM former_until) * 1e9)::bigint, remarks
           FROM placements WHERE channel = $1""",
        channel.wildcard or channel.name,
    )
    if row is None:
        return Origin(), []
    current, former, until, remarks = row
    before = {"former": former, "former_until_ns": until} if former != current else {}
    return Origin(current=current, **before), [Remark(**remark) for remark in json.loads(remarks)]


async def read_conflicts(connection: Connection, name: str) -> list[str]:
    query = "SELECT name FROM subscriptions WHERE NOT deleted AND status -> 'conflicting_channels' @> $1 ORDER BY name"
    return [row[0] for row in await connection.fetch(query, json.dumps([{"channel": name}]))]
