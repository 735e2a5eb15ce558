"""Messages that reached Gapless twice, and were stamped anew on each arrival.

A broker repeats what a killed worker had stored but not acknowledged, sends a message once for each filter that
matches it, and repeats a retained message to each new holder. The receipt in `other_time` tells these apart. Each
function takes the digests of some suspects, and those of their channels' samples around them in order of time.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gapless_archive.dedup.twins import Arrival, twins
from gapless_archive.model.columns import Column, Mask, stable_order
from gapless_archive.model.rows import TIMED, is_retained
from gapless_common import receipts
from gapless_common.samples import Flag

LOOK_BACK_NS = 60 * 10**9


def receipts_of(rows: Column) -> Column:
    """0 where `other_time` is a time."""
    return np.where(rows["flags"] & TIMED == 0, rows["other_time"], 0)


def is_numbered_repeat(rows: Column) -> Mask:
    found: Mask = (rows["flags"] & Flag.REDELIVERED != 0) & (receipts.numbers(receipts_of(rows)) != 0)
    return found


def unacknowledged(suspects: Column, around: Column) -> Mask:
    """A broker repeats messages in their order, so whoever stored one of a run has stored those before it too.

    If they stayed without it, an old value would be the newest.
    """
    around, key = around[stable_order(around["position"])], ["position", "time"]
    again, known = is_numbered_repeat(around), np.zeros(len(around), bool)
    known[again] = _came_before(around[again], around)
    rising = np.diff(receipts.numbers(around["other_time"])).astype(np.int16) > 0
    in_run = again[:-1] & again[1:] & rising & (np.diff(around["position"]) == 0) & (np.diff(_streams(around)) == 0)
    for place in reversed(np.flatnonzero(in_run).tolist()):
        known[place] |= known[place + 1]
    return np.isin(suspects[key], around[known][key])


def _came_before(suspects: Column, around: Column) -> list[bool]:
    """The same number and value came in the minute before, and the broker has not numbered anew since."""
    earlier, restarts, found = defaultdict(list), _restarts(around), []
    alike = around[np.isin(receipts.numbers(around["other_time"]), receipts.numbers(suspects["other_time"]))]
    for message, time in zip(_messages(alike), alike["time"].tolist(), strict=True):
        earlier[message].append(time)
    for message, (position, arrival) in zip(_messages(suspects), _arrivals(suspects), strict=True):
        moments = restarts[position, arrival.stream] + restarts[position, 0] if arrival.stream else []
        since = max([arrival.time - LOOK_BACK_NS, *(moment for moment in moments if moment < arrival.time)])
        found.append(any(since <= before < arrival.time for before in earlier[message]))
    return found


def _restarts(rows: Column) -> defaultdict[tuple[int, int], list[int]]:
    """By position and stream, when a new message shows that none before it is still to be sent again.

    That is one whose number does not follow the last, or a retained one, which has the stream 0. A broker repeats
    messages before it sends new ones, and in a new session it uses the old numbers again.
    """
    rows = rows[(_streams(rows) != 0) | is_retained(rows)]
    rows = rows[np.lexsort((rows["time"], _streams(rows), rows["position"]))]
    numbers = receipts.numbers(receipts_of(rows))
    follows = (numbers != 0) & (np.diff(numbers, prepend=0).astype(np.int16) > 0)
    found = defaultdict(list)
    for position, arrival in _arrivals(rows[~follows & (rows["flags"] & Flag.REDELIVERED == 0)]):
        found[position, arrival.stream].append(arrival.time)
    return found


def retained_again(suspects: Column, around: Column) -> Mask:
    """The channel's previous sample, in the minute before, has the same value."""
    around, content, key = around[stable_order(around["position"])], ["position", "type", "value"], ["position", "time"]
    before, after, apart = around[:-1], around[1:], np.diff(around["time"])
    same = (before[content] == after[content]) & (apart > 0) & (apart <= LOOK_BACK_NS) & is_retained(after)
    return np.isin(suspects[key], after[same][key])


def brought_by_another_filter(suspects: Column, around: Column) -> list[bool]:
    around = around[_streams(around) != 0]
    positions = np.unique(around["position"] << 32 | _streams(around)) >> 32
    by_channel: defaultdict[int, list[Arrival]] = defaultdict(list)
    for position, arrival in _arrivals(around[np.isin(around["position"], positions[1:][np.diff(positions) == 0])]):
        by_channel[position].append(arrival)
    if not (found := {position: twins(arrivals) for position, arrivals in by_channel.items()}):
        return [False] * len(suspects)
    return [arrival in found.get(position, ()) for position, arrival in _arrivals(suspects)]


def _streams(rows: Column) -> Column:
    return receipts.streams(receipts_of(rows))


def _messages(rows: Column) -> Iterator[tuple[object, ...]]:
    return zip(rows[["position", "type", "value"]].tolist(), receipts.numbers(rows["other_time"]).tolist(), strict=True)


def _arrivals(rows: Column) -> Iterator[tuple[int, Arrival]]:
    columns = rows["time"], rows[["type", "value"]], _streams(rows), receipts.from_new_holders(rows["other_time"])
    return zip(rows["position"].tolist(), map(Arrival, *(column.tolist() for column in columns)), strict=True)
