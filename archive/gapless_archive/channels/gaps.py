"""Gaps: the time that no span covers, with its cause. No I/O."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise, takewhile

import numpy as np

from gapless_archive.channels.brokered import with_resumptions
from gapless_archive.model.results import LATEST, Coverage, Gap, Span
from gapless_common.batch import Cause


def find_gaps(spans: Sequence[Span]) -> Coverage:
    """At each moment, a gap has the cause of the span that ended last."""
    covered: list[tuple[int, int]] = []
    # Each time from which a cause holds. At one time, the span that is last in order decides.
    causes: dict[int, str] = {}
    ordered = sorted(with_resumptions(spans))
    for index, span in enumerate(ordered):
        if span.cause != Cause.MOVED:
            causes[span.reach] = span.cause or Cause.WORKER_LOST
        else:
            causes.setdefault(span.reach, _fate_of_move(ordered, index))
        if covered and span.opened <= covered[-1][1]:
            covered[-1] = (covered[-1][0], max(covered[-1][1], span.reach))
        elif span.reach > span.opened:
            covered.append((span.opened, span.reach))
    if not covered:
        return Coverage(None, [])
    changes, gaps, index = sorted(causes.items()), list[Gap](), 0
    for (_, start), (stop, _) in zip(covered, [*covered[1:], (LATEST, LATEST)], strict=True):
        while index < len(changes) and changes[index][0] < stop:
            (since, cause), index = changes[index], index + 1
            if since < start or (since > start and cause == gaps[-1].cause):
                continue
            if since > start:
                gaps[-1] = gaps[-1]._replace(to_ns=since)
            gaps.append(Gap(since, None if stop == LATEST else stop, str(cause)))
    confirmed = {span.opened for span in spans if span.confirms and span.reach > span.opened}
    return Coverage(covered[0][0], gaps, frozenset(confirmed.intersection(start for start, _ in covered[1:])))


def _fate_of_move(ordered: Sequence[Span], index: int) -> str:
    """The old holder lingers after a move. If the new one has ended meanwhile, its cause is the one that matters."""
    reach = ordered[index].reach
    later = takewhile(lambda span: span.opened <= reach, (ordered[n] for n in range(index + 1, len(ordered))))
    ended = [(span.reach, span.cause) for span in later if span.reach <= reach and span.cause != Cause.MOVED]
    return (max(ended)[1] or Cause.WORKER_LOST) if ended else Cause.MOVED


def without(coverage: Coverage, gone: Sequence[Gap]) -> Coverage:
    """Covered time whose samples are gone is a gap too. Time that was a gap already keeps its cause."""
    if not gone or coverage.since_ns is None:
        return coverage
    # In order of precedence.
    layers = [(gap.from_ns, end_of(gap), gap.cause) for gap in (*coverage.gaps, *gone)]
    edges = sorted({max(edge, coverage.since_ns) for layer in layers for edge in layer[:2]})
    causes, erased = np.full(len(edges), "", object), np.zeros(len(edges), bool)
    for number, (start, stop, cause) in reversed(list(enumerate(layers))):
        pieces = slice(bisect_left(edges, start), bisect_left(edges, stop))
        causes[pieces] = cause
        erased[pieces] |= number >= len(coverage.gaps)
    gaps, own = list[Gap](), {gap.from_ns for gap in coverage.gaps}
    for (start, stop), cause in zip(pairwise(edges), causes, strict=False):
        if gaps and (gaps[-1].to_ns, gaps[-1].cause) == (start, cause) and start not in own:
            start = gaps.pop().from_ns
        if cause:
            gaps.append(Gap(start, None if stop == LATEST else stop, cause))
    # What the source confirmed there was a sample that is gone.
    confirmed = frozenset(end for end in coverage.confirmed_ns if not erased[bisect_right(edges, end) - 1])
    return Coverage(coverage.since_ns, gaps, confirmed)


def end_of(gap: Gap) -> int:
    return LATEST if gap.to_ns is None else gap.to_ns


def within(coverage: Coverage, start: int, stop: int) -> Coverage:
    gaps = [gap for gap in coverage.gaps if gap.from_ns < stop and (gap.to_ns is None or gap.to_ns > start)]
    gaps = gaps if start < stop else []
    return Coverage(coverage.since_ns, gaps, coverage.confirmed_ns.intersection(gap.to_ns for gap in gaps))
