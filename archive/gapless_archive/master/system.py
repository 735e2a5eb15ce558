"""The state of the parts that all channels depend on."""

import json
import time
from typing import Any

from pydantic import BaseModel, Field

from gapless_archive.master.status import MASTERS, Master
from gapless_archive.model.spans import STALE_NS
from gapless_common.database import Connection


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
    'masters', {MASTERS},
    'workers', ARRAY(SELECT w FROM (
        SELECT workers.*, $1 - nullif(watermark, 0) AS delay_ns
        FROM workers LEFT JOIN sessions ON sessions.name = session) w ORDER BY pool, name),
    'problems', problems,
    'dead_letters', (SELECT count(*) FROM dead_letters),
    'storage_alarms', (SELECT coalesce(json_object_agg(name, alarm), '{{}}') FROM storages WHERE alarm <> ''))
FROM leadership"""


async def read_system(connection: Connection) -> System:
    return System.model_validate(json.loads(await connection.fetchval(_SYSTEM, time.time_ns())))
