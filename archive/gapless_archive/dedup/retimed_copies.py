"""Updates that two holders have each stored under their own arrival, where neither is the primary.

That is so when coverage was taken back after a sample came, when a holder was cut off for long, and when a broker sends
a message again. As a rule a sample is a copy only of what directly precedes it, so that no value in force changes.
"""

import numpy as np

from gapless_archive.dedup.holders import NEAR_NS
from gapless_archive.dedup.redelivery import LOOK_BACK_NS
from gapless_archive.model.columns import Column, Mask, run_ends, run_lengths, run_starts
from gapless_common.samples import Flag

_REPEATED = int(Flag.INITIAL | Flag.REDELIVERED)
# A file keeps its copy. The one before it gives way only if that delays the change by no more than this.
_DELAY_NS = NEAR_NS // 4


def time_around(suspects: Column) -> tuple[int, int]:
    """The first and the last time of the samples that `retimed_copies` needs. If any is `squeezed`, a minute more."""
    first = suspects["time"] - np.where(suspects["flags"] & _REPEATED, LOOK_BACK_NS, NEAR_NS)
    return int(first.min()), int(suspects["time"].max()) + NEAR_NS


def retimed_copies(suspects: Column, around: Column) -> Mask:
    """Both are digests. `around` has the samples that count by the other rules."""
    key = ["position", "time", "session"]
    return np.isin(suspects[key], _copies(around)[key])


def _copies(digests: Column) -> Column:
    digests = digests[np.lexsort((digests["session"], digests["time"], digests["position"]))]
    # A scan that compaction has overtaken meets some twice.
    digests = digests[
        run_starts(digests["position"], digests["time"], digests["own"], digests["value"], digests["session"])
    ]
    duplicates, before, after = _sent_again(digests), digests[:-1], digests[1:]
    equal = before[["position", "value", "alarm"]] == after[["position", "value", "alarm"]]
    apart, first_value = after["time"] - before["time"], after["flags"] & Flag.INITIAL != 0
    from_two = (before["session"] != after["session"]) & (before["own"] == after["own"]) & (apart <= NEAR_NS)
    copied = equal & ((first_value & (apart <= LOOK_BACK_NS)) | from_two) & ~duplicates[:-1]
    duplicates[1:] |= copied
    duplicates[:-1] |= copied & (after["session"] == 0) & (apart <= _DELAY_NS)
    duplicates[_better_timed_elsewhere(digests, duplicates)] = True
    found: Column = digests[duplicates]
    return found


def _sent_again(digests: Column) -> Mask:
    """A broker repeats its latest messages, in their order. So a run of them begins with the end of what is there."""
    duplicates, updates = np.zeros(len(digests), bool), digests[["position", "own", "value", "alarm"]]
    again = (digests["flags"] & Flag.REDELIVERED != 0) & (digests["session"] != 0)
    runs = digests["position"], digests["session"], again
    for start, end in zip(run_starts(*runs).tolist(), run_ends(*runs).tolist(), strict=True) if again.any() else ():
        if again[start]:
            earliest = int(digests["position"].searchsorted(digests["position"][start]))
            earlier = updates[earliest:start][~duplicates[earliest:start]][start - end - 1 :]
            beginnings = np.flatnonzero(earlier == updates[start]).tolist()
            overlaps = (len(earlier) - place for place in beginnings)
            count = next((n for n in overlaps if (earlier[-n:] == updates[start : start + n]).all()), 0)
            duplicates[start : start + count] = True
    return duplicates


def squeezed(digests: Column) -> Mask:
    """In a backlog, an update with a useless time is put 1 ns after the one before. It may have come much later."""
    order = np.lexsort((digests["time"], digests["position"]))
    times, found = digests["time"][order], np.zeros(len(digests), bool)
    starts = run_starts(digests["position"][order], times - np.cumsum(np.diff(times, prepend=0) != 0))
    first = digests[order[np.repeat(starts, run_lengths(starts, len(digests)))]]
    # Under a frozen clock the source's time would not tell one update from another.
    found[order] = (first["flags"] & Flag.RETIMED == 0) & (first["time"] != digests["own"][order])
    found &= digests["flags"] & Flag.RETIMED != 0
    return found


def _better_timed_elsewhere(digests: Column, duplicates: Mask) -> list[int]:
    if not (early := squeezed(digests)).any():
        return []
    updates = digests[["position", "own", "value", "alarm"]]
    timed = set(updates[(digests["flags"] & Flag.RETIMED != 0) & ~early & ~duplicates].tolist())
    return [place for place in np.flatnonzero(early).tolist() if updates[place].tolist() in timed]
