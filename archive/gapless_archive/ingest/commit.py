"""Storing some entries of one stream in one transaction.

Any number of replicas may try the same entries. Each works from the sessions' rows as it read them, and commits only
if they have not moved since, so nothing is stored twice.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gapless_archive.catalog.dead_letters import record_dead_letter
from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.marks import SpanChanges
from gapless_archive.channels.registry import Channels
from gapless_archive.ingest.contents import Contents, descriptions_in, with_owners
from gapless_archive.ingest.entries import Entry, Progress
from gapless_archive.ingest.matches import matches_in, store_matches
from gapless_archive.ingest.value_types import flag_type_changes, store_types
from gapless_archive.model.statements import USE_INDEXES, let_go_if_frozen
from gapless_archive.recent.deposits import Depositor
from gapless_archive.recent.writes import Write
from gapless_common.batch import Cause
from gapless_common.database import Connection, Database
from gapless_common.streams import Ack

# More rows than this are sorted in a thread, so that other streams need not wait for it.
_INLINE_BYTES = 4 << 20


class Outcome(NamedTuple):
    acks: dict[str, Ack]
    # The new dead letters.
    dead: list[Entry]
    stored: list[Contents]


class _Overtaken(Exception):
    """Another replica has moved a session on."""


async def commit_entries(
    database: Database, channels: Channels, depositor: Depositor | None, stream: str, entries: Sequence[Entry]
) -> Outcome:
    async with database.connection(timeout=60) as connection:
        while True:
            try:
                return await _attempt(connection, channels, depositor, stream, entries)
            except _Overtaken:
                continue


async def _attempt(
    connection: Connection, channels: Channels, depositor: Depositor | None, stream: str, entries: Sequence[Entry]
) -> Outcome:
    by_session = defaultdict(list)
    for entry in entries:
        by_session[entry.session].append(entry)
    dead = by_session.pop("", [])
    sessions = await _load_sessions(connection, sorted(by_session))
    moved = []
    for name, progress in sessions.items():
        before = progress.sequence
        progress.take(by_session[name])
        dead += progress.dead
        if progress.steps:
            moved.append((progress, before))

    taken = [(progress.id, step) for progress, _ in moved for step in progress.steps if isinstance(step, Contents)]
    samples = await with_owners(connection, channels, taken)
    changes = [await _span_changes(connection, channels, progress) for progress, _ in moved]
    described = list(descriptions_in((contents for _, contents in taken), channels.ids))
    matches = matches_in(contents.batch for _, contents in taken)
    types = await flag_type_changes(connection, samples)
    large = samples.rows.nbytes > _INLINE_BYTES
    prepared = await asyncio.to_thread(Write, samples, "worker") if large else Write(samples, "worker")

    async with prepared.transaction(connection, depositor):
        watermarks = {progress.id: progress.watermark for progress, _ in moved}
        write = await prepared.insert(connection, watermarks) if len(samples) or described or any(changes) else 0
        rows = sum(map(len, changes)) + len(types) + len(described) + len(matches)
        await connection.execute(f"{let_go_if_frozen(rows)}; {USE_INDEXES}")
        for progress, before in moved:
            await _advance(connection, progress, before)
        await store_matches(connection, matches)
        for change in changes:
            await change.store(connection, write)
        await store_types(connection, types)
        await store_descriptions(connection, write, described)
        new = [e for e in dead if await record_dead_letter(connection, stream, e.id, e.fields, e.error)]
    acks = {name: Ack(progress.sequence, progress.skipped) for name, progress in sessions.items()}
    return Outcome(acks, new, [contents for _, contents in taken])


async def _load_sessions(connection: Connection, names: list[str]) -> dict[str, Progress]:
    query = "SELECT name, id, sequence, skips, skipped, watermark FROM sessions WHERE name = ANY($1) ORDER BY id"
    if len(rows := await connection.fetch(query, names)) < len(names):
        await connection.execute("INSERT INTO sessions (name) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING", names)
        rows = await connection.fetch(query, names)
    return {name: Progress(*columns) for name, *columns in rows}


async def _advance(connection: Connection, progress: Progress, before: int) -> None:
    if not await connection.fetchval(
        """UPDATE sessions SET sequence = $3, skips = $4, skipped = $5, watermark = $6 WHERE id = $1 AND sequence = $2
           RETURNING true""",
        *(progress.id, before, progress.sequence, progress.skips, progress.skipped, progress.watermark),
    ):
        raise _Overtaken


async def _span_changes(connection: Connection, channels: Channels, progress: Progress) -> SpanChanges:
    changes = SpanChanges(progress.id)
    batches = [step for step in progress.steps if isinstance(step, Contents)]
    if len(batches) < len(progress.steps):
        await changes.load(connection, None)
    elif named := [channels.ids[name] for contents in batches for name in contents.names]:
        await changes.load(connection, named)
    for step in progress.steps:
        if isinstance(step, Contents):
            changes.apply(step.batch.marks, channels.ids)
        else:
            changes.close_all(step, Cause.BATCH_LOST)
    return changes
