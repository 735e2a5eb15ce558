"""Operations on sorted columns that numpy lacks."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Column = NDArray[Any]
Mask = NDArray[np.bool_]


def run_starts(*columns: Column) -> Column:
    """Where each run of rows begins that are equal in all the columns."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def run_lengths(starts: Column, total: int) -> Column:
    return np.diff(starts, append=total)


def run_ends(*columns: Column) -> Column:
    """The last row of each run."""
    starts = run_starts(*columns)
    ends: Column = starts + run_lengths(starts, len(columns[0])) - 1
    return ends


def positions_in(ordered: Column, wanted: Column) -> Column:
    """Where each wanted value is in an ordered column, or -1."""
    if not len(ordered):
        return np.full(len(wanted), -1)
    found = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[found] == wanted, found, -1)


def stable_order(numbers: Column) -> Column:
    """A stable argsort of integers from 0 to 2**32, in linear time: numpy uses a radix sort only up to 16 bits."""
    order = np.argsort(numbers.astype(np.uint16), kind="stable")
    if len(numbers) and numbers.max() >> 16:
        high = (numbers >> 16).astype(np.uint8 if numbers.max() >> 24 == 0 else np.uint16)
        order = order[np.argsort(high[order], kind="stable")]
    return order


def slices_within(sizes: Column, budget: int) -> Iterator[slice]:
    """Consecutive slices whose sizes add up to the budget at most, or that hold a single item."""
    totals, start = np.cumsum(sizes), 0
    while start < len(sizes):
        before = totals[start - 1] if start else 0
        stop = max(start + 1, int(np.searchsorted(totals, before + budget, "right")))
        yield slice(start, stop)
        start = stop


def any_between(ordered: Sequence[Any] | Column, first: Any, last: Any) -> bool:
    index = bisect_left(ordered, first)
    return index < len(ordered) and bool(ordered[index] <= last)


def pairs(rows: Iterable[Iterable[int]]) -> Column:
    """A line of two integers for each row."""
    return np.array([tuple(row) for row in rows], np.int64).reshape(-1, 2)
