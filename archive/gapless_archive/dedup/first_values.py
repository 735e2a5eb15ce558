"""What to do with a holder's first value, given the last one that is stored. `ingest.first_values` fetches that."""

from typing import NamedTuple

import numpy as np

from gapless_archive.dedup.digests import digests_of
from gapless_archive.dedup.holders import NEAR_NS
from gapless_archive.dedup.redelivery import LOOK_BACK_NS
from gapless_archive.model.columns import Column, Mask, positions_in
from gapless_archive.model.rows import arrivals, own_times
from gapless_common.samples import Flag, Samples
from gapless_protos.batch_pb2 import Batch

# A worker believes a time that is up to about half of this behind its own.
LAG_NS = 60 * 10**9


class Comparison(NamedTuple):
    """For each repeated value."""

    changed: Mask
    # It is the last sample over again, under a time that would make it a second one.
    repeat: Mask
    # It is new, and its time would put it into the past.
    misplaced: Mask


class Floor(NamedTuple):
    sequence: int
    time: int


def are_old(rows: Column, batch: Batch) -> Mask:
    """Which a worker has believed only because a server may have kept them."""
    is_old: Mask = rows["time"] < batch.watermark_ns - LAG_NS // 2
    return is_old & (rows["flags"] & int(Flag.INITIAL | Flag.RETIMED | Flag.HELD) == 0) if is_old.any() else is_old


def compare(repeated: Samples, last: Samples, reach: Column, unsettled: Mask) -> Comparison:
    rows, last_time, known = repeated.rows, last.rows["time"], last.rows["type"] != 0
    assigned, own, arrived, last_own = rows["time"], own_times(rows), arrivals(rows), own_times(last.rows)
    same, handed_over = known & same_values(repeated, last), reach > arrived - NEAR_NS
    # Another holder's copy will give way if this one is its primary, so reads must choose between them.
    changed, first = known & ~same, last.rows["flags"] & Flag.INITIAL != 0
    contested = (
        same & (last.rows["flags"] & Flag.RETIMED != 0) & (last_time > arrived - NEAR_NS // np.where(first, 1, 4))
    )
    same &= ~contested
    # The old holder may have stored a few updates that came after the value which the new one was given.
    recent = handed_over & ((last_own - NEAR_NS < own) | (last_time > arrived - NEAR_NS) | (reach >= arrived))
    # One that is sent again was the present value when it was first sent.
    overtaken = (recent | (rows["flags"] & Flag.REDELIVERED != 0)) & (own < last_own) & (last_own == last_time)
    behind = known & (assigned <= last_time) & ~overtaken
    # An exact copy is left in: reads drop it anyway, and it may be the only one whose holder counts.
    repeat = same & ((rows["flags"] & Flag.RETIMED != 0) | (behind & (assigned != last_time)))
    # One that the old holder has only just missed is a late delivery.
    misplaced = ~same & ~overtaken & (behind | ((assigned < reach) & ~handed_over)) & (last_time < arrived + LAG_NS)
    # A change that the last holder has yet to deliver would make it news. Reads leave it out if none comes.
    kept = repeat & unsettled & (last_time > arrived - LOOK_BACK_NS)
    return Comparison(changed | contested, repeat & ~kept, misplaced | (kept & behind))


def same_values(one: Samples, other: Samples) -> Mask:
    """Row by row, whether the value and the alarm are the same."""
    same: Mask = digests_of(one)[["alarm", "value"]] == digests_of(other)[["alarm", "value"]]
    return same


def keep_above(floors: dict[int, Floor], rows: Column, batch: Batch, moved: Column, is_old: Mask) -> None:
    """A clock that lags stamps the next updates earlier than the arrival of the value that they follow."""
    keys = np.array(sorted(floors), np.uint64)
    # One that is sent again under a time that is believed keeps it, by which it is known for a copy.
    is_copy = (rows["flags"] & int(Flag.REDELIVERED | Flag.RETIMED) == Flag.REDELIVERED) & ~is_old
    following = (positions_in(keys, rows["channel"]) >= 0) & ~is_copy
    following[moved] = False
    for place in np.flatnonzero(following).tolist():
        row = rows[place]
        floor = floors[key := int(row["channel"])]
        if floor.sequence <= batch.sequence and row["time"] <= floor.time:
            # Under a clock that is far off, the batch's time is the nearest to its arrival.
            time = max(floor.time + 1, batch.watermark_ns if row["time"] < floor.time - LAG_NS // 2 else 0)
            floors[key] = floor._replace(time=time)
            row["other_time"], row["time"] = own_times(rows[place : place + 1])[0], time
            row["flags"] |= np.uint16(Flag.RETIMED)
