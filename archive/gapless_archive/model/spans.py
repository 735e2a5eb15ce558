"""Spans: the times in which a session covered a channel."""

from collections.abc import Mapping
from typing import NamedTuple

# A session whose watermark is older than this counts as lost, until more of its batches come.
STALE_NS = 3 * 10**9


class Span(NamedTuple):
    opened: int
    id: int
    # Where it ends, as far as is known now. LATEST if it is open and its worker is being heard.
    reach: int
    # Empty while it is open.
    cause: str
    resumed: bool
    session: int
    watermark: int
    confirms: bool = False


class Handover(NamedTuple):
    """Where a primary span ends and a secondary takes over."""

    # How far the primary reached when this was worked out, and the time of its last sample.
    reach: int
    last: int
    # The secondary's samples up to this time are duplicates.
    cut: int


# By the ids of the primary span and the secondary one.
Handovers = Mapping[tuple[int, int], Handover]
