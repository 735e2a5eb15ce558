"""Updates that two holders have each filed under their own arrival, where seniority cannot choose between them.

That is so when coverage was taken back after a sample came, when a holder was cut off for long, and when a broker sends
a message again. A sample is a copy only of what directly precedes it, so leaving it out changes no value in force.
"""

import asyncio

import numpy as np

from gapless_archive.channels.registry import Selection
from gapless_archive.dedup.holders import NEAR_NS, own_times
from gapless_archive.dedup.redelivery import LOOK_BACK_NS
from gapless_archive.model.columns import Column, Mask, run_ends, run_starts
from gapless_archive.query.scan import Hider, Scan, scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import owners
from gapless_common.samples import Flag, Samples

# A sample in a file has the session 0. For a blob, `value` is its hash.
_TRACE = np.dtype([(name, "<i8") for name in ("position", "time", "session", "flags", "own", "value", "alarm")])
_REPEATED = int(Flag.INITIAL | Flag.REDELIVERED)
# A file keeps its copy. The one before it gives way only if that delays the change by no more than this.
_DELAY_NS = NEAR_NS // 4


async def retimed_copies(tiers: Tiers, selection: Selection, suspects: Samples, hider: Hider) -> Mask:
    """Which of these recent, re-timed samples are copies. `hider` tells which of their neighbours do not count."""
    pieces = [np.zeros(0, _TRACE)]

    async def take(selection: Selection, recent: Samples) -> Mask:
        pieces.append(_traces(recent[~await hider(selection, recent)]))
        return np.ones(len(recent), bool)

    times, positions = suspects.rows["time"], owners(suspects.rows)[0]
    first = int((times - np.where(suspects.rows["flags"] & _REPEATED, LOOK_BACK_NS, NEAR_NS)).min())
    async for filed in scan(tiers, Scan(selection.only(positions), first, int(times.max()) + NEAR_NS, hider=take)):
        pieces.append(_traces(filed))
        pieces[-1]["session"] = 0
    copies = await asyncio.to_thread(_copies, np.concatenate(pieces))
    key = ["position", "time", "session"]
    return np.isin(_traces(suspects)[key], copies[key])


def _traces(samples: Samples) -> Column:
    rows, traces = samples.rows, np.zeros(len(samples), _TRACE)
    traces["position"], traces["session"] = owners(rows)
    traces["time"], traces["flags"], traces["own"] = rows["time"], rows["flags"], own_times(rows)
    traces["alarm"] = rows["status"].astype(np.int64) << 16 | rows["severity"].astype(np.int64) << 8 | rows["type"]
    traces["value"], has_blob = rows["value"], samples.has_blob()
    traces["value"][has_blob] = [hash(bytes(samples.blobs[index])) for index in rows["value"][has_blob].tolist()]
    return traces


def _copies(traces: Column) -> Column:
    traces = traces[np.lexsort((traces["session"], traces["time"], traces["position"]))]
    # A scan that compaction has overtaken meets some twice.
    traces = traces[run_starts(traces["position"], traces["time"], traces["own"], traces["value"], traces["session"])]
    hidden, before, after = _sent_again(traces), traces[:-1], traces[1:]
    equal = before[["position", "value", "alarm"]] == after[["position", "value", "alarm"]]
    apart, restated = after["time"] - before["time"], after["flags"] & Flag.INITIAL != 0
    rivals = (before["session"] != after["session"]) & (before["own"] == after["own"]) & (apart <= NEAR_NS)
    copied = equal & ((restated & (apart <= LOOK_BACK_NS)) | rivals) & ~hidden[:-1]
    hidden[1:] |= copied
    hidden[:-1] |= copied & (after["session"] == 0) & (apart <= _DELAY_NS)
    found: Column = traces[hidden]
    return found


def _sent_again(traces: Column) -> Mask:
    """A broker repeats its latest messages, in their order. So a run of them begins with the end of what is there."""
    hidden, updates = np.zeros(len(traces), bool), traces[["position", "own", "value", "alarm"]]
    again = (traces["flags"] & Flag.REDELIVERED != 0) & (traces["session"] != 0)
    runs = traces["position"], traces["session"], again
    for start, end in zip(run_starts(*runs).tolist(), run_ends(*runs).tolist(), strict=True) if again.any() else ():
        if again[start]:
            earliest = int(traces["position"].searchsorted(traces["position"][start]))
            earlier = updates[earliest:start][~hidden[earliest:start]][start - end - 1 :]
            beginnings = np.flatnonzero(earlier == updates[start]).tolist()
            overlaps = (len(earlier) - place for place in beginnings)
            count = next((n for n in overlaps if (earlier[-n:] == updates[start : start + n]).all()), 0)
            hidden[start : start + count] = True
    return hidden
