"""What a broker's sessions and wildcards add to a channel's own spans. No I/O."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

from gapless_archive.model.results import Span
from gapless_common.batch import Cause

# After these a session goes on gathering messages. After any other it is gone, or Gapless itself has dropped some.
_LEAVES_A_SESSION = {"", Cause.MOVED, Cause.STOPPED, Cause.SUSPENDED, Cause.DISCONNECTED, Cause.UNVERIFIED}


def with_resumptions(spans: Sequence[Span]) -> Sequence[Span]:
    """A resumed span speaks for the time since the span that ended last, and for no earlier time.

    It covers that time. If it is empty and its cause is UNVERIFIED, it gives that time its cause instead.
    """
    if not any(span.resumed for span in spans):
        return spans
    # A lag from before a connection shows that the session was not whole.
    refuted = {
        (span.session, span.opened) for span in spans if span.cause == Cause.LAGGED and span.reach == span.opened
    }
    ordered, result = sorted(spans), []
    # For each span, the one that reaches furthest of it and those before it.
    furthest = list(accumulate(ordered, _further))
    for span in spans:
        before = bisect_left(ordered, (span.opened,)) if span.resumed else 0
        last = furthest[before - 1] if before else None
        if last and (last.reach >= span.opened or last.cause not in _LEAVES_A_SESSION):
            last = None
        if span.resumed and span.cause == Cause.UNVERIFIED and span.reach == span.opened:
            if last and (span.session, span.opened) not in refuted:
                result.append(span._replace(opened=last.reach, reach=last.reach, id=max(span.id, last.id + 1)))
        else:
            result.append(span._replace(opened=last.reach) if last else span)
    return result


def _further(one: Span, later: Span) -> Span:
    return one if one.reach > later.reach else later


def inherited(own: Sequence[Span], wildcards: Sequence[Span]) -> list[Span]:
    """The spans of its wildcard that count for a match, which a new holder does not know until its next message."""
    if not own:
        return []
    first = min(span.opened for span in own)
    # By session. A quarantine outlasts the wildcard's span, since the match opens none while it lasts.
    refused = {s.session: s.reach for s in sorted(own, reverse=True) if s.cause == Cause.QUARANTINED}
    spans, by_session = [], defaultdict(list)
    for span in sorted(own):
        by_session[span.session].append(span)
    for span in wildcards:
        if span.reach >= (end := refused.get(span.session, span.reach + 1)):
            span = span._replace(reach=end, cause=Cause.QUARANTINED)
        # Once the holder knows the match, that has spans and gaps of its own. In a move there and back it forgets.
        known = (
            s.opened
            for s in by_session[span.session]
            if s.opened >= span.opened or (s.reach > span.opened and s.cause != Cause.MOVED)
        )
        span = span._replace(reach=min(span.reach, max(span.opened, next(known, span.reach))))
        if span.reach >= max(span.opened, first):
            spans.append(span if span.opened >= first else span._replace(opened=first, resumed=False))
    return spans
