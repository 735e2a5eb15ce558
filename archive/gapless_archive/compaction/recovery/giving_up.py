"""Giving up files that are gone, and declaring what they held as lost."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from gapless_archive.channels.expiry import expiries_by_key
from gapless_archive.channels.losses import Loss, load_losses, withdraw_loss
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.recovery.shortfall import shortfalls
from gapless_archive.model.columns import pairs
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST
from gapless_archive.model.tier import Scan
from gapless_archive.parquet.parts import SAMPLE_KINDS, Kind, Part, all_parts
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import forget_deposits, missing_deposits
from gapless_archive.recent.blocks import ENTRY, members
from gapless_archive.recent.deposits import path_of
from gapless_archive.recent.writes import declare_losses
from gapless_common.times import FIRST_DATE_NS, LAST_DATE_NS

log = logging.getLogger(__name__)


async def give_up_deposits(tiers: Tiers) -> None:
    """Those that are missing. Under the lease `window`."""
    if not (missing := list(await missing_deposits(tiers.database, await tiers.storages.archive()))):
        return
    counts: dict[Loss, int] = {}
    async with tiers.database.transaction(timeout=600) as connection:
        for deposit, directory in await forget_deposits(connection, missing):
            log.warning("the archive's file %s is missing, and is given up", path_of(deposit))
            entries = np.frombuffer(directory, ENTRY)
            for entry in entries[entries["deposit"] == deposit]:
                for channel in members(entry):
                    counts[Loss(channel, int(entry["first_time"]), int(entry["last_time"]))] = int(entry["rows"])
        await declare_losses(connection, list(counts))
    # A second holder may have stored the same samples, and after a restore they may be in Parquet already.
    for loss, count in counts.items():
        if await _count(tiers, loss) >= count:
            await withdraw_loss(tiers.database, loss)


async def _count(tiers: Tiers, loss: Loss) -> int:
    selection = await tiers.select_ids([loss.channel])
    with suppress(DamagedFile):
        wanted = Scan(selection, loss.first_time, loss.last_time, find_duplicates=Deduplicator(tiers).duplicates)
        return sum([len(chunk) async for chunk in scan(tiers, wanted)])
    return 0


async def give_up_files(lease: Lease, paths: Collection[str]) -> None:
    """The files of samples that are listed, and not among the paths. Under the lease `tidy`."""
    present, missing = await _listed(lease.tiers, paths)
    for part in missing:
        if part.identity.kind in SAMPLE_KINDS:
            losses = await _held_by(lease.tiers, part, present) if part.extent.rows else []
            async with lease.commit([part]) as connection:
                await declare_losses(connection, losses)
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
    """A new database never knew a file that had gone before it was made. Under the lease `tidy`."""
    present, missing = await _listed(tiers, paths)
    explained = defaultdict(list)
    for channel, first, last in await load_losses(tiers.database):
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
        await declare_losses(connection, losses)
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
        parts = [part for part in await all_parts(connection) if part.identity.kind in (*SAMPLE_KINDS, Kind.SUMMARIES)]
    return [part for part in parts if part.path in paths], [part for part in parts if part.path not in paths]


async def _lacking(tiers: Tiers, parts: Sequence[Part], first: int, last: int, margin: int) -> list[Loss]:
    """Leaves out the intervals that begin more than the margin before the end of a channel's expired time."""
    expired = dict((await expiries_by_key(tiers.database)).tolist())
    floors = pairs((key, time - margin) for key, time in expired.items())
    found = await tiers.cache.use(lambda storage: shortfalls(storage, parts, floors, first, last))
    ids = (await tiers.refresh()).find(np.array([key for key, _, _ in found], np.int64).view(np.uint64)).tolist()
    losses = (
        Loss(id_, max(since, expired.get(key, EARLIEST)), until)
        for id_, (key, since, until) in zip(ids, found, strict=True)
    )
    return [loss for loss in losses if loss.channel >= 0 and loss.first_time <= loss.last_time]
