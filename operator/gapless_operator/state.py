"""The Master's state in PostgreSQL. Every write of a leader is fenced by its epoch."""

import json
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict
from datetime import timedelta

from pydantic import ValidationError

from gapless_common.database import Connection, Database
from gapless_common.resources.subscription import Recipe, Subscription
from gapless_operator.core.model.events import OriginStored, RecipeStored, StoredEvent, WorkerExpected
from gapless_operator.core.model.graph import Claim, Worker
from gapless_operator.core.model.status import Placement, SubscriptionStatus


class Deposed(Exception):
    """PostgreSQL has issued a newer epoch."""


async def begin_epoch(database: Database, leader: str, above: int) -> tuple[int, str, list[WorkerExpected]]:
    """A new epoch, the installation's identity, and the previous leader's workers.

    `above` is the newest epoch that any worker has shown: a database restored from a backup may be behind it.
    """
    async with database.transaction() as connection:
        [(epoch, site)] = await connection.fetch(
            "UPDATE leadership SET epoch = greatest(epoch, $2) + 1, leader = $1 RETURNING epoch, site::text",
            leader,
            above,
        )
        await connection.execute("UPDATE masters SET leader = (name = $1)", leader)
        await connection.execute("DELETE FROM masters WHERE seen < now() - interval '1 minute'")
        workers = await connection.fetch("SELECT session, name, pool FROM workers")
    return epoch, site, [WorkerExpected(*row) for row in workers]


async def stored_sources(database: Database) -> list[StoredEvent]:
    """The origins of the channels, and the recipes that have worked, as the previous leader left them."""
    async with database.connection() as connection:
        # A name holds no control character. One text is many times quicker to receive than a row for each.
        origins = await connection.fetch(
            r"""SELECT string_agg(channel, E'\n'), origin, source FROM placements
                WHERE origin <> '' AND state <> 'Removed' GROUP BY origin, source"""
        )
        recipes = await connection.fetch(
            """SELECT name, working_recipe, failed_source, coalesce(status ->> 'source_failure', '')
               FROM subscriptions WHERE NOT deleted AND working_recipe <> '' """
        )
    events: list[StoredEvent] = [OriginStored(names.split("\n"), origin, source) for names, origin, source in origins]
    for name, text, failed_source, failure in recipes:
        # Another release may have written it.
        with suppress(ValidationError):
            events.append(RecipeStored(name, Recipe.model_validate_json(text), failed_source, failure))
    return events


@asynccontextmanager
async def fenced(database: Database, epoch: int) -> AsyncIterator[Connection]:
    async with database.transaction() as connection:
        if await connection.fetchval("SELECT epoch FROM leadership FOR NO KEY UPDATE") != epoch:
            raise Deposed
        yield connection


async def store_presence(database: Database, name: str, pid: int, epoch: int | None) -> None:
    async with database.connection(timeout=5) as connection:
        await connection.execute(
            """INSERT INTO masters SELECT $1, $2, coalesce(epoch = $3, false), now() FROM leadership
               ON CONFLICT (name) DO UPDATE SET pid = excluded.pid, leader = excluded.leader, seen = excluded.seen""",
            name,
            pid,
            epoch,
        )


async def erase_presence(database: Database, name: str) -> None:
    async with database.connection(timeout=2) as connection:
        await connection.execute("DELETE FROM masters WHERE name = $1", name)


def worker_row(worker: Worker) -> tuple[object, ...]:
    hello, statistics = worker.hello, worker.statistics
    return (
        *(worker.session, worker.name, worker.pool.name, hello.role, worker.state, worker.node, hello.pid),
        *(json.dumps(dict(hello.labels), sort_keys=True), sorted(worker.protocols), worker.capacity, len(worker.holds)),
        *(statistics.updates_per_second, statistics.bytes_per_second, statistics.unstored_bytes),
    )


async def store_workers(connection: Connection, rows: Sequence[tuple[object, ...]], expected: Iterable[str]) -> None:
    """The rows of workers that are still expected stay, for the sake of the next leader."""
    await connection.execute("DELETE FROM workers WHERE session <> ALL($1::text[])", list(expected))
    await connection.executemany(
        """INSERT INTO workers VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
           ON CONFLICT DO NOTHING""",
        rows,
    )


async def store_summary(connection: Connection, channels: dict[str, int], problems: list[object]) -> None:
    await connection.execute(
        "UPDATE leadership SET channels = $1, problems = $2", json.dumps(channels), json.dumps(problems)
    )


