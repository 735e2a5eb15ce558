"""Removing samples that are older than their channel's retention, by writing their file again without them.

A channel keeps the sample that is in force at its horizon. So all that happened from that sample on is still known, and
the time before it, `channels.expired_before`, is what reads as expired.
"""

from functools import partial
from typing import IO, NamedTuple

import numpy as np

from gapless_archive.channels.expiry import keep_in_force
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.policy import IN_FORCE
from gapless_archive.model.columns import Column
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.cache import open_part
from gapless_archive.parquet.file import File
from gapless_archive.parquet.parts import Extent, Identity, Part, next_to_expire, record_examined
from gapless_archive.parquet.sample_files import groups_with, read_all, read_group, write_samples
from gapless_archive.query.tiers import Tiers
from gapless_common.database import Database, Executor


class Policy(NamedTuple):
    digest: str
    shortest: int


class _Finding(NamedTuple):
    # By position, the time of the first sample, if that has passed the horizon, or else LATEST.
    oldest: Column
    # When the next sample passes it.
    next_expiry: int | None


async def current_policy(connection: Executor) -> Policy | None:
    """A new digest has every old file examined again, which a topic that is new must not cause."""
    [(digest, shortest)] = await connection.fetch(
        f"""SELECT sum(hashtextextended(channel, retention))::text, min(retention)
            FROM ({IN_FORCE}) retained WHERE channel = decided_by"""
    )
    return Policy(digest, shortest) if shortest else None


async def next_to_examine(database: Database, policy: Policy, now: int, *, eager: bool) -> Part | None:
    """Unless eager, a file waits until a tenth of the shortest retention has gathered in it."""
    due = now if eager else now - policy.shortest // 10
    return next(iter(await next_to_expire(database, policy.digest, due - policy.shortest, due)), None)


async def expire(lease: Lease, part: Part, policy: Policy, now: int) -> None:
    """`now` is the steady clock's."""
    tiers = lease.tiers
    selection, retained = (await tiers.refresh()).everything(), await tiers.database.fetch(IN_FORCE)
    horizons = np.full(len(selection), EARLIEST)
    for name, retention, _ in retained:
        if (position := selection.position_by_name.get(name)) is not None:
            horizons[position] = now - retention
    limited = selection.only(np.flatnonzero(horizons > EARLIEST))
    oldest, next_expiry = await tiers.cache.read(part, partial(_examine, limited, horizons, now))
    old = np.flatnonzero(oldest < LATEST)
    cuts = await _in_force_at(tiers, selection.only(old), horizons)
    expired = oldest < cuts

    result = part
    # An emptied file stays until it is merged. It tells a restored database that the old one went on purpose.
    if expired.any():
        identity = part.identity._replace(revision=part.identity.revision + 1)
        result = await lease.write(identity, partial(_rewrite, part, identity, selection, cuts))
    async with lease.commit([part] if expired.any() else []) as connection:
        kept_before = await keep_in_force(connection, selection.ids[old], cuts[old], expired[old])
        await record_examined(connection, result.file, policy.digest, next_expiry, again=kept_before)


def _examine(selection: Selection, horizons: Column, now: int, file: File) -> _Finding:
    oldest, soonest = np.full(len(selection), LATEST), LATEST
    for number in groups_with(file.footer.groups, selection, EARLIEST, LATEST):
        rows = read_group(file, number, selection).rows
        positions = rows["channel"].astype(np.int64)
        old = rows["time"] <= horizons[positions]
        np.minimum.at(oldest, positions[old], rows["time"][old])
        if not old.all():
            soonest = min(soonest, now + int((rows["time"] - horizons[positions])[~old].view(np.uint64).min()))
    return _Finding(oldest, soonest if soonest < LATEST else None)


async def _in_force_at(tiers: Tiers, selection: Selection, horizons: Column) -> Column:
    """By position, the time of the last sample up to the horizon. Only one in a file counts: the others may yet go."""
    times, positions = np.full(len(selection), EARLIEST), selection.positions
    for horizon in np.unique(horizons[positions]).tolist():
        rows = (await tiers.last_flushed(selection.only(positions[horizons[positions] == horizon]), horizon)).rows
        np.maximum.at(times, rows["channel"], rows["time"])
    return times


def _rewrite(
    part: Part, identity: Identity, selection: Selection, cuts: Column, storage: Storage, output: IO[bytes]
) -> Extent:
    with open_part(storage, part) as file:
        kept = [each[each.rows["time"] >= cuts[each.rows["channel"]]].packed() for each in read_all(file, selection)]
    return write_samples(output, identity, selection.names, kept)
