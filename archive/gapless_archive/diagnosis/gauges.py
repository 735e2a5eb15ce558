"""Gauges of what PostgreSQL knows. Every upkeep replica gives the same, so queries take their `max`."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import asyncpg
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from gapless_archive.catalog.inspection import storage_room, storage_usage
from gapless_archive.master.census import count_open_gaps
from gapless_archive.recent.backlog import database_figures
from gapless_archive.workflows.runs import count_unfinished
from gapless_common.batch import Cause
from gapless_common.database import UNAVAILABLE, Connection, Database
from gapless_common.telemetry.metrics import gauge, gauge_by

# An answer is used again for this many times as long as it took, so that a large site spends little on being watched.
_REUSE = 500
_LONGEST_REUSE_SECONDS = 60
# Under the 10 s that Prometheus waits by default.
_TIMEOUT_SECONDS = 8


async def _open_gaps(connection: Connection) -> list[Metric]:
    counts: dict[tuple[str, ...], float] = {(str(cause),): 0 for cause in Cause}
    for cause, count in await count_open_gaps(connection):
        # A backfill may bring causes of its own.
        key = (cause if (cause,) in counts else "other",)
        counts[key] = counts.get(key, 0) + count
    return [gauge_by("gapless_open_gaps", "Channels that are in a gap now, by its cause.", ["cause"], counts)]


async def _postgres(connection: Connection) -> list[Metric]:
    size, recent, age, dead, skips = await database_figures(connection)
    return [
        gauge("gapless_postgres_size_bytes", "The size of the database.", size),
        gauge("gapless_uncompacted_bytes", "Samples that are not yet in files.", recent),
        gauge("gapless_uncompacted_age_seconds", "How long the oldest of them has been in PostgreSQL.", age),
        gauge("gapless_dead_letters", "Stream entries that could not be taken.", dead),
        CounterMetricFamily("gapless_batch_skips_total", "Times that ingest had to go on without some batches.", skips),
    ]


async def _storages(connection: Connection) -> list[Metric]:
    rows = await storage_room(connection)

    def by_storage(name: str, meaning: str, column: str) -> Metric:
        known = (row for row in rows if row[column] is not None)
        return gauge_by(name, meaning, ["storage"], {(row["name"],): row[column] for row in known})

    return [
        by_storage("gapless_storage_ready", "0 while a storage is unavailable or full.", "ready"),
        by_storage("gapless_storage_free_bytes", "Room on a storage's volume.", "free_bytes"),
        by_storage("gapless_storage_size_bytes", "The size of that volume.", "total_bytes"),
    ]


async def _files(connection: Connection) -> list[Metric]:
    rows = await storage_usage(connection)
    labels = ["storage", "state"]
    return [
        gauge_by("gapless_files", "Files in the catalog.", labels, {(row[0], row[1]): row["files"] for row in rows}),
        gauge_by("gapless_file_bytes", "Their size.", labels, {(row[0], row[1]): row["bytes"] for row in rows}),
    ]


async def _workflows(connection: Connection) -> list[Metric]:
    names, runs, jobs = await count_unfinished(connection)

    def counts(rows: list[asyncpg.Record], first_state: str) -> dict[tuple[str, ...], float]:
        found = {(workflow, state): count for workflow, state, count in rows}
        return {key: found.get(key, 0) for key in product(names, (first_state, "Running", "Parked"))}

    return [
        gauge_by("gapless_runs", "Unfinished runs of a Workflow.", ["workflow", "state"], counts(runs, "Queued")),
        gauge_by("gapless_jobs", "Their unfinished jobs.", ["workflow", "state"], counts(jobs, "Waiting")),
    ]


@dataclass
class _Question:
    ask: Callable[[Connection], Awaitable[list[Metric]]]
    answer: list[Metric] = field(default_factory=list)
    due: float = 0.0
    # It at most doubles from one time to the next, so that a hiccup is not taken for a large site.
    seconds: float = 0.001

    async def refresh(self, connection: Connection) -> None:
        if (began := time.monotonic()) >= self.due:
            # One that times out is not asked again at once, and so does not keep the others from their turn.
            self.answer, self.due = [], began + _TIMEOUT_SECONDS
            self.answer = await self.ask(connection)
            self.seconds = min(time.monotonic() - began, 2 * self.seconds)
            self.due = began + min(_REUSE * self.seconds, _LONGEST_REUSE_SECONDS)


class StoredGauges:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._questions = [_Question(ask) for ask in (_storages, _postgres, _workflows, _files, _open_gaps)]
        self._scrape = asyncio.Lock()

    async def read(self) -> list[Metric]:
        up = False
        with suppress(*UNAVAILABLE):
            async with self._scrape, self._database.connection(timeout=_TIMEOUT_SECONDS) as connection:
                up = await connection.fetchval("SELECT true")
                for question in self._questions:
                    await question.refresh(connection)
        answers = [metric for question in self._questions for metric in question.answer] if up else []
        return [gauge("gapless_postgres_up", "1 if upkeep can reach PostgreSQL.", up), *answers]
