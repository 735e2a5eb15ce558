"""Which of a window's samples the files have already. No sample is ever in two files."""

import asyncio
from functools import partial

import numpy as np

from gapless_archive.channels.expiry import may_be_gone
from gapless_archive.dedup.ordering import repeats
from gapless_archive.model.columns import Column, Mask, any_between, positions_in
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST
from gapless_archive.model.rows import Selection, owners
from gapless_archive.parquet.file import File
from gapless_archive.parquet.last_values import LastValueIndex
from gapless_archive.parquet.parts import samples_between
from gapless_archive.parquet.sample_files import groups_with, read_group
from gapless_archive.query.tiers import Tiers
from gapless_common.samples import Flag, Samples


async def already_flushed(
    tiers: Tiers, selection: Selection, samples: Samples, index: LastValueIndex, *, retimed_too: bool
) -> tuple[Column, Column]:
    """The places of those that are in a file, and of those that may be in a damaged one.

    A re-timed sample is the same as no other, unless `retimed_too` says that these very writes may have been flushed.
    """
    flushed, older = await asyncio.to_thread(_by_index, selection, samples, index, retimed_too)
    if len(flushed):
        # A source may repeat a sample that has gone from the files, and its line in the index is no copy of it.
        channels, times = selection.ids[owners(samples.rows)[0][flushed]], samples.rows["time"][flushed]
        gone = await may_be_gone(tiers.database, channels, times)
        flushed, older = flushed[~gone], np.union1d(older, flushed[gone])
    older = older[np.argsort(samples.rows["time"][older], kind="stable")]
    unknown = [older[:0]]
    if not len(older):
        return flushed, unknown[0]
    times = samples.rows["time"][older]
    found = [flushed]
    for part in await samples_between(tiers.database, int(times[0]), int(times[-1])):
        start, stop = np.searchsorted(times, [part.extent.first_time, part.extent.last_time + 1])
        if len(places := older[start:stop]):
            involved = selection.only(np.flatnonzero(np.bincount(owners(samples.rows)[0][places])))
            if any_between(involved.sorted_names, part.extent.first_name, part.extent.last_name):
                try:
                    found.append(
                        await tiers.cache.read(part, partial(_in_file, involved, samples, places, retimed_too))
                    )
                except DamagedFile:
                    unknown.append(places)
    return np.concatenate(found), np.concatenate(unknown)


def _by_index(
    selection: Selection, samples: Samples, index: LastValueIndex, retimed_too: bool
) -> tuple[Column, Column]:
    """Those that are in the last-value index, as a first value often is, and the others that are not newer."""
    lines, positions = index.find(selection.keys), owners(samples.rows)[0]
    latest = np.append(index.newest.rows["time"], EARLIEST)[lines]
    older = np.flatnonzero(samples.rows["time"] <= latest.take(positions))
    if not retimed_too:
        older = older[samples.rows["flags"][older] & Flag.RETIMED == 0]
    level = older[samples.rows["time"][older] == latest[positions[older]]]
    level = level[~index.tallies["omitted"][lines[positions[level]]]]
    indexed = index.newest[lines[positions[level]]]
    indexed.rows["channel"] = positions[level]
    flushed = level[_repeated(indexed, samples, level, retimed_too)]
    return flushed, np.delete(older, np.searchsorted(older, flushed))


def _in_file(selection: Selection, samples: Samples, places: Column, retimed_too: bool, file: File) -> Column:
    times, positions, found = samples.rows["time"][places], owners(samples.rows)[0][places], [places[:0]]
    by_position = np.argsort(positions, kind="stable")
    ordered = positions[by_position]
    for number in groups_with(file.footer.groups, selection, int(times[0]), int(times[-1])):
        group = file.footer.groups[number]
        if not any_between(times, group.first_time, group.last_time):
            continue
        known = read_group(file, number, selection, int(times[0]), int(times[-1]))
        if len(known := known[positions_in(times, known.rows["time"]) >= 0]):
            start, stop = np.searchsorted(ordered, owners(known.rows)[0][[0, -1]] + np.array([0, 1], np.uint32))
            near = by_position[start:stop]
            near = places[near[(times[near] >= group.first_time) & (times[near] <= group.last_time)]]
            found.append(near[_repeated(known, samples, near, retimed_too)])
    return np.concatenate(found)


def _repeated(known: Samples, samples: Samples, places: Column, retimed_too: bool) -> Mask:
    both = [known.packed(), samples[places].packed()]
    if retimed_too:
        both = [Samples(each.rows.copy(), each.blobs) for each in both]
        for each in both:
            each.rows["flags"] = 0
    return repeats(*both)
