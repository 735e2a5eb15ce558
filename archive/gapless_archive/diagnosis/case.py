"""All that is known about one channel, gathered for its diagnosis."""

import asyncio
import json
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, Field

from gapless_archive.compaction.policy import Removal, pending_removals
from gapless_archive.diagnosis.near import near_matches
from gapless_archive.diagnosis.system import System, WorkerLoad, read_system
from gapless_archive.model.errors import Unreadable
from gapless_archive.model.results import Coverage, Gap
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.search import Channel, Search, describe, search
from gapless_common.database import Connection, Database
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, Samples, ValueType
from gapless_common.values import python_values

_PREVIEW = 60
_WITHOUT_SAMPLES = """
SELECT (SELECT count(*) FROM matches WHERE wildcard = $1),
       EXISTS (SELECT FROM channels c WHERE name = $1
               AND (expired_before IS NOT NULL OR EXISTS (SELECT FROM losses WHERE channel = c.id)))"""


class Move(BaseModel):
    """A change of a channel's state, reason or holders."""

    time_ns: int
    state: str
    reason: str
    holders: list[str]


class LastSample(BaseModel):
    time_ns: int
    preview: str = Field(description="The value with its units or label, rounded or cut short.")
    severity: int
    flags: int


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


@dataclass
class Case:
    name: str
    system: System
    # None for a name that is unknown.
    channel: Channel | None = None
    near_matches: list[str] = field(default_factory=list)
    owner: Owner | None = None
    # Newer Subscriptions that name it too.
    rivals: list[str] = field(default_factory=list)
    coverage: Coverage = field(default_factory=lambda: Coverage(None, []))
    last_sample: LastSample | None = None
    # Why its samples cannot be read.
    unreadable: str = ""
    origin: Origin = field(default_factory=Origin)
    remarks: list[Remark] = field(default_factory=list)
    # A shorter retention that is not yet in force.
    removals: list[Removal] = field(default_factory=list)
    # Looked up only if it has no sample: how many topics it has matched, and whether it had samples that are gone.
    matches: int = 0
    had_samples: bool = False

    @property
    def holders(self) -> list[WorkerLoad]:
        return [worker for worker in self.system.workers if self.channel and worker.name in self.channel.holders]

    @property
    def open_gap(self) -> Gap | None:
        return next((gap for gap in self.coverage.gaps[-1:] if gap.to_ns is None), None)

    @property
    def was_never_covered(self) -> bool:
        since, gaps, _ = self.coverage
        return since is None or bool(gaps and gaps[0].from_ns == since and gaps[0].to_ns is None)

    @property
    def has_had_nothing(self) -> bool:
        flows = self.channel and self.channel.updates_per_second
        return not (self.last_sample or self.unreadable or self.matches or self.had_samples or flows)

    def has_flag(self, flag: Flag) -> bool:
        return bool(self.last_sample and self.last_sample.flags & flag)


async def gather_case(database: Database, reader: Reader, name: str) -> Case:
    async with database.connection(timeout=10) as connection:
        case = Case(name, await read_system(connection))
    if await reader.known([name]) == [False]:
        case.near_matches = await asyncio.to_thread(near_matches, name, await search(database, reader, Search()))
        return case
    [case.channel], [case.coverage] = await describe(database, [name]), await reader.coverage([name])
    async with database.connection(timeout=10) as connection:
        case.owner = await _owner(connection, case.channel.subscription)
        case.rivals = await _rivals(connection, name)
        case.origin, case.remarks = await _provenance(connection, case.channel)
        case.removals = await pending_removals(connection, name)
    try:
        [metadata] = await reader.latest_metadata([name])
        case.last_sample = await asyncio.to_thread(_last_sample, await reader.at([name]), metadata or Metadata())
    except Unreadable as error:
        case.unreadable = str(error)
    if case.last_sample is None:
        async with database.connection(timeout=10) as connection:
            [(case.matches, case.had_samples)] = await connection.fetch(_WITHOUT_SAMPLES, name)
    return case


async def read_moves(database: Database, name: str, most: int) -> list[Move]:
    """The newest first. A match has those of its wildcard."""
    async with database.connection() as connection:
        rows = await connection.fetch(
            """SELECT (extract(epoch FROM time) * 1e9)::bigint AS time_ns, state, reason, holders
               FROM placement_history
               WHERE channel = coalesce((SELECT wildcard FROM matched_placements WHERE channel = $1), $1)
               ORDER BY time DESC LIMIT $2""",
            *(name, most),
        )
    return [Move(**row) for row in rows]


async def _owner(connection: Connection, name: str | None) -> Owner | None:
    row = await connection.fetchrow("SELECT name, protocol, deleted, status FROM subscriptions WHERE name = $1", name)
    return Owner(row["name"], row["protocol"], row["deleted"], json.loads(row["status"])) if row else None


async def _provenance(connection: Connection, channel: Channel) -> tuple[Origin, list[Remark]]:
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


async def _rivals(connection: Connection, name: str) -> list[str]:
    query = "SELECT name FROM subscriptions WHERE NOT deleted AND status -> 'conflicting_channels' @> $1 ORDER BY name"
    return [row[0] for row in await connection.fetch(query, json.dumps([{"channel": name}]))]


def _last_sample(samples: Samples, metadata: Metadata) -> LastSample | None:
    if not len(samples):
        return None
    [row], [value] = samples.rows, python_values(samples)
    preview = _preview(value, ValueType(row["type"]), metadata)
    return LastSample(time_ns=row["time"], preview=preview, severity=row["severity"], flags=row["flags"])


def _preview(value: Any, type_: ValueType, metadata: Metadata) -> str:
    match type_:
        case ValueType.ARRAY:
            return f"an array of {' × '.join(map(str, value.shape)) or 1}"
        case ValueType.STRUCTURE:
            return "a structure"
        case ValueType.BYTES:
            return f"{len(value):,} bytes"
        case ValueType.STRING:
            return f'"{value[:_PREVIEW]}{"…" if value[_PREVIEW:] else ""}"'
        case ValueType.ENUM if 0 <= value < len(metadata.labels):
            return f"{metadata.labels[value]} ({value})"
        case ValueType.FLOAT32 | ValueType.FLOAT64:
            return f"{value:.7g} {metadata.units}".strip()
    return f"{value} {metadata.units}".strip()
