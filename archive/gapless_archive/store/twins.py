"""The messages that two filters have both brought, while an edit replaced one with the other. No I/O.

A broker gives both the same messages in the same order, so the two lists are alike wherever they overlap. If they are
not, nothing is taken for a copy.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import combinations
from statistics import median
from typing import NamedTuple

# How far apart the copies of one message may arrive. One of the filters may be moving between workers.
TWIN_NS = 3 * 10**9
# One equal message alone is weak evidence.
_LONE_TWIN_NS = TWIN_NS // 6
_SAMPLED = 9


class Arrival(NamedTuple):
    time: int
    # The type, and the value or its bytes.
    content: tuple[int, object]
    stream: int
    new: bool


def twins(arrivals: list[Arrival]) -> set[Arrival]:
    """Of one channel's messages in order of time, the copies. Only a new holder's message is ever one.

    Which of a pair is the copy depends on the pair alone, so that reads of different times agree.
    """
    by_stream: defaultdict[int, list[Arrival]] = defaultdict(list)
    for arrival in arrivals:
        by_stream[arrival.stream].append(arrival)
    pairs = (pair for one, other in combinations(by_stream.values(), 2) for pair in _aligned(one, other))
    copies = (max(pair, key=lambda arrival: (arrival.new, arrival.stream)) for pair in pairs)
    return {copy for copy in copies if copy.new}


def _aligned(one: list[Arrival], other: list[Arrival]) -> list[tuple[Arrival, Arrival]]:
    """Of the shifts under which the lists are alike, the one that is nearest in time."""
    if other[-1].time < one[-1].time:
        one, other = other, one
    times = [arrival.time for arrival in other]
    # The list that ends first has its twins at its end, unless the other has only just begun.
    anchors = {len(one) - 1, max(len(one) - _SAMPLED, 0), len(one) // 2}
    shifts = {
        place - anchor
        for anchor in anchors
        for place in range(
            bisect_left(times, one[anchor].time - TWIN_NS), bisect_right(times, one[anchor].time + TWIN_NS)
        )
        if other[place].content == one[anchor].content
    }

    def overlap(shift: int) -> range:
        return range(max(-shift, 0), min(len(one), len(other) - shift))

    def distance(shift: int) -> float:
        places = overlap(shift)
        return median(abs(one[n].time - other[n + shift].time) for n in places[:: len(places) // _SAMPLED + 1])

    for apart, shift in sorted((distance(shift), shift) for shift in shifts):
        places = overlap(shift)
        if apart > (TWIN_NS if len(places) > 1 else _LONE_TWIN_NS):
            continue
        if all(one[n].content == other[n + shift].content for n in places):
            # With a value that never changes any shift is alike, also when compaction has removed the true copies.
            steady = len(one) > 1 and one[-1].content == one[-2].content
            if len(places) == 1 and steady and 2 * apart > one[-1].time - one[-2].time:
                return []
            return [(one[n], other[n + shift]) for n in places]
    return []
