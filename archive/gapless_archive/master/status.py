"""The state of the parts that all channels depend on, as the leading Master last stored it."""

import json
import time
from typing import Any

from pydantic import BaseModel, Field

from gapless_archive.model.results import STALE_NS
from gapless_common.database import Connection, Database


class Master(BaseModel):
    name: str
    leader: bool
    pid: int


class Worker(BaseModel):
    name: str
    pool: str
    role: str
    state: str
    channels: int
    pid: int
    node: str
    labels: dict[str, str]
    protocols: list[str]
    capacity: int
    updates_per_second: float
    bytes_per_second: float
    unstored_bytes: int


class ChannelCounts(BaseModel):
    active: int
    validating: int
    waiting: int


class SubscriptionSummary(BaseModel):
    name: str
    labels: dict[str, str]
    protocol: str
    status: dict[str, Any]


class Status(BaseModel):
    masters: list[Master]
    workers: list[Worker]
    channels: ChannelCounts
    epoch: int
    subscriptions: list[SubscriptionSummary]
    problems: list[dict[str, Any]]


# A subquery of `leadership`, which has the last word: a deposed leader that is frozen cannot correct its own row.
_MASTERS = """(SELECT coalesce(json_agg(m ORDER BY name), '[]') FROM (
    SELECT name, pid, masters.leader AND name = leadership.leader AS leader
    FROM masters WHERE seen > now() - interval '5 s') m)"""
# One statement, so that the parts agree.
_STATUS = f"""
SELECT json_build_object(
    'masters', {_MASTERS},
    'workers', (SELECT coalesce(json_agg(workers ORDER BY pool, name), '[]') FROM workers),
    'subscriptions', (SELECT coalesce(json_agg(s ORDER BY name), '[]') FROM subscriptions s WHERE NOT deleted),
    'channels', channels, 'epoch', epoch, 'problems', problems)
FROM leadership"""


async def read_status(database: Database) -> Status:
    return Status.model_validate(json.loads(await database.fetchval(_STATUS, timeout=5)))


class WorkerLoad(BaseModel):
    name: str
    pool: str
    role: str
    state: str
    node: str
    channels: int
    capacity: int
    updates_per_second: float
    bytes_per_second: float
    unstored_bytes: int = Field(description="Its backlog: what it has acquired and PostgreSQL does not yet have.")
    delay_ns: int | None = Field(description="The age of its newest stored batch. Null if there is none.")

    @property
    def acquires(self) -> bool:
        """Such a worker sends a batch four times a second, even an empty one."""
        return self.role != "Process" and self.state in ("Ready", "Draining")

    @property
    def is_behind(self) -> bool:
        if self.delay_ns is None:
            return self.acquires and self.channels > 0 and self.unstored_bytes > 0
        return self.acquires and self.delay_ns > STALE_NS


class System(BaseModel):
    now_ns: int
    masters: list[Master]
    workers: list[WorkerLoad]
    problems: list[dict[str, Any]]
    dead_letters: int
    storage_alarms: dict[str, str]

    @property
    def leader(self) -> str | None:
        return next((master.name for master in self.masters if master.leader), None)

    @property
    def ingest_is_stalled(self) -> bool:
        """One worker that is behind may be at fault itself. If all are, the fault is in what they share."""
        acquiring = [worker for worker in self.workers if worker.acquires]
        return any(w.is_behind for w in acquiring) and all(w.is_behind or w.delay_ns is None for w in acquiring)


_SYSTEM = f"""
SELECT json_build_object(
    'now_ns', $1::bigint,
    'masters', {_MASTERS},
    'workers', ARRAY(SELECT w FROM (
        SELECT workers.*, $1 - nullif(watermark, 0) AS delay_ns
        FROM workers LEFT JOIN sessions ON sessions.name = session) w ORDER BY pool, name),
    'problems', problems,
    'dead_letters', (SELECT count(*) FROM dead_letters),
    'storage_alarms', (SELECT coalesce(json_object_agg(name, alarm), '{{}}') FROM storages WHERE alarm <> ''))
FROM leadership"""


async def read_system(connection: Connection) -> System:
    return System.model_validate(json.loads(await connection.fetchval(_SYSTEM, time.time_ns())))
