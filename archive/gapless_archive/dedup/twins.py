"""The messages that two filters have both brought, while an edit replaced one with the other. No I/O.

A broker gives both the same messages in the same order, so the two lists are alike wherever they overlap, unless one
filter was away for a while or was sent some messages again. Then each stretch that is alike counts by itself.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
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
    # The type, and the value or the hash of its bytes.
    content: tuple[int, object]
    stream: int
    new: bool


Pair = tuple[Arrival, Arrival]


def twins(arrivals: list[Arrival]) -> set[Arrival]:
    """Of one channel's messages in order of time, the copies. Only a new holder's message is ever one.

    Which of a pair is the copy depends on the pair alone, so that reads of different times agree.
    """
    by_stream: defaultdict[int, list[Arrival]] = defaultdict(list)
    for arrival in arrivals:
        by_stream[arrival.stream].append(arrival)
    pairs = (pair for one, other in combinations(by_stream.values(), 2) for pair in _pairs(one, other))
    copies = (max(pair, key=lambda arrival: (arrival.new, arrival.stream)) for pair in pairs)
    return {copy for copy in copies if copy.new}


def _pairs(one: list[Arrival], other: list[Arrival]) -> Iterator[Pair]:
    waiting = [(one, other)]
    while waiting:
        one, other = waiting.pop()
        if not one or not other:
            continue
        if other[-1].time < one[-1].time:
            one, other = other, one
        anchors = _anchors(one, other)
        whole = _aligned(one, other, {place - anchor for anchor, place in anchors})
        places, shift = whole or _longest_stretch(one, other, anchors)
        if places and _is_no_accident(one, other, places, shift):
            yield from ((one[n], other[n + shift]) for n in places)
            waiting.append((one[: places.start], other[: places.start + shift]))
            waiting.append((one[places.stop :], other[places.stop + shift :]))


def _anchors(one: list[Arrival], other: list[Arrival]) -> list[tuple[int, int]]:
    """Some places in the list that ends first, each with every place in the other that could be its twin."""
    times = [arrival.time for arrival in other]
    first = bisect_left(one, times[0] - TWIN_NS, key=lambda arrival: arrival.time)
    # Its last message may have no twin, if the other has only just begun.
    spread = {*range(len(one) - 1, first - 1, -((len(one) - first) // _SAMPLED + 1)), max(len(one) - _SAMPLED, 0)}
    return [
        (anchor, place)
        for anchor in sorted(spread)
        for place in range(
            bisect_left(times, one[anchor].time - TWIN_NS), bisect_right(times, one[anchor].time + TWIN_NS)
        )
        if other[place].content == one[anchor].content
    ]


def _aligned(one: list[Arrival], other: list[Arrival], shifts: set[int]) -> tuple[range, int] | None:
    """Of the shifts under which the lists are alike, the one that is nearest in time, with the places that overlap."""
    for apart, shift in sorted((_distance(one, other, _overlap(one, other, s), s), s) for s in shifts):
        places = _overlap(one, other, shift)
        if apart <= TWIN_NS and all(one[n].content == other[n + shift].content for n in places):
            return places, shift
    return None


def _is_no_accident(one: list[Arrival], other: list[Arrival], places: range, shift: int) -> bool:
    """Values that repeat are alike under many shifts, also when compaction has removed the true copies."""
    apart = _distance(one, other, places, shift)
    if apart > (TWIN_NS if len(places) > 1 else _LONE_TWIN_NS):
        return False
    counts = Counter(arrival.content for arrival in (*one, *other))
    longer = max(one, other, key=len)
    are_unique = all(counts[one[n].content] == 2 for n in places)
    return are_unique or 2 * apart * (len(longer) - 1) < longer[-1].time - longer[0].time


def _longest_stretch(one: list[Arrival], other: list[Arrival], anchors: list[tuple[int, int]]) -> tuple[range, int]:
    """Its places in the first list, and its shift. Of equally long ones, the nearest in time."""
    stretches = set()
    for anchor, place in anchors:
        overlap, start, stop = _overlap(one, other, shift := place - anchor), anchor, anchor + 1
        while start > overlap.start and one[start - 1].content == other[start - 1 + shift].content:
            start -= 1
        while stop < overlap.stop and one[stop].content == other[stop + shift].content:
            stop += 1
        stretches.add((range(start, stop), shift))
    return min(stretches, key=lambda each: (-len(each[0]), _distance(one, other, *each)), default=(range(0), 0))


def _overlap(one: list[Arrival], other: list[Arrival], shift: int) -> range:
    return range(max(-shift, 0), min(len(one), len(other) - shift))


def _distance(one: list[Arrival], other: list[Arrival], places: range, shift: int) -> float:
    return median(abs(one[n].time - other[n + shift].time) for n in places[:: len(places) // _SAMPLED + 1])
