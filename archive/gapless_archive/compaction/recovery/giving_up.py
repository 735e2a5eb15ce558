"""Giving up files that are gone, and declaring what they held as lost."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from gapless_archive.channels.losses import Loss, store_losses
from gapless_archive.compaction.gap_ends import select_ids
from gapless_archive.compaction.lease import Turn
from gapless_archive.compaction.recovery.shortfall import shortfalls
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST
from gapless_archive.parquet.parts import IS_SAMPLES, SAMPLE_KINDS, Kind, Part, find_parts
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.scan import Scan, scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import ENTRY, members
from gapless_archive.recent.deposits import missing_deposits, path_of
from gapless_common.times import FIRST_DATE_NS, LAST_DATE_NS

log = logging.getLogger(__name__)


async def give_up_deposits(tiers: Tiers) -> None:
    """Those that are missing. In a turn at the job `window`."""
    if not (missing := list(await missing_deposits(tiers.database, await tiers.storages.archive()))):
        return
    counts: dict[Loss, int] = {}
    async with tiers.database.transaction(timeout=600) as connection:
        for deposit, directory in await connection.fetch(
            "SELECT deposit, directory FROM writes WHERE deposit = ANY($1) AND state = 'recent'", missing
        ):
            log.warning("the archive's file %s is missing, and is given up", path_of(deposit))
            entries = np.frombuffer(directory, ENTRY)
            for entry in entries[entries["deposit"] == deposit]:
                for channel in members(entry):
                    counts[Loss(channel, int(entry["first_time"]), int(entry["last_time"]))] = int(entry["rows"])
        await store_losses(connection, list(counts))
        await connection.execute("UPDATE writes SET deposit = 0 WHERE deposit = ANY($1)", missing)
    # A second holder may have stored the same samples, and after a restore they may be in Parquet already.
    for loss, count in counts.items():
        if await _count(tiers, loss) >= count:
            async with tiers.database.connection() as connection:
                await connection.execute(
                    "DELETE FROM losses WHERE (channel, first_time, last_time) = ($1, $2, $3)", *loss
                )


async def _count(tiers: Tiers, loss: Loss) -> int:
    selection = await select_ids(tiers, [loss.channel])
    with suppress(DamagedFile):
        wanted = Scan(selection, loss.first_time, loss.last_time, hider=Hiding(tiers).hidden)
        return sum([len(chunk) async for chunk in scan(tiers, wanted)])
    return 0


async def give_up_files(turn: Turn, paths: Collection[str]) -> None:
    """The files of samples that are listed, and not among the paths. In a turn at the job `tidy`."""
    present, missing = await _listed(turn.tiers, paths)
    for part in missing:
        if part.identity.kind in SAMPLE_KINDS:
            losses = await _held_by(turn.tiers, part, present) if part.extent.rows else []
            async with turn.commit([part]) as connection:
                await store_losses(connection, losses)
            channels = len({loss.channel for loss in losses})
            log.warning(
                "the archive's file %s is missing, and is given up; channels with a gap: %d", part.path, channels
            )


async def _held_by(tiers: Tiers, part: Part, present: Sequence[Part]) -> list[Loss]:
    first, last, names = part.extent.first_time, part.extent.last_time, (await tiers.refresh()).names
    summarised = {window for other in present if other.identity.kind == Kind.SUMMARIES for window in _windows(other)}
    if summarised.issuperset(_windows(part)):
        # The interval in which a channel's history begins lacks what has expired. Here it has to count as lost.
        losses = await _lacking(tiers, present, first, last, SUMMARY_NS - 1)
    else:
        losses = [Loss(channel, first, last) for channel in range(len(names))]
    return [
        Loss(channel, max(since, first), min(until, last))
        for channel, since, until in losses
        if until >= first and part.extent.first_name <= names[channel] <= part.extent.last_name
    ]


def _windows(part: Part) -> range:
    return range(part.identity.first_window, part.identity.last_window + 1)


async def declare_unlisted_losses(tiers: Tiers, paths: Collection[str]) -> None:
    """A new database never knew a file that had gone before it was made. In a turn at the job `tidy`."""
    present, missing = await _listed(tiers, paths)
    explained = defaultdict(list)
    async with tiers.database.connection() as connection:
        for channel, first, last in await connection.fetch("SELECT channel, first_time, last_time FROM losses"):
            explained[channel].append((first, last))
    # One that is still listed may yet be put back.
    awaited = [
        (part.extent.first_time, part.extent.last_time) for part in missing if part.identity.kind in SAMPLE_KINDS
    ]
    losses = [
        loss
        for loss in await _lacking(tiers, present, FIRST_DATE_NS, LAST_DATE_NS, 0)
        if not _within(loss, explained[loss.channel] + awaited)
    ]
    async with tiers.database.transaction(timeout=600) as connection:
        await store_losses(connection, losses)
    if losses:
        log.warning("files are missing; channels with a gap: %d", len({loss.channel for loss in losses}))


def _within(loss: Loss, stretches: Sequence[tuple[int, int]]) -> bool:
    """Whether each of its summaries' intervals touches one of them."""
    interval = loss.first_time // SUMMARY_NS
    for first, last in sorted(stretches):
        if first // SUMMARY_NS <= interval:
            interval = max(interval, last // SUMMARY_NS + 1)
    return interval > loss.last_time // SUMMARY_NS


async def _listed(tiers: Tiers, paths: Collection[str]) -> tuple[list[Part], list[Part]]:
    """The files of samples and summaries that are among the paths, and those that are not."""
    async with tiers.database.connection(timeout=600) as connection:
        parts = await find_parts(connection, f"{IS_SAMPLES} OR kind = 'summaries'")
    return [part for part in parts if part.path in paths], [part for part in parts if part.path not in paths]


async def _lacking(tiers: Tiers, parts: Sequence[Part], first: int, last: int, margin: int) -> list[Loss]:
    """Leaves out the intervals that begin more than the margin before the end of a channel's expired time."""
    async with tiers.database.connection() as connection:
        query = "SELECT key, expired_before FROM channels WHERE expired_before IS NOT NULL ORDER BY key"
        expired = {row[0]: row[1] for row in await connection.fetch(query)}
    floors = np.array([(key, time - margin) for key, time in expired.items()], np.int64).reshape(-1, 2)
    found = await tiers.shelf.use(lambda storage: shortfalls(storage, parts, floors, first, last))
    ids = (await tiers.refresh()).find(np.array([key for key, _, _ in found], np.int64).view(np.uint64)).tolist()
    losses = (
        Loss(id_, max(since, expired.get(key, EARLIEST)), until)
        for id_, (key, since, until) in zip(ids, found, strict=True)
    )
    return [loss for loss in losses if loss.channel >= 0 and loss.first_time <= loss.last_time]
