"""Messages that reached Gapless twice, and were stamped anew on each arrival.

A broker repeats what a killed worker had stored but not acknowledged, sends a message once for each filter that
matches it, and repeats a retained message to each new holder. The receipt in `other_time` tells these apart.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.dedup.twins import TWIN_NS, Arrival, twins
from gapless_archive.model.columns import Mask
from gapless_archive.query.scan import Scan, scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import owners
from gapless_common import receipts
from gapless_common.samples import FIRST_BLOB_TYPE, Flag, Rows, Samples, new_rows

LOOK_BACK_NS = 60 * 10**9
# With any of these, `other_time` is a time.
_TIMED = int(Flag.INITIAL | Flag.RETIMED | Flag.HELD)


async def redelivered(tiers: Tiers, selection: Selection, samples: Samples) -> Mask:
    """Which samples repeat another. Any that is hidden has an equal one near it that is not."""
    hidden, rows = np.zeros(len(samples), bool), samples.rows
    marked = np.flatnonzero(rows["other_time"])
    rows = rows.take(marked)
    has_receipt = rows["flags"] & _TIMED == 0
    numbered = has_receipt & (rows["flags"] & Flag.REDELIVERED != 0) & (receipts.numbers(rows["other_time"]) != 0)
    for suspect, find in (
        (numbered, _unacknowledged),
        (has_receipt & receipts.from_new_holders(rows["other_time"]), _brought_by_another_filter),
        (is_retained(rows), _retained_again),
    ):
        if len(places := marked[suspect]):
            hidden[places] |= await find(tiers, selection.only(owners(samples.rows)[0][places]), samples[places])
    return hidden


def is_retained(rows: Rows) -> Mask:
    """A value repeated on connecting that has no time but its arrival."""
    found: Mask = (rows["flags"] & _TIMED == Flag.INITIAL) & (rows["time"] == rows["other_time"])
    return found


async def _unacknowledged(tiers: Tiers, involved: Selection, suspects: Samples) -> list[bool]:
    """The same number and value came in the minute before, and the broker has not numbered anew since."""
    times, wanted = suspects.rows["time"].tolist(), receipts.numbers(suspects.rows["other_time"])
    earlier: dict[tuple[object, ...], list[int]] = {message: [] for message in _messages(suspects)}
    all_rows = [new_rows(0)]
    async for chunk in scan(tiers, Scan(involved, min(times) - LOOK_BACK_NS, max(times))):
        all_rows.append(chunk.rows)
        alike = chunk[np.isin(receipts.numbers(chunk.rows["other_time"]), wanted)]
        for message, time in zip(_messages(alike), alike.rows["time"].tolist(), strict=True):
            earlier.get(message, []).append(time)
    restarts, found = _restarts(np.concatenate(all_rows)), []
    for message, stream, time in zip(_messages(suspects), _streams(suspects.rows).tolist(), times, strict=True):
        moments = restarts[message[0], stream] + restarts[message[0], 0] if stream else []
        since = max([time - LOOK_BACK_NS, *(moment for moment in moments if moment < time)])
        found.append(any(since <= before < time for before in earlier[message]))
    return found


def _restarts(rows: Rows) -> defaultdict[tuple[object, int], list[int]]:
    """By position and stream, when a new message shows that none before it is still to be sent again.

    That is one whose number does not follow the last, or a retained one, which has the stream 0. A broker repeats
    messages before it sends new ones, and in a new session it uses the old numbers again.
    """
    rows = rows[(_streams(rows) != 0) | is_retained(rows)]
    rows = rows[np.lexsort((rows["time"], _streams(rows), owners(rows)[0]))]
    numbers = np.where(is_retained(rows), 0, receipts.numbers(rows["other_time"]))
    follows = (numbers != 0) & (np.diff(numbers, prepend=0).astype(np.int16) > 0)
    rows = rows[~follows & (rows["flags"] & Flag.REDELIVERED == 0)]
    found = defaultdict(list)
    for position, stream, time in zip(
        *(c.tolist() for c in (owners(rows)[0], _streams(rows), rows["time"])), strict=True
    ):
        found[position, stream].append(time)
    return found


async def _retained_again(tiers: Tiers, involved: Selection, suspects: Samples) -> list[bool]:
    """The channel's previous sample, in the minute before, has the same value."""
    times = suspects.rows["time"]
    latest: dict[int, Arrival] = {}
    repeats = set()
    async for chunk in scan(tiers, Scan(involved, int(times.min()) - LOOK_BACK_NS, int(times.max()))):
        # Only a suspect and the sample before it matter, and the last sample may precede a suspect of the next chunk.
        chunk = chunk[np.argsort(owners(chunk.rows)[0], kind="stable")]
        retained, positions = is_retained(chunk.rows), owners(chunk.rows)[0]
        precedes = np.append(retained[1:] | (positions[1:] != positions[:-1]), True)[: len(chunk)]
        for position, arrival in _arrivals(chunk[retained | precedes]):
            before, latest[position] = latest.get(position), arrival
            if before and before.content == arrival.content and 0 < arrival.time - before.time <= LOOK_BACK_NS:
                repeats.add((position, arrival.time))
    return [(position, arrival.time) in repeats for position, arrival in _arrivals(suspects)]


async def _brought_by_another_filter(tiers: Tiers, involved: Selection, suspects: Samples) -> list[bool]:
    times = suspects.rows["time"]
    around = Scan(involved, int(times.min()) - 2 * TWIN_NS, int(times.max()) + 2 * TWIN_NS)
    seen: set[int] = set()
    async for chunk in scan(tiers, around):
        seen.update(np.unique(owners(chunk.rows)[0].astype(np.int64) << 32 | _streams(chunk.rows)).tolist())
    owned = sorted(key >> 32 for key in seen if key & 0xFFFFFFFF)
    if not (shared := [one for one, other in pairwise(owned) if one == other]):
        return [False] * len(suspects)
    by_channel: defaultdict[int, list[Arrival]] = defaultdict(list)
    async for chunk in scan(tiers, Scan(involved.only(np.array(shared)), around.first, around.last)):
        for position, arrival in _arrivals(chunk[_streams(chunk.rows) != 0]):
            by_channel[position].append(arrival)
    found = {position: twins(arrivals) for position, arrivals in by_channel.items()}
    return [arrival in found.get(position, ()) for position, arrival in _arrivals(suspects)]


def _streams(rows: Rows) -> receipts.Receipts:
    return np.where(rows["flags"] & _TIMED == 0, receipts.streams(rows["other_time"]), 0)


def _contents(samples: Samples) -> list[tuple[int, object]]:
    return [
        (type_, bytes(samples.blobs[value]) if type_ >= FIRST_BLOB_TYPE else value)
        for type_, value in samples.rows[["type", "value"]].tolist()
    ]


def _messages(samples: Samples) -> list[tuple[object, ...]]:
    positions, numbers = owners(samples.rows)[0].tolist(), receipts.numbers(samples.rows["other_time"]).tolist()
    return list(zip(positions, numbers, _contents(samples), strict=True))


def _arrivals(samples: Samples) -> Iterator[tuple[int, Arrival]]:
    rows = samples.rows
    news = receipts.from_new_holders(rows["other_time"]).tolist()
    arrivals = map(Arrival, rows["time"].tolist(), _contents(samples), _streams(rows).tolist(), news)
    return zip(owners(rows)[0].tolist(), arrivals, strict=True)
