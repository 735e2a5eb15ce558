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


def time_around(suspects: Column, uncovered: Mask) -> tuple[int, int]:
    """The first and the last time of the samples that `retimed_copies` needs."""
    before = np.where(uncovered | (suspects["flags"] & _REPEATED != 0), LOOK_BACK_NS, NEAR_NS)
    return int((suspects["time"] - before).min()), int((suspects["time"] + np.where(uncovered, before, NEAR_NS)).max())


def retimed_copies(suspects: Column, uncovered: Mask, around: Column) -> Mask:
    """From digests. `around` has the samples that count by the other rules."""
    key = ["position", "time", "session"]
    around = around[np.lexsort((around["session"], around["time"], around["position"]))]
    # A scan that compaction has overtaken meets some twice.
    around = around[run_starts(*(around[name] for name in ("position", "time", "own", "value", "session")))]
    copies = _copies(around, np.isin(around[key], suspects[uncovered][key]))
    found = np.isin(suspects[key], around[copies][key])
    if uncovered.any():
        found |= uncovered & np.isin(suspects[key], _better_timed_elsewhere(around, copies)[key])
    return found


def _copies(digests: Column, uncovered: Mask) -> Mask:
    duplicates = _sent_again(digests)
    rest = np.flatnonzero(~duplicates)
    before, after = digests[rest[:-1]], digests[rest[1:]]
    equal = before[["position", "value", "alarm"]] == after[["position", "value", "alarm"]]
    apart, first_value = after["time"] - before["time"], after["flags"] & Flag.INITIAL != 0
    from_two = (before["session"] != after["session"]) & (before["own"] == after["own"])
    # One that came in its holder's gap may have been held up for long.
    near = apart <= np.where(first_value | uncovered[rest[1:]], LOOK_BACK_NS, NEAR_NS)
    # A broker sends what is new after what it repeats, so a new message there is no copy.
    copied = equal & (first_value | from_two) & near & ((np.diff(rest) == 1) | (after["flags"] & _REPEATED != 0))
    duplicates[rest[1:][copied]] = True
    duplicates[rest[:-1][copied & (after["session"] == 0) & (apart <= _DELAY_NS)]] = True
    return duplicates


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


def _better_timed_elsewhere(digests: Column, copies: Mask) -> Column:
    """A wrong clock that runs still tells one update from another. Of two holders' samples, the earlier counts.

    That is not so for one in a backlog, which was put 1 ns after a sample with a good time and may have come far later.
    """
    retimed, times = digests["flags"] & Flag.RETIMED != 0, digests["time"]
    starts = run_starts(digests["position"], times - np.cumsum(np.diff(times, prepend=0) != 0))
    squeezed = np.repeat(~retimed[starts], run_lengths(starts, len(digests)))
    order = np.lexsort((times, squeezed, digests["own"], digests["position"]))
    ordered = digests[order[(retimed & ~copies)[order]]]
    starts = run_starts(ordered["position"], ordered["own"])
    best = ordered[np.repeat(starts, run_lengths(starts, len(ordered)))]
    # A clock that stands still gives one time to several values, or has no other time near.
    differs, stamp = ordered[["value", "alarm"]] != best[["value", "alarm"]], ["position", "own"]
    positions = np.unique(digests[stamp])["position"]
    runs = np.isin(ordered["position"], positions[1:][np.diff(positions) == 0])
    found: Column = ordered[
        runs & ~np.isin(ordered[stamp], ordered[differs][stamp]) & (ordered["session"] != best["session"])
    ]
    return found