async def store_subscriptions(
    connection: Connection, changed: Iterable[tuple[Subscription, Claim, SubscriptionStatus]]
) -> None:
    """An edit whose source is on probation may lengthen the retention, but not shorten it."""
    rows = []
    for subscription, claim, status in changed:
        document = asdict(status)
        for listed in ("waiting_channels", "conflicting_channels", "ambiguous_channels"):
            document[listed] = [entry._asdict() for entry in getattr(status, listed)]
        metadata, spec = subscription.metadata, subscription.spec
        retention = timedelta(seconds=spec.retention) if spec.retention else None
        working = claim.working.recipe_json if claim.working else ""
        failed = claim.asked.source if claim.probation and claim.probation.failure else ""
        described = metadata.name, json.dumps(metadata.labels), spec.source.protocol, retention, json.dumps(document)
        rows.append((*described, working, failed, claim.probation is not None))
    await connection.executemany(
        """INSERT INTO subscriptions AS s (name, labels, protocol, retention, status, working_recipe, failed_source)
           VALUES ($1, $2, $3, $4, $5, $6, $7)
           ON CONFLICT (name) DO UPDATE SET
               deleted = false, labels = $2, protocol = $3, status = $5, working_recipe = $6, failed_source = $7,
               retention = CASE WHEN $8 AND (s.retention IS NULL OR s.retention > $4) THEN s.retention ELSE $4 END""",
        rows,
    )


async def stored_edits(database: Database) -> dict[str, tuple[int, str]]:
    """Each Subscription's generation and trace ID, as the previous leader left them."""
    rows = await database.fetch(
        """SELECT name, (status -> 'generation')::bigint, coalesce(status ->> 'trace_id', '')
           FROM subscriptions WHERE NOT deleted"""
    )
    return {name: (generation, trace_id) for name, generation, trace_id in rows}


async def mark_deleted_subscriptions(connection: Connection, existing: Iterable[str]) -> None:
    await connection.execute(
        "UPDATE subscriptions SET deleted = true WHERE NOT deleted AND name NOT IN (SELECT unnest($1::text[]))",
        list(existing),
    )


async def placed_channels(connection: Connection) -> list[str]:
    return [row[0] for row in await connection.fetch("SELECT channel FROM placements WHERE state <> 'Removed'")]


async def store_placements(connection: Connection, placements: Sequence[Placement]) -> None:
    """An empty `subscription` leaves the stored one. Both halves of the statement see the table as it was."""
    columns = [list(column) for column in zip(*placements, strict=True)]
    # PostgreSQL cannot unnest a ragged array, and no worker's name has a line break.
    columns[4] = ["\n".join(holders) for holders in columns[4]]
    texts = {remarks: json.dumps([remark._asdict() for remark in remarks]) for remarks in set(columns[10])}
    columns[10] = [texts[remarks] for remarks in columns[10]]
    await connection.execute(
        """WITH given AS (
               SELECT channel COLLATE "C", subscription, state, reason, string_to_array(holders, E'\\n') AS holders,
                      quarantined, updates, bytes, origin, source, remarks
               FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bool[], $7::float8[],
                           $8::float8[], $9::text[], $10::text[], $11::jsonb[])
                   AS g (channel, subscription, state, reason, holders, quarantined, updates, bytes, origin, source,
                         remarks)
           ), history AS (
               INSERT INTO placement_history
               SELECT g.channel, now(), g.state, g.reason, g.holders FROM given g
               WHERE NOT EXISTS (SELECT FROM placements p WHERE p.channel = g.channel
                                 AND (p.state, p.reason, p.holders) = (g.state, g.reason, g.holders) OFFSET 0)
           )
           INSERT INTO placements AS p (channel, subscription, state, reason, holders, quarantined, updates_per_second,
                                        bytes_per_second, origin, source, remarks, added, since)
           SELECT *, now(), now() FROM given
           ON CONFLICT (channel) DO UPDATE SET
               subscription = coalesce(nullif(excluded.subscription, ''), p.subscription),
               state = excluded.state, reason = excluded.reason, holders = excluded.holders,
               quarantined = excluded.quarantined, updates_per_second = excluded.updates_per_second,
               bytes_per_second = excluded.bytes_per_second,
               origin = excluded.origin, source = excluded.source, remarks = excluded.remarks,
               former_origin = CASE WHEN p.origin IN ('', excluded.origin) THEN p.former_origin ELSE p.origin END,
               former_until = CASE WHEN p.origin IN ('', excluded.origin) THEN p.former_until ELSE now() END,
               since = CASE WHEN p.state = excluded.state THEN p.since ELSE now() END
           WHERE (p.subscription, p.state, p.reason, p.holders, p.quarantined, p.updates_per_second, p.bytes_per_second,
                  p.origin, p.source, p.remarks)
               <> (excluded.subscription, excluded.state, excluded.reason, excluded.holders, excluded.quarantined,
                   excluded.updates_per_second, excluded.bytes_per_second, excluded.origin, excluded.source,
                   excluded.remarks)""",
        *columns,
    )


async def prune_history(connection: Connection) -> None:
    await connection.execute("DELETE FROM placement_history WHERE time < now() - interval '30 days'")
