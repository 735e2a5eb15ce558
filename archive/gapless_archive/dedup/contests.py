"""Applies the rules of `holders` to the samples of many channels. A contest is one overlap of two holders' spans."""

from typing import NamedTuple

import numpy as np

from gapless_archive.dedup import holders
from gapless_archive.dedup.ordering import copies
from gapless_archive.model.columns import Column, Mask, positions_in, run_starts, stable_order
from gapless_archive.model.results import Handovers, Span
from gapless_archive.model.rows import arrivals, owners
from gapless_common.samples import Flag, Samples


class Decision(NamedTuple):
    duplicates: Mask
    # What is yet to be ingested may change whether these are duplicates.
    undecided: Mask


class Contest(NamedTuple):
    position: int
    # The channel's per-holder samples, as places among all.
    places: Column
    overlap: holders.Overlap
    last_moment: int


def copied_initials(samples: Samples, per_holder: Column) -> Column:
    """The places of values repeated on connecting that are here already, as an update or from an earlier connection.

    After a move that is nearly all of them, and the rules of `holders` cost Python work for each channel.
    """
    flags, times = samples.rows["flags"], np.ascontiguousarray(samples.rows["time"])
    initials: Column = per_holder[flags[per_holder] & holders.PER_HOLDER == Flag.INITIAL]
    if not len(initials):
        return initials
    moments = np.unique(times[initials])
    near = np.flatnonzero((times >= moments[0]) & (times <= moments[-1]))
    near = near[
        (flags[near] & (holders.PER_HOLDER | Flag.REDELIVERED) == 0) & (positions_in(moments, times[near]) >= 0)
    ]
    initials = initials[np.argsort(samples.rows["other_time"][initials], kind="stable")]
    copied: Column = initials[copies(samples[np.concatenate([near, initials])])[len(near) :]]
    return copied


def unsettled(samples: Samples, per_holder: Column, copied: Column) -> Column:
    """Of two holders that connect together, the secondary may get the value first. Its copy then stands for both."""
    if not len(copied):
        return per_holder
    places = np.concatenate(
        [per_holder[samples.rows["flags"][per_holder] & holders.PER_HOLDER == Flag.INITIAL], copied]
    )
    rows = samples.rows.take(places)
    order = np.lexsort((rows["other_time"], rows["time"], owners(rows)[0]))
    places, rows = places[order], rows[order]
    twin = (np.diff(owners(rows)[0]) == 0) & (np.diff(rows["time"]) == 0) & np.isin(places[1:], copied)
    return per_holder[~np.isin(per_holder, places[:-1][twin & (np.diff(rows["other_time"]) < holders.NEAR_NS // 4)])]


def awaiting_a_holder(samples: Samples, per_holder: Column, spans: dict[int, list[Span]], now: int) -> Column:
    """The places of re-timed samples that a holder which is cut off may have too. It will be their primary."""
    places: Column = per_holder[samples.rows["flags"][per_holder] & Flag.RETIMED != 0]
    positions, inverse = np.unique(owners(samples.rows)[0][places], return_inverse=True)
    since = [holders.silent_since(spans.get(position, ()), now - holders.SETTLE_NS) for position in positions.tolist()]
    return places.compress(samples.rows["time"][places] - holders.NEAR_NS // 4 > np.array(since, np.int64)[inverse])


def awaiting_originals(samples: Samples, duplicates: Mask, now: int) -> Column:
    """The places of messages that were sent again and stored under their arrival, and that no stored one precedes.

    A holder that is cut off may have taken them first. Nothing shows that, since its spans are as late as its samples.
    """
    places = np.flatnonzero(samples.rows["flags"] & Flag.REDELIVERED)
    rows = samples.rows.take(places)
    return places.compress((rows["other_time"] != 0) & (rows["time"] > now - holders.SETTLE_NS) & ~duplicates[places])


def mark_strays(
    decision: Decision, samples: Samples, per_holder: Column, spans: dict[int, list[Span]], stored: Handovers, now: int
) -> None:
    positions, retimed = owners(samples.rows)[0], per_holder[samples.rows["flags"][per_holder] & Flag.RETIMED != 0]
    for position, places in by_position(positions, retimed[stable_order(positions[retimed])]).items():
        rows = samples.rows.take(places)
        for span, duplicates in holders.strays(rows, spans[position], stored) if position in spans else ():
            decision.duplicates[places[duplicates]] = True
            if not span.cause:
                decision.undecided[places[duplicates & (rows["time"] > now - holders.SETTLE_NS)]] = True


def contests_of(samples: Samples, per_holder: Column, spans: dict[int, list[Span]], stored: Handovers) -> list[Contest]:
    (positions, sessions), given_up = owners(samples.rows), {primary for primary, _ in stored}
    return [
        Contest(position, places, overlap, holders.last_moment(overlap.primary, spans[position]))
        for position, places in by_position(positions, per_holder[stable_order(positions[per_holder])]).items()
        if position in spans and not _only_the_first(sessions[places], spans[position], given_up)
        for overlap in holders.overlaps(samples.rows.take(places), spans[position], stored)
    ]


def _only_the_first(sessions: Column, spans: list[Span], given_up: set[int]) -> bool:
    """The samples of a channel's first span have no primary, unless it was once given up for lost."""
    first, *later = spans
    alone = first.id not in given_up and all(span.session != first.session for span in later)
    return alone and set(sessions.tolist()) == {first.session}


def by_position(positions: Column, order: Column) -> dict[int, Column]:
    starts = run_starts(positions[order])
    edges = [*starts.tolist(), len(order)]
    bounds = zip(positions[order[starts]].tolist(), edges, edges[1:], strict=False)
    return {position: order[start:stop] for position, start, stop in bounds}


def decide(
    decision: Decision, samples: Samples, contests: list[Contest], stored: Handovers, found: Handovers, now: int
) -> Handovers:
    """Marks the duplicates. Returns those handovers that were just `found` and can no longer change."""
    final = {}
    for _, places, overlap, _ in contests:
        rows, handover = samples.rows.take(places), stored.get(overlap.key)
        if handover is None and overlap.needs_handover:
            handover, secondary = found[overlap.key], overlap.secondary
            if secondary.cause or handover.reach < max(secondary.watermark - holders.NEAR_NS, now - holders.SETTLE_NS):
                final[overlap.key] = handover
            else:
                decision.undecided[places[overlap.rows]] = True
        duplicates = holders.duplicates_by(overlap, rows, handover)
        decision.duplicates[places[duplicates]] = True
        if not overlap.primary.cause and not handover:
            decision.undecided[places[duplicates & (arrivals(rows) > now - holders.SETTLE_NS)]] = True
    return final


def in_own_gaps(samples: Samples, spans: dict[int, list[Span]]) -> Mask:
    """Of re-timed samples of these channels, those that came when their holder did not cover the channel."""
    positions, found = owners(samples.rows)[0], np.zeros(len(samples), bool)
    for position, places in by_position(positions, stable_order(positions)).items():
        found[places] = holders.uncovered(samples.rows.take(places), spans[position], strictly=True)[0]
    return found
