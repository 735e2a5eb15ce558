"""Making the database's knowledge of the files again, from the files alone."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gapless_archive.catalog.files import unknown_among
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.channels.descriptions import store_descriptions
from gapless_archive.channels.expiry import restore_expiries
from gapless_archive.channels.losses import Loss
from gapless_archive.channels.spans import restore_spans
from gapless_archive.compaction.divergence import our_files
from gapless_archive.compaction.gap_ends import close_gaps
from gapless_archive.compaction.lease import Lease, Written, register_parts
from gapless_archive.compaction.recovery import giving_up
from gapless_archive.model.errors import Conflict, DamagedFile
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.cache import BadPart, open_part
from gapless_archive.parquet.file import DAMAGE, File
from gapless_archive.parquet.last_values import LastValueIndex, read_index
from gapless_archive.parquet.leases import Busy
from gapless_archive.parquet.ledger import History
from gapless_archive.parquet.parts import SAMPLE_KINDS, Kind, Part, all_parts
from gapless_archive.parquet.sample_files import first_times
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import mark_overtaken
from gapless_archive.recent.writes import declare_losses
from gapless_common.database import Database

log = logging.getLogger(__name__)


class _Contents(NamedTuple):
    written: list[Written]
    first_times: dict[str, int]
    history: History
    last_values: LastValueIndex


async def rebuild(database: Database, storages: Storages) -> int:
    """Take in the archive's files that the database does not know, and return their number. Give up the missing.

    For a database that is new or restored, and after the loss of a file. Raises Conflict if a file is damaged.
    """
    tiers = Tiers(database, storages)
    while True:
        with suppress(Busy):
            async with Lease.take(tiers, "window") as lease:
                return await take_in(lease, give_up=True)
        await asyncio.sleep(0.2)


async def take_in(lease: Lease, *, give_up: bool = False) -> int:
    """Under the lease `window`. `give_up`: files of samples that are missing are not waited for any longer."""
    tiers = lease.tiers
    async with Lease.take(tiers, "tidy") as tidying:
        storage = await tiers.storages.archive()
        paths = await asyncio.to_thread(our_files, storage)
        # A volume that was unmounted meanwhile must not pass for one whose files are gone.
        await asyncio.to_thread(storage.check)
        count = await _take_in_files(tidying, storage, paths)
        await giving_up.give_up_deposits(tiers)
        try:
            if give_up:
                await giving_up.give_up_files(tidying, paths)
            await giving_up.declare_unlisted_losses(tiers, paths)
        except DamagedFile as error:
            raise Conflict(f"{error}: restore it or move it away, and try again") from error
        finally:
            await close_gaps(tiers)
    return count


async def _take_in_files(lease: Lease, storage: Storage, paths: set[str]) -> int:
    tiers = lease.tiers
    async with tiers.database.connection(timeout=600) as connection:
        listed = await all_parts(connection)
    unknown = await unknown_among(tiers.database, ARCHIVE, paths)
    found = await asyncio.to_thread(_identify, storage, unknown)
    # Of two that are equal in all else, one that is listed wins, and then the newer.
    chosen = _choose([*(part for part in listed if part.path in paths), *found])
    if not (new := {part.path for part in chosen} & set(unknown)):
        return 0
    windows = max(part.identity.last_window for part in chosen)
    contents = await asyncio.to_thread(_read, storage, chosen, new)
    spans = list(contents.history.spans())
    names = {
        *contents.first_times,
        *(span[0] for span in spans),
        *(name for name, _ in contents.history.descriptions),
        *(name for name, _, _ in contents.history.losses),
    }
    async with tiers.database.connection(timeout=600) as connection:
        await tiers.channels.register(connection, names)
    ids, expired = tiers.channels.ids, _expired(tiers, contents)
    # A listed file that has gone is no loss if another has taken its place.
    replaced = [part for part in listed if any(_overlap(part, other) for other in chosen if other.path in new)]
    # Merges delete the last-value indexes within them, and later ones serve in their place.
    index = [part for part in listed if part.identity.kind == Kind.LAST_VALUES and part.identity.last_window < windows]
    async with lease.commit(list({*replaced, *(n for n in index if n.path not in paths)})) as connection:
        await mark_overtaken(connection)
        await register_parts(connection, contents.written, found=True)
        await restore_spans(connection, [(ids[name], *span) for name, *span in spans])
        described = ((ids[name], time, text) for (name, time), text in contents.history.descriptions.items())
        await store_descriptions(connection, 0, described)
        await declare_losses(connection, [Loss(ids[name], *times) for name, *times in contents.history.losses])
        await restore_expiries(connection, expired)
    log.info("took in %d files that the database did not know", len(new))
    return len(new)


def _identify(storage: Storage, paths: Iterable[str]) -> list[Part]:
    """The newest first."""
    found = []
    for path in paths:
        try:
            with storage.open(path) as source:
                footer = File(source, None).footer
        except DAMAGE as error:
            raise Conflict(f"{path} is damaged ({error}): restore it or move it away, and try again") from error
        found.append((footer.created_ns, Part(0, path, footer.identity, footer.extent())))
    return [part for _, part in sorted(found, reverse=True)]


def _overlap(one: Part, other: Part) -> bool:
    a, b = one.identity, other.identity
    return a.kind == b.kind and a.first_window <= b.last_window and b.first_window <= a.last_window


def _choose(parts: list[Part]) -> list[Part]:
    """A crash can leave a window without its index, or a merged or rewritten file beside those that it replaces."""
    whole = max((part.identity.last_window for part in parts if part.identity.kind == Kind.LAST_VALUES), default=0)
    chosen: list[Part] = []
    for part in sorted(parts, key=lambda p: (*p.identity[:2], -p.identity.last_window, -p.identity.revision)):
        if part.identity.last_window <= whole and not (chosen and _overlap(chosen[-1], part)):
            chosen.append(part)
    return chosen


def _read(storage: Storage, chosen: list[Part], new: set[str]) -> _Contents:
    firsts, history, index = dict[str, int](), History(), LastValueIndex()
    head = [part for part in chosen if part.identity.kind == Kind.LAST_VALUES][-1]
    for part in chosen:
        try:
            with open_part(storage, part) as file:
                if part.identity.kind in SAMPLE_KINDS:
                    firsts |= {name: min(time, firsts.get(name, time)) for name, time in first_times(file).items()}
                elif part.identity.kind == Kind.LEDGER:
                    history.add(file)
                elif part is head:
                    index = read_index(file)
        except BadPart as error:
            raise Conflict(f"{error}: restore it or move it away, and try again") from error
    written = [Written(part, storage.fingerprint(part.path)) for part in chosen if part.path in new]
    return _Contents(written, firsts, history, index)


def _expired(tiers: Tiers, contents: _Contents) -> list[tuple[int, int]]:
    """The index tells of samples that retention has since removed. For each such channel, up to when."""
    rows, expired = contents.last_values.newest.rows, []
    ids = tiers.channels.find(np.ascontiguousarray(rows["channel"])).tolist()
    for id_, first, last in zip(
        ids, contents.last_values.tallies["first_time"].tolist(), rows["time"].tolist(), strict=True
    ):
        if id_ >= 0 and (kept := contents.first_times.get(tiers.channels.names[id_], last + 1)) > first:
            expired.append((id_, kept))
    return expired
