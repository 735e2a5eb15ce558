"""The values of many channels at one time, and a count of samples from a time or an event."""

from collections.abc import Sequence
from contextlib import aclosing

import numpy as np

from gapless_archive.model.errors import BadQuery, NotFound
from gapless_archive.model.kinds import ABSENT, pick
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.chunks import Chunks
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.coverage import Holes
from gapless_common.samples import Samples
from gapless_common.times import format_time

MAX_TAKEN_BYTES = 256 * 2**20


async def values_at(reader: Reader, names: Sequence[str], time: int = LATEST) -> Samples:
    """A row for each name: its last sample at or before the time, or an absent one."""
    found = await reader.at(names, time)
    if len(found) == len(names):
        return found
    positions = np.full(len(names), -1)
    positions[found.rows["channel"]] = np.arange(len(found))
    return pick(found, positions)


async def doubts(reader: Reader, names: Sequence[str], values: Samples, time: int) -> list[str | None]:
    """For each value, the cause of the last gap that keeps it from standing for the value at the time."""
    rows = values.rows
    oldest = int(rows["time"][rows["type"] != ABSENT].min(initial=time))
    causes: list[str | None] = [None] * len(names)
    for position, coverage in enumerate(await reader.coverage(names, oldest, time + 1)):
        if coverage.gaps:
            row = rows[position : position + 1].copy()
            # A source's clock may run ahead of ours.
            row["time"] = min(row["time"][0], time - 1)
            if Holes(coverage.gaps, coverage.confirmed_ns).forbid(row, np.array([time]))[0]:
                causes[position] = coverage.gaps[-1].cause
    return causes


async def time_of_event(reader: Reader, name: str, event: int, before: int, within: int) -> int:
    """Event numbers wrap, so this is the newest sample that has the number."""
    newest = await reader.at([name], before)
    if not len(newest):
        raise NotFound(f"{name!r} has no sample with event number {event}")
    last = int(newest.rows["time"][0])
    first = max(EARLIEST, last - within)
    if (time := await reader.event_time(name, event, first, last + 1)) is None:
        searched = f"from {format_time(first)} to {format_time(last)}"
        raise NotFound(f"{name!r} has no sample with event number {event} {searched}; change `at` or `within`")
    return time


async def take(reader: Reader, name: str, time: int, count: int) -> Chunks:
    """From the time on, or with a negative count up to it. Either way oldest first, and with a sample at that time."""
    backwards, wanted = count < 0, abs(count)
    start, stop = (EARLIEST, min(LATEST, time + 1)) if backwards else (time, LATEST)
    held: list[Samples] = []
    size = 0
    async with aclosing(reader.samples([name], start, stop, backwards=backwards)) as chunks:
        async for chunk in chunks:
            if backwards:
                held.append(chunk[np.arange(min(wanted, len(chunk)))[::-1]].packed())
                if (size := size + int(held[-1].sizes().sum())) > MAX_TAKEN_BYTES:
                    raise BadQuery(f"count: these samples exceed {MAX_TAKEN_BYTES >> 20} MiB; read a time range")
            else:
                yield chunk[:wanted]
            if (wanted := wanted - len(chunk)) <= 0:
                break
    for chunk in reversed(held):
        yield chunk
