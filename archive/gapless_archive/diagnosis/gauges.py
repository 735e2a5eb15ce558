"""Gauges of what PostgreSQL knows. Every upkeep replica gives the same, so queries take their `max`."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from gapless_archive.catalog.storages import ARCHIVE
from gapless_archive.channels.gaps import STALE_NS
from gapless_common.batch import Cause
from gapless_common.database import UNAVAILABLE, Connection, Database
from gapless_common.telemetry.metrics import gauge, gauge_by

# An answer is used again for this many times as long as it took, so that a large site spends little on being watched.
_REUSE = 500
_LONGEST_REUSE_SECONDS = 60
# Under the 10 s that Prometheus waits by default.
_TIMEOUT_SECONDS = 8

# Channels that should be recorded and that no live session covers, by the cause that ended their last span.
_OPEN_GAPS = f"""
    SELECT coalesce((SELECT CASE WHEN closed IS NULL THEN '{Cause.WORKER_LOST}' ELSE cause END
                     FROM spans JOIN sessions ON sessions.id = session WHERE channel = c.id
                     ORDER BY cause = '{Cause.MOVED}', coalesce(closed, greatest(watermark, opened)) DESC, spans.id DESC
                     LIMIT 1), '{Cause.DISCONNECTED}'), count(*)
    FROM placements p LEFT JOIN channels c ON c.name = p.channel
    WHERE state IN ('Active', 'Validating', 'Waiting') AND NOT EXISTS (
        SELECT FROM spans JOIN sessions ON sessions.id = session
        WHERE channel = c.id AND closed IS NULL AND watermark >= $1)
    GROUP BY 1"""


async def _open_gaps(connection: Connection) -> list[Metric]:
    counts: dict[tuple[str, ...], float] = {(str(cause),): 0 for cause in Cause}
    for cause, count in await connection.fetch(_OPEN_GAPS, time.time_ns() - STALE_NS):
        # A backfill may bring causes of its own.
        key = (cause if (cause,) in counts else "other",)
        counts[key] = counts.get(key, 0) + count
    return [gauge_by("gapless_open_gaps", "Channels that are in a gap now, by its cause.", ["cause"], counts)]


async def _postgres(connection: Connection) -> list[Metric]:
    [(size, recent, age, dead, skips)] = await connection.fetch(
        """SELECT pg_database_size(current_database()), coalesce(sum(bytes), 0),
                  coalesce(extract(epoch FROM now() - min(stored)), 0),
                  (SELECT count(*) FROM dead_letters), (SELECT sum(skips) FROM sessions)
           FROM writes WHERE state = 'recent'"""
    )
    return [
        gauge("gapless_postgres_size_bytes", "The size of the database.", size),
        gauge("gapless_uncompacted_bytes", "Samples that are not yet in files.", recent),
        gauge("gapless_uncompacted_age_seconds", "How long the oldest of them has been in PostgreSQL.", age),
        gauge("gapless_dead_letters", "Stream entries that could not be taken.", dead),
        CounterMetricFamily("gapless_batch_skips_total", "Times that ingest had to go on without some batches.", skips),
    ]


async def _storages(connection: Connection) -> list[Metric]:
    rows = await connection.fetch(
        "SELECT name, (state = 'READY')::int AS ready, free_bytes, total_bytes FROM storages WHERE marked OR name = $1",
        ARCHIVE,
    )

    def by_storage(name: str, meaning: str, column: str) -> Metric:
        known = (row for row in rows if row[column] is not None)
        return gauge_by(name, meaning, ["storage"], {(row["name"],): row[column] for row in known})

    return [
        by_storage("gapless_storage_ready", "0 while a storage is unavailable or full.", "ready"),
        by_storage("gapless_storage_free_bytes", "Room on a storage's volume.", "free_bytes"),
        by_storage("gapless_storage_size_bytes", "The size of that volume.", "total_bytes"),
    ]


async def _files(connection: Connection) -> list[Metric]:
    rows = await connection.fetch(
        """SELECT name, lower(wanted), coalesce(files, 0) AS files, coalesce(bytes, 0) AS bytes
           FROM storages CROSS JOIN unnest('{STORED,MISSING,DAMAGED}'::text[]) wanted
           LEFT JOIN (SELECT storage, state, count(*) AS files, sum(size) AS bytes FROM files GROUP BY 1, 2) counted
               ON (storage, counted.state) = (name, wanted)"""
    )
    labels = ["storage", "state"]
    return [
        gauge_by("gapless_files", "Files in the catalog.", labels, {(row[0], row[1]): row["files"] for row in rows}),
        gauge_by("gapless_file_bytes", "Their size.", labels, {(row[0], row[1]): row["bytes"] for row in rows}),
    ]


async def _workflows(connection: Connection) -> list[Metric]:
    names = [row[0] for row in await connection.fetch("SELECT name FROM workflows")]

    async def counts(query: str, states: Iterable[str]) -> dict[tuple[str, ...], float]:
        found = {(workflow, state): count for workflow, state, count in await connection.fetch(query)}
        return {key: found.get(key, 0) for key in product(names, states)}

    runs = await counts(
        "SELECT workflow, state, count(*) FROM runs WHERE finished IS NULL GROUP BY 1, 2",
        ("Queued", "Running", "Parked"),
    )
    jobs = await counts(
        """SELECT runs.workflow, jobs.state, count(*) FROM runs JOIN tasks ON run = runs.id JOIN jobs ON task = tasks.id
           WHERE finished IS NULL GROUP BY 1, 2""",
        ("Waiting", "Running", "Parked"),
    )
    return [
        gauge_by("gapless_runs", "Unfinished runs of a Workflow.", ["workflow", "state"], runs),
        gauge_by("gapless_jobs", "Their unfinished jobs.", ["workflow", "state"], jobs),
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
