"""Which of two holders speaks for a channel, where their samples differ. No I/O.

Two holders store most samples alike, and reads drop the copies. They differ in the value repeated on connecting, in
what a transform keeps, and in samples stamped on arrival. There the primary holder counts, whose span opened first.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gapless_archive.dedup.digests import digests_of
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.results import EARLIEST, LATEST, Handover, Handovers, Span
from gapless_archive.model.rows import arrivals, is_retained, owners
from gapless_common.batch import Cause
from gapless_common.samples import Flag, Rows, Samples

PER_HOLDER = int(Flag.INITIAL | Flag.FILTERED | Flag.HELD | Flag.RETIMED)
# A worker may take back coverage that it had declared, when it notices late that a server was gone.
SETTLE_NS = 120 * 10**9
# How far apart two holders' views of one moment may be: in clocks, in delivery and in the watermark's margin.
NEAR_NS = 2 * 10**9


class Overlap(NamedTuple):
    primary: Span
    secondary: Span
    # Which of the channel's samples are the secondary's, and of a time in which the primary has precedence.
    rows: Mask

    @property
    def key(self) -> tuple[int, int]:
        return self.primary.id, self.secondary.id

    @property
    def needs_handover(self) -> bool:
        """Not while the primary is heard, nor if it outlasted the secondary."""
        return self.primary.reach < LATEST and self.primary.reach - NEAR_NS < self.secondary.reach


def silent_since(spans: Sequence[Span], not_before: int) -> int:
    """Since when a holder has not been heard that may yet deliver. LATEST if there is none."""
    return min((span.reach for span in spans if not span.cause and span.reach > not_before), default=LATEST)


def uncovered(rows: Rows, spans: Sequence[Span], *, strictly: bool = False) -> tuple[Mask, Column]:
    """Which re-timed samples came when their holder did not cover the channel, and where its span before each ends."""
    sessions, time = owners(rows)[1], rows["time"]
    outside, ended = rows["flags"] & Flag.RETIMED != 0, np.full(len(rows), EARLIEST)
    for span in spans:
        begun = (sessions == span.session) & (time >= span.opened)
        outside &= ~begun | (
            time > (LATEST if not span.cause else span.reach if strictly else last_moment(span, spans))
        )
        ended[begun] = span.reach
    return outside, ended


def strays(rows: Rows, spans: Sequence[Span], handovers: Handovers) -> Iterator[tuple[Span, Mask]]:
    """Re-timed samples that came when their holder did not cover the channel, with each span that did.

    Such a sample was read by an audit or has waited, so it may be older than what the other holder has by then.
    """
    (outside, ended), time = uncovered(rows, spans), rows["time"]
    for span in spans if outside.any() else ():
        # What an audit has found may be missing from an older subscription too.
        knows = (rows["flags"] & Flag.INITIAL == 0) | (span.opened > ended)
        # Compaction may have left out this span's copy in its favour.
        for own in (own for own in spans if (own.id, span.id) in handovers):
            knows &= (owners(rows)[1] != own.session) | (time > handovers[own.id, span.id].last)
        yield span, outside & (ended > EARLIEST) & knows & (span.opened <= time) & (time <= span.reach)


def overlaps(rows: Rows, spans: Sequence[Span], handovers: Handovers) -> Iterator[Overlap]:
    """For one channel's per-holder samples, and its spans in order, without the empty ones."""
    sessions, arrived = owners(rows)[1], arrivals(rows)
    for session in set(sessions.tolist()):
        own, its_rows = [span for span in spans if span.session == session], sessions == session
        # A sample belongs to the last of its session's spans that had opened.
        belongs = np.searchsorted([span.opened for span in own[1:]], arrived, "right")
        for index, secondary in enumerate(own):
            mine = its_rows & (belongs == index)
            if secondary.cause == Cause.SILENT:
                # What the audit then found may be news to the primary too.
                mine &= (rows["flags"] & Flag.INITIAL == 0) | (arrived <= secondary.reach)
            if not mine.any():
                continue
            for other in spans:
                if other.session == session or other.reach <= secondary.opened or secondary.reach <= other.opened:
                    continue
                if other < secondary:
                    yield Overlap(other, secondary, mine)
                # A primary that was given up for lost, and has come back, is secondary from then on.
                elif (given_up := handovers.get((secondary.id, other.id))) and given_up.reach < secondary.reach:
                    yield Overlap(other, secondary, mine & (rows["time"] > given_up.last))


