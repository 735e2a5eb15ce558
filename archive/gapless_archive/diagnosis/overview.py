"""The whole installation at a glance."""

from itertools import groupby

from pydantic import BaseModel, Field

from gapless_archive.channels.census import CHANNELS, IS_UNRECORDED, IS_WANTED, WAS_COVERED, scanning
from gapless_archive.channels.gaps import STALE_NS
from gapless_archive.channels.status import Master
from gapless_archive.diagnosis import faults
from gapless_archive.diagnosis.findings import Finding
from gapless_archive.diagnosis.system import WorkerLoad, read_system
from gapless_common.database import Database

_SUBSCRIPTIONS_SHOWN = 20
_TROUBLES = ("waiting", "disconnected", "quarantined", "degraded", "conflicts", "ambiguous")

_COUNTS = f"""
SELECT count(*) FILTER (WHERE {IS_WANTED}) AS wanted, count(*) FILTER (WHERE state = 'Waiting') AS waiting,
       count(*) FILTER (WHERE state = 'Validating') AS validating, count(*) FILTER (WHERE quarantined) AS quarantined,
       count(*) FILTER (WHERE state = 'Suspended') AS suspended
FROM placements"""
_UNRECORDED = f"""
WITH unrecorded AS MATERIALIZED (SELECT c.id FROM {CHANNELS} WHERE {IS_UNRECORDED})
SELECT count(*), (SELECT count(*) FROM unrecorded c WHERE {WAS_COVERED}) FROM unrecorded"""
_SUBSCRIPTIONS = f"""
SELECT name, protocol, status::text, count(*) OVER () FROM subscriptions WHERE NOT deleted
ORDER BY coalesce(status ->> 'source_failure', '') = '',
         {" + ".join(f"coalesce((status ->> '{trouble}')::bigint, 0)" for trouble in _TROUBLES)} DESC, name
LIMIT {_SUBSCRIPTIONS_SHOWN}"""


class Census(BaseModel):
    wanted: int = Field(description="Named and not suspended: the sum of the next three.")
    recorded: int
    disconnected: int
    never_connected: int
    validating: int
    waiting: int
    quarantined: int
    suspended: int


class Pool(BaseModel):
    name: str
    role: str
    workers: list[WorkerLoad]


class SubscriptionCounts(BaseModel):
    pool: str
    suspended: bool
    channels: int
    waiting: int
    disconnected: int
    quarantined: int
    degraded: int
    conflicts: int
    ambiguous: int = 0
    source_failure: str = Field("", description="Why its last edit is not in force.")


class SubscriptionLine(BaseModel):
    name: str
    protocol: str
    status: SubscriptionCounts


class Overview(BaseModel):
    now_ns: int
    findings: list[Finding] = Field(description="What is wrong with the parts that all channels depend on.")
    channels: Census
    masters: list[Master]
    pools: list[Pool] = Field(description="Those with a registered worker.")
    subscriptions: list[SubscriptionLine] = Field(description=f"The {_SUBSCRIPTIONS_SHOWN} with the most troubles.")
    subscription_count: int


async def read_overview(database: Database) -> Overview:
    async with scanning(database) as connection:
        system = await read_system(connection)
        [counts] = await connection.fetch(_COUNTS)
        [(unrecorded, lost)] = await connection.fetch(_UNRECORDED.format(stale=system.now_ns - STALE_NS))
        subscriptions = await connection.fetch(_SUBSCRIPTIONS)
    recorded = counts["wanted"] - unrecorded
    pools = groupby(system.workers, lambda worker: (worker.pool, worker.role))
    return Overview(
        now_ns=system.now_ns,
        findings=[
            *faults.backlog(system, system.workers),
            *faults.archive_alarms(system),
            *faults.no_leader(system),
            *faults.broken_resources(system),
        ],
        channels=Census(**counts, recorded=recorded, disconnected=lost, never_connected=unrecorded - lost),
        masters=system.masters,
        pools=[Pool(name=name, role=role, workers=list(workers)) for (name, role), workers in pools],
        subscriptions=[
            SubscriptionLine(name=name, protocol=protocol, status=SubscriptionCounts.model_validate_json(status))
            for name, protocol, status, _ in subscriptions
        ],
        subscription_count=subscriptions[0][-1] if subscriptions else 0,
    )
