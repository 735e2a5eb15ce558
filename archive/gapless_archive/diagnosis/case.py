"""All that is known about one channel, gathered for its diagnosis."""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, Field

from gapless_archive.channels.expiry import had_samples
from gapless_archive.channels.registry import count_matches
from gapless_archive.compaction.policy import Removal, pending_removals
from gapless_archive.diagnosis.near import near_matches
from gapless_archive.master import placements
from gapless_archive.master.status import System, WorkerLoad, read_system
from gapless_archive.model.errors import Unreadable
from gapless_archive.model.results import Coverage, Gap
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.search import Search, search
from gapless_common.database import Database
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, Samples, ValueType
from gapless_common.values import python_values

_PREVIEW = 60


class LastSample(BaseModel):
    time_ns: int
    preview: str = Field(description="The value with its units or label, rounded or cut short.")
    severity: int
    flags: int


@dataclass
class Case:
    name: str
    system: System
    # None for a name that is unknown.
    channel: placements.Channel | None = None
    near_matches: list[str] = field(default_factory=list)
    owner: placements.Owner | None = None
    # Newer Subscriptions that name it too.
    conflicts: list[str] = field(default_factory=list)
    coverage: Coverage = field(default_factory=lambda: Coverage(None, []))
    last_sample: LastSample | None = None
    # Why its samples cannot be read.
    unreadable: str = ""
    origin: placements.Origin = field(default_factory=placements.Origin)
    remarks: list[placements.Remark] = field(default_factory=list)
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
    [case.channel], [case.coverage] = await placements.describe(database, [name]), await reader.coverage([name])
    async with database.connection(timeout=10) as connection:
        case.owner = await placements.read_owner(connection, case.channel.subscription)
        case.conflicts = await placements.read_conflicts(connection, name)
        case.origin, case.remarks = await placements.read_origin(connection, case.channel)
        case.removals = await pending_removals(connection, name)
    try:
        [metadata] = await reader.latest_metadata([name])
        case.last_sample = await asyncio.to_thread(_last_sample, await reader.at([name]), metadata or Metadata())
    except Unreadable as error:
        case.unreadable = str(error)
    if case.last_sample is None:
        case.matches, case.had_samples = await count_matches(database, name), await had_samples(database, name)
    return case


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
