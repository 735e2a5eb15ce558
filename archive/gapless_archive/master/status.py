"""The state of the whole system, as the leading Master last stored it."""

import json
from typing import Any

from pydantic import BaseModel

from gapless_common.database import Database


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
MASTERS = """(SELECT coalesce(json_agg(m ORDER BY name), '[]') FROM (
    SELECT name, pid, masters.leader AND name = leadership.leader AS leader
    FROM masters WHERE seen > now() - interval '5 s') m)"""
# One statement, so that the parts agree.
_STATUS = f"""
SELECT json_build_object(
    'masters', {MASTERS},
    'workers', (SELECT coalesce(json_agg(workers ORDER BY pool, name), '[]') FROM workers),
    'subscriptions', (SELECT coalesce(json_agg(s ORDER BY name), '[]') FROM subscriptions s WHERE NOT deleted),
    'channels', channels, 'epoch', epoch, 'problems', problems)
FROM leadership"""


async def read_status(database: Database) -> Status:
    return Status.model_validate(json.loads(await database.fetchval(_STATUS, timeout=5)))
