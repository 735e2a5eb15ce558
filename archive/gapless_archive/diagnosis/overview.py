"""The whole installation at a glance."""

from itertools import groupby

from pydantic import BaseModel, Field

from gapless_archive.diagnosis import faults
from gapless_archive.diagnosis.findings import Finding
from gapless_archive.master.census import SUBSCRIPTIONS_SHOWN, Census, count_channels, scanning, troubled_subscriptions
from gapless_archive.master.status import Master, WorkerLoad, read_system
from gapless_common.database import Database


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
    subscriptions: list[SubscriptionLine] = Field(description=f"The {SUBSCRIPTIONS_SHOWN} with the most troubles.")
    subscription_count: int


async def read_overview(database: Database) -> Overview:
    async with scanning(database) as connection:
        system = await read_system(connection)
        channels, subscriptions = (
            await count_channels(connection, system.now_ns),
            await troubled_subscriptions(connection),
        )
    pools = groupby(system.workers, lambda worker: (worker.pool, worker.role))
    return Overview(
        now_ns=system.now_ns,
        findings=[
            *faults.backlog(system, system.workers),
            *faults.archive_alarms(system),
            *faults.no_leader(system),
            *faults.broken_resources(system),
        ],
        channels=channels,
        masters=system.masters,
        pools=[Pool(name=name, role=role, workers=list(workers)) for (name, role), workers in pools],
        subscriptions=[
            SubscriptionLine(name=name, protocol=protocol, status=SubscriptionCounts.model_validate_json(status))
            for name, protocol, status, _ in subscriptions
        ],
        subscription_count=subscriptions[0][-1] if subscriptions else 0,
    )