def duplicates_by(overlap: Overlap, rows: Rows, handover: Handover | None) -> Mask:
    # The secondary's rows include those of a later span of its session that has turned out empty.
    reach, last, cut = handover or (overlap.primary.reach, LATEST, overlap.primary.reach)
    initial, retimed = (rows["flags"] & flag != 0 for flag in (Flag.INITIAL, Flag.RETIMED))
    # A current value that is newer than all the primary stored is one that it has missed or refused.
    # A retained message has no time to compare. If it was sent before, the primary may have left it unstored.
    timeless = retimed | (is_retained(rows) & (rows["flags"] & Flag.REDELIVERED == 0))
    known = (arrivals(rows) <= reach) & np.where(timeless, last > EARLIEST, rows["time"] <= last)
    return overlap.rows & np.where(initial, known, rows["time"] <= cut)


def last_moment(primary: Span, spans: Sequence[Span]) -> int:
    """The latest time that a sample of a span which has ended may have. In a lag, some may have been missed."""
    if primary.cause == Cause.LAGGED:
        return primary.reach
    reopened = [span.opened - 1 for span in spans if span.session == primary.session and span > primary]
    return min([primary.reach + NEAR_NS, *reopened])


def work_out(overlap: Overlap, moment: int, flushed: Samples, recent: Samples) -> Handover:
    """From the channel's last sample in files at the primary's `last_moment`, and its recent ones, as they arrived."""
    sessions = owners(recent.rows)[1]
    primaries = Samples.join([flushed, recent[(sessions == overlap.primary.session) & (recent.rows["time"] <= moment)]])
    if not len(primaries):
        return Handover(overlap.primary.reach, EARLIEST, EARLIEST)
    last = primaries[np.argsort(primaries.rows["time"], kind="stable")[-1:]]
    cut = time = int(last.rows["time"][0])
    if last.rows["flags"][0] & Flag.RETIMED:
        # Each stamped that update with its own clock, so the secondary's copy may be on either side of the primary's.
        rows = recent.rows
        near = (rows["time"] >= time - NEAR_NS) & (rows["time"] <= time + NEAR_NS) & (rows["flags"] & Flag.RETIMED != 0)
        secondaries = recent[near & (sessions == overlap.secondary.session)]
        if len(copies := secondaries.rows["time"][same_update(secondaries, last)]):
            cut = int(copies[np.argmin(np.abs(copies - time))])
    # A first value after the secondary's span is that of its next connection.
    own = recent[
        (sessions == overlap.secondary.session) & (recent.rows["time"] <= min(moment, overlap.secondary.reach))
    ]
    newest = own[np.argsort(own.rows["time"], kind="stable")[-1:]]
    first_value = newest.rows["flags"] & PER_HOLDER == Flag.INITIAL | Flag.RETIMED
    if (
        overlap.primary.cause
        and (first_value & (newest.rows["time"] > time + NEAR_NS) & ~same_update(newest, last, ())).any()
    ):
        # The primary's subscription had failed unnoticed, so the secondary's first value is news.
        time = EARLIEST
    return Handover(overlap.primary.reach, time, cut)


def same_update(samples: Samples, one: Samples, times: Sequence[str] = ("other_time",)) -> Mask:
    """Which samples differ from this one in nothing but their time of arrival."""
    fields = [*times, "alarm", "value"]
    same: Mask = digests_of(samples)[fields] == digests_of(one)[fields]
    return same
