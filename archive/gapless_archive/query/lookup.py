"""The last sample at or before a time, for many channels."""

import numpy as np

from gapless_archive.channels.losses import last_lost
from gapless_archive.dedup.ordering import by_channel, newest
from gapless_archive.model.results import EARLIEST
from gapless_archive.model.rows import Selection, owners
from gapless_archive.model.tier import Scan
from gapless_archive.query.chunks import gather
from gapless_archive.query.deduplication import Deduplicator
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers
from gapless_common.samples import Samples


async def last_samples(tiers: Tiers, selection: Selection, time: int) -> Samples:
    """In order of position, and without those that a lost sample may have replaced. Raises Moved.

    PostgreSQL is read first: samples only ever move from there to the files, so none can slip between the two.
    """
    find_duplicates, floors = Deduplicator(tiers).duplicates, await last_lost(tiers.database, selection, time)
    found, best, doubtful = list[Samples](), np.full(len(selection), EARLIEST), np.zeros(len(selection), bool)
    for tier in reversed(tiers.oldest_first):
        samples, doubted = await tier.last(Scan(selection, EARLIEST, time, find_duplicates=find_duplicates), best)
        np.maximum.at(best, owners(samples.rows)[0], samples.rows["time"])
        found, doubtful = [samples, *found], doubtful | doubted
    answers = by_channel(newest(Samples.join(found)))
    if (replaced := answers.rows["time"] < floors[answers.rows["channel"]]).any():
        answers = answers[~replaced]

    # Where different samples share the last time, only a scan knows their order.
    counts = np.bincount(owners(answers.rows)[0], minlength=len(selection))
    unsure = (counts > 1) | doubtful
    if not unsure.any():
        return answers.packed()
    pieces = [answers[~unsure[answers.rows["channel"]]]]
    for position, last in dict(answers.rows[["channel", "time"]][unsure[answers.rows["channel"]]].tolist()).items():
        pieces.append(
            (
                await gather(
                    scan(tiers, Scan(selection.only(np.array([position])), last, last, find_duplicates=find_duplicates))
                )
            )[-1:]
        )
    return by_channel(Samples.join(pieces)).packed()
