"""What reads give, apart from samples, and the spans from which gaps are worked out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gapless_common.metadata import Metadata

# The ends of all time. A range includes its start and not its stop.
EARLIEST = -(2**63)
LATEST = 2**63 - 1

# Statistics of the numbers of one interval. NaN, and values that are not single numbers, are left out of them.
BIN = np.dtype(
    [
        ("time", "<i8"),
        # All samples, and those among them that are numbers. With no number, the four statistics are NaN.
        ("count", "<i8"),
        ("numbers", "<i8"),
        ("min", "<f8"),
        ("max", "<f8"),
        ("mean", "<f8"),
        # The sum of squared differences from the mean.
        ("m2", "<f8"),
        # The worst.
        ("severity", "<i8"),
        # The last sample's. The value is NaN if it is no number.
        ("last_time", "<i8"),
        ("last_value", "<f8"),
    ]
)


class Gap(NamedTuple):
    from_ns: int
    # None while it lasts.
    to_ns: int | None
    cause: str


class Coverage(NamedTuple):
    # When the channel was first covered, or else first named. None if neither.
    since_ns: int | None
    # Those that touch the range, in order, and not cut to it.
    gaps: list[Gap]
    # The ends of those after which the source gave its current value, so that the last sample holds again.
    confirmed_ns: frozenset[int] = frozenset()


class Described(NamedTuple):
    time_ns: int
    metadata: Metadata


class Facts(NamedTuple):
    """What was ever recorded of a channel. Until it is compacted, an odd sample counts once for each holder."""

    first_ns: int
    last_ns: int
    retimed: int
    out_of_order: int
    type_changes: int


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
