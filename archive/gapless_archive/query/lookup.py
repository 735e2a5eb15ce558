"""The last sample at or before a time, for many channels."""

import asyncio

import numpy as np

from gapless_archive.channels.losses import last_lost
from gapless_archive.channels.registry import Selection
from gapless_archive.dedup.ordering import by_channel, newest
from gapless_archive.model.columns import Column
from gapless_archive.model.results import EARLIEST
from gapless_archive.parquet.lookup import FiledLookup
from gapless_archive.query.deduplication import Hiding
from gapless_archive.query.scan import Scan, gather
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import SHARD_BITS, owners
from gapless_archive.recent.tier import FETCH_BYTES, blocks_with
from gapless_common.samples import Samples

# Enough for the first round to settle channels of 1 Hz.
_FIRST_DEPTH_NS = 1_050_000_000
_MAX_DEPTH_NS = 10**17


async def last_samples(tiers: Tiers, selection: Selection, time: int) -> Samples:
    """In order of position, and without those that a lost sample may have replaced. Raises Moved.

    PostgreSQL is read first: samples only ever move from there to the files, so none can slip between the two.
    """
    hider, best = Hiding(tiers).hidden, np.full(len(selection), EARLIEST)
    found = []
    async with tiers.snapshot() as (connection, directory):
        floors = await last_lost(connection, selection, time)
    search = _BlockSearch(directory, selection, time)
    while len(entries := await asyncio.to_thread(search.next_round, best)):
        async for samples in tiers.recent.chunks(entries, search.waiting):
            samples = samples[samples.rows["time"] <= time]
            samples = newest(samples[~await hider(selection, samples)]).packed()
            np.maximum.at(best, owners(samples.rows)[0], samples.rows["time"])
            found.append(samples)
    filed = FiledLookup(tiers, selection, time, best)
    answers = by_channel(newest(Samples.join([await filed.candidates(), *found])))
    if (replaced := answers.rows["time"] < floors[answers.rows["channel"]]).any():
        answers = answers[~replaced]

    # Where different samples share the last time, only a scan knows their order.
    counts = np.bincount(owners(answers.rows)[0], minlength=len(selection))
    unsure = (counts > 1) | filed.doubtful
    if not unsure.any():
        return answers.packed()
    pieces = [answers[~unsure[answers.rows["channel"]]]]
    for position, last in dict(answers.rows[["channel", "time"]][unsure[answers.rows["channel"]]].tolist()).items():
        pieces.append((await gather(tiers, Scan(selection.only(np.array([position])), last, last, hider=hider)))[-1:])
    return by_channel(Samples.join(pieces)).packed()


class _BlockSearch:
    """Each round takes the latest blocks of each shard, going deeper, until none is left that could hold better."""

    def __init__(self, directory: Column, selection: Selection, time: int) -> None:
        self._entries, self._time = directory, time
        self._depth = _FIRST_DEPTH_NS
        self.waiting = selection
        # By shard, the latest time that its unread blocks can offer.
        self._bounds: Column | None = None

    def next_round(self, best: Column) -> Column:
        positions = self.waiting.positions
        shards = self.waiting.ids[positions] >> SHARD_BITS
        if self._bounds is not None:
            bounds = self._bounds[shards]
            self.waiting = self.waiting.only(positions[(best[positions] <= bounds) & (bounds > EARLIEST)])
        if not len(self.waiting.positions):
            return self._entries[:0]
        entries = blocks_with(self._entries, self.waiting, last=self._time)
        reach, homes = np.minimum(entries["last_time"], self._time), np.ascontiguousarray(entries["shard"])
        tops = np.full(shards.max() + 1, EARLIEST)
        np.maximum.at(tops, homes, reach)
        behind = (tops[homes] - reach).view(np.uint64)
        while entries["bytes"][taken := behind <= self._depth].sum() > 2 * FETCH_BYTES and self._depth:
            self._depth //= 4
        self._depth = min(max(4 * self._depth, 10**6), _MAX_DEPTH_NS)
        self._bounds = np.full(len(tops), EARLIEST)
        np.maximum.at(self._bounds, homes, np.where(taken, EARLIEST, reach))
        self._entries = entries.compress(~taken)
        return entries.compress(taken)
