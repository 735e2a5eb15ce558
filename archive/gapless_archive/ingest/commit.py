"""Storing some entries of one stream in one transaction.

Any number of replicas may try the same entries. Each works from the sessions' rows as it read them, and commits only
if they have not moved since, so nothing is stored twice.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from gapless_archive.catalog.dead_letters import record_dead_letter
from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.marks import SpanChanges
from gapless_archive.channels.registry import Channels, store_matches, store_types
from gapless_archive.channels.sessions import advance_session, load_sessions
from gapless_archive.ingest.contents import Contents, descriptions_in, flag_type_changes, matches_in, with_owners
from gapless_archive.ingest.entries import Entry, Progress
from gapless_archive.recent.deposits import Depositor
from gapless_archive.recent.writes import Write
from gapless_common.batch import Cause
from gapless_common.database import USE_INDEXES, Connection, Database, let_go_if_frozen
from gapless_common.streams import Ack

# More rows than this are sorted in a thread, so that other streams need not wait for it.
_INLINE_BYTES = 4 << 20


class Outcome(NamedTuple):
    acks: dict[str, Ack]
    # The new dead letters.
    dead: list[Entry]
    stored: list[Contents]


class _Choice(NamedTuple):
    acks: dict[str, Ack]
    # The sessions that move on, each with its sequence number before.
    moved: list[tuple[Progress, int]]
    dead: list[Entry]


class _Changes(NamedTuple):
    batches: list[Contents]
    write: Write
    spans: list[SpanChanges]
    descriptions: list[tuple[int, int, str]]
    types: dict[int, int]


class _Overtaken(Exception):
    """Another replica has moved a session on."""


async def commit_entries(
    database: Database, channels: Channels, depositor: Depositor | None, stream: str, entries: Sequence[Entry]
) -> Outcome:
    async with database.connection(timeout=60) as connection:
        while True:
            with suppress(_Overtaken):
                choice = await _choose_batches(connection, entries)
                changes = await _prepare(connection, channels, choice)
                dead = await _commit(connection, depositor, stream, choice, changes)
                return Outcome(choice.acks, dead, changes.batches)


async def _choose_batches(connection: Connection, entries: Sequence[Entry]) -> _Choice:
    by_session = defaultdict(list)
    for entry in entries:
        by_session[entry.session].append(entry)
    choice = _Choice({}, [], by_session.pop("", []))
    for name, *columns in await load_sessions(connection, sorted(by_session)):
        progress = Progress(*columns)
        before = progress.sequence
        progress.take(by_session[name])
        choice.acks[name] = Ack(progress.sequence, progress.skipped)
        choice.dead.extend(progress.dead)
        if progress.steps:
            choice.moved.append((progress, before))
    return choice


async def _prepare(connection: Connection, channels: Channels, choice: _Choice) -> _Changes:
    """All the slow work, before any lock is taken."""
    taken = [(p.id, step) for p, _ in choice.moved for step in p.steps if isinstance(step, Contents)]
    samples, batches = await with_owners(connection, channels, taken), [contents for _, contents in taken]
    spans = [await _span_changes(connection, channels, progress) for progress, _ in choice.moved]
    types = await flag_type_changes(connection, samples)
    large = samples.rows.nbytes > _INLINE_BYTES
    write = await asyncio.to_thread(Write, samples, "worker") if large else Write(samples, "worker")
    return _Changes(batches, write, spans, list(descriptions_in(batches, channels.ids)), types)


async def _commit(
    connection: Connection, depositor: Depositor | None, stream: str, choice: _Choice, changes: _Changes
) -> list[Entry]:
    """Returns the new dead letters."""
    batches, prepared, spans, described, types = changes
    matches = matches_in(contents.batch for contents in batches)
    async with prepared.transaction(connection, depositor):
        needed = any(len(contents.samples) for contents in batches) or described or any(spans)
        write = await prepared.insert(connection, {p.id: p.watermark for p, _ in choice.moved}) if needed else 0
        rows = sum(map(len, spans)) + len(types) + len(described) + len(matches)
        await connection.execute(f"{let_go_if_frozen(rows)}; {USE_INDEXES}")
        for p, before in choice.moved:
            if not await advance_session(connection, p.id, before, p.sequence, p.skips, p.skipped, p.watermark):
                raise _Overtaken
        await store_matches(connection, matches)
        for change in spans:
            await change.store(connection, write)
        await store_types(connection, types)
        await store_descriptions(connection, write, described)
        return [e for e in choice.dead if await record_dead_letter(connection, stream, e.id, e.fields, e.error)]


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
