"""Holds what was read back of one untidy channel against its server's journal. Times are seconds since 1970."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest
from typing import NamedTuple

from tests.chaos.journal import Published

# Times pass through doubles and microseconds.
PRECISION = 1e-5
# A gap goes back to the last evidence, which may be a read or a keep-alive from well before the fault.
BACKDATED = 10.0


class Stored(NamedTuple):
    time: float
    value: object
    retimed: bool = False
    redelivered: bool = False


class Gap(NamedTuple):
    start: float
    end: float
    cause: str


class Problem(NamedTuple):
    time: float
    what: str


class Tolerance(NamedTuple):
    # How long after a change the old value may still be read, and how much of a gap may go unexplained.
    late: float
    # How far outside a gap a lost update may lie, and how long before a change its value may be read.
    edge: float


@dataclass
class Evidence:
    # The time that is judged.
    start: float
    end: float
    published: list[Published]
    # In the order in which they are read.
    stored: list[Stored]
    gaps: list[Gap] = field(default_factory=list)
    # What the route `values` gave for some instants. At infinity, what it gives as the newest.
    readings: list[tuple[float, object]] = field(default_factory=list)
    # The times in which a fault may have cost this channel something.
    faults: list[tuple[float, float]] = field(default_factory=list)
    # The times in which its server was stopped.
    stalls: list[tuple[float, float]] = field(default_factory=list)
    holders: int = 1


@dataclass
class Finding:
    problems: list[Problem] = field(default_factory=list)
    published: int = 0
    lost: int = 0
    repeated: int = 0
    # By cause.
    gap_seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))


def outside(start, end, intervals):
    """The parts of the time from `start` to `end` that are in none of the intervals."""
    parts = []
    for first, last, *_ in sorted(intervals):
        if start < first < end:
            parts.append((start, first))
        if first < end:
            start = max(start, last)
    return [*parts, (start, end)] if start < end else parts


def without_allowed_repeats(evidence):
    """A message with no time stays when it is sent again, flagged, if its first holder could not number it."""
    if any(update.stamp for update in evidence.published):
        return evidence.stored

    def may_repeat(sample):
        return sample.redelivered and any(gap.start <= sample.time <= gap.end + 0.25 for gap in evidence.gaps)

    kept = []
    for again, run in groupby(evidence.stored, may_repeat):
        run = list(run)
        values, before = [s.value for s in run], [s.value for s in kept[-len(run) :]]
        repeats = max((n for n in range(1, len(before) + 1) if again and before[-n:] == values[:n]), default=0)
        kept += run[repeats:]
    return kept


def judge(evidence, tolerance):
    """Where values come again, matching as late as the gaps allow can blame losses on the wrong updates."""
    return min((_judge(evidence, tolerance, late) for late in (True, False)), key=lambda each: len(each.problems))


def _judge(evidence, tolerance, late):
    finding, stored = Finding(), without_allowed_repeats(evidence)
    finding.repeated, evidence = len(evidence.stored) - len(stored), replace(evidence, stored=stored)
    case = _Case(evidence, tolerance, finding)
    matches = case.match(late)
    case.check_losses(set(matches.values()))
    case.check_stamps(matches)
    case.check_instants()
    case.check_readings()
    case.check_gaps()
    finding.problems.sort()
    return finding


class _Case:
    def __init__(self, evidence, tolerance, finding):
        self.evidence, self.tolerance, self.finding = evidence, tolerance, finding
        self.published = evidence.published
        self.began = [update.began for update in self.published]
        # When each update must have been replaced by a later one, in what is read.
        self.outdated, due = [], math.inf
        for update in reversed(self.published):
            self.outdated.append(due)
            if update.done:
                due = self.sent(update) + tolerance.late
        self.outdated.reverse()
        self.by_value = defaultdict(list)
        for position, update in enumerate(self.published):
            self.by_value[update.value].append(position)
        # The value that a server gives on connecting may be stored a little after the gap's end.
        self.uncovered = [(gap.start, gap.end + tolerance.edge) for gap in evidence.gaps]

    def sent(self, update):
        """A server that was stopped just after a change may not yet have sent it."""
        stalls = (end for start, end in self.evidence.stalls if start - self.tolerance.late <= update.done <= end)
        return max(stalls, default=update.done)

    def complain(self, time, what):
        if time >= self.evidence.start:
            self.finding.problems.append(Problem(min(time, self.evidence.end), what))

    def match(self, late):
        """For each stored sample, by position, the update that it is.

        From the end backwards, each is the latest update of its value that comes before the match of the next sample.
        That finds a match for all whenever there is one, also where values come again.
        """
        matches, taken, limit = {}, set(), len(self.published)
        for position, sample in reversed(list(enumerate(self.evidence.stored))):
            same = self.by_value.get(sample.value, [])
            begun = bisect_left(
                same, bisect_right(self.began, (self.latest(sample) if late else sample.time) + self.tolerance.edge)
            )
            if earlier := min(begun, bisect_left(same, limit)):
                limit = matches[position] = same[earlier - 1]
                taken.add(limit)
            elif not same:
                self.complain(sample.time, f"{sample.value!r} is stored, and was never published")
            elif not begun:
                early = self.began[same[0]] - sample.time
                self.complain(self.began[same[0]], f"{sample.value!r} is stored {early:.2f} s before it was published")
            else:
                how = "twice" if same[begun - 1] in taken else "out of order"
                self.complain(sample.time, f"{sample.value!r} is stored {how}")
        return matches

    def latest(self, sample):
        """In a backlog, an update whose stamp is of no use has only its place in the order, somewhere in the gap."""
        ends = (gap.end for gap in self.evidence.gaps if sample.retimed and gap.start <= sample.time < gap.end)
        return max(ends, default=sample.time)

    def check_losses(self, stored):
        def complaint(position):
            update = self.published[position]
            if not update.done or update.began < self.evidence.start:
                return None
            self.finding.published += 1
            if position in stored:
                return None
            self.finding.lost += 1
            first, last = update.began - self.tolerance.edge, self.sent(update) + self.tolerance.edge
            if not any(gap.start <= last and first <= gap.end for gap in self.evidence.gaps):
                return "lost, and in no gap"
            # A worker takes with it what it had not yet sent on.
            if not any(start - self.tolerance.late <= last and first <= end for start, end in self.evidence.faults):
                return "lost, and no fault explains it"
            return None

        for what, positions in groupby(range(len(self.published)), complaint):
            if what:
                first, *more = (self.published[position] for position in positions)
                rest = f" and {len(more)} more, over {more[-1].began - first.began:.2f} s" if more else ""
                self.complain(first.began, f"{what}: {first.value!r}{rest}")

    def check_stamps(self, matches):
        for position, match in matches.items():
            sample, stamp = self.evidence.stored[position], self.published[match].stamp
            if stamp and not sample.retimed and abs(sample.time - stamp) > PRECISION:
                self.complain(sample.time, f"{sample.value!r} is not stored under its stamp, and is not flagged")

    def check_instants(self):
        """Each sample is read until the next, so this judges every instant."""
        stored, start, end = self.evidence.stored, self.evidence.start, self.evidence.end
        for sample, following in zip_longest(stored, stored[1:]):
            until = min(end, following.time) if following else end
            for first, last in outside(max(start, sample.time), until, self.times_of(sample.value)):
                for since, to in outside(first, last, self.uncovered):
                    self.complain(since, f"{to - since:.2f} s are covered and read {sample.value!r}, which is wrong")

    def check_readings(self):
        for time, value in self.evidence.readings:
            if not any(first <= time <= last for first, last in self.times_of(value) + self.uncovered):
                right = self.published[bisect_right(self.began, time) - 1].value
                self.complain(time, f"`values` gives {value!r}, and {right!r} was in force")

    def times_of(self, value):
        """When it may be read."""
        return [(self.began[at] - self.tolerance.edge, self.outdated[at]) for at in self.by_value.get(value, ())]

    def check_gaps(self):
        for gap in self.evidence.gaps:
            start, end = max(gap.start, self.evidence.start), min(gap.end, self.evidence.end)
            if start < end:
                self.finding.gap_seconds[gap.cause] += end - start
            reach = end
            for following in self.evidence.gaps:
                reach = following.end if following.start == reach else reach
            # The other holder may have ended, before the fault, a gap that one has backdated.
            slack = BACKDATED * (self.evidence.holders > 1)
            explained = [(began - BACKDATED, ended) for began, ended in self.evidence.faults if began <= reach + slack]
            for first, last in outside(start, end, explained):
                if last - first > self.tolerance.late:
                    self.complain(first, f"no fault explains {last - first:.2f} s of a gap, `{gap.cause}`")
