"""Reads that give something made from samples: alignments and bins."""

from contextlib import aclosing
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import Field

from gapless_archive.api.formats.frame import Frame, nullable, sample_frame, times
from gapless_archive.api.parameters import (
    Formatted,
    ManyChannels,
    Name,
    OneChannel,
    Paged,
    Ranged,
    Text,
    TheDatabase,
    TheReader,
    TheTables,
    length_of_time,
)
from gapless_archive.api.replies import TABLE, Frames
from gapless_archive.model.errors import BadQuery
from gapless_archive.query.chunks import gather, only
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.align import Alignment, Match, align
from gapless_archive.query.reads.bins import MAX_BINS, Grid, bins_of, variance
from gapless_archive.query.reads.coverage import Holes
from gapless_archive.query.reads.fields import with_field
from gapless_archive.query.reads.search import require_known
from gapless_common.times import SECOND

MAX_ALIGNED = 5000

router = APIRouter(tags=["samples"], responses=TABLE)


class AlignQuery(ManyChannels, Paged):
    reference: Name = Field(description="Each of its samples makes a row. `field` does not apply to it.")
    match: Match = Field(
        "previous",
        description="`previous`: the last sample up to the reference's time. `nearest`: the nearest in time. "
        "`event`: the nearest with the same event number.",
    )
    tolerance: Text | None = Field(
        None, description="The greatest distance in time. `nearest` needs one, and for `event` it defaults to 1s."
    )
    confirmed: bool = Field(
        False, description="Match a sample from before a gap too, if the source gave it again when the gap ended."
    )

    def rule(self) -> Alignment:
        if self.tolerance is not None:
            return Alignment(self.match, length_of_time("tolerance", self.tolerance, least=0), self.confirmed)
        if self.match == "nearest":
            raise BadQuery("match=nearest needs a tolerance, such as 100ms")
        return Alignment(self.match, SECOND if self.match == "event" else None, self.confirmed)


class BinsQuery(OneChannel, Ranged, Formatted):
    width: Text | None = Field(None, description="Such as `1h`. These bins are aligned to the Unix epoch.")
    bins: int | None = Field(None, ge=1, le=MAX_BINS, description="At most so many. Without a width, 1,000.")


@router.get("/api/v1/align")
async def aligned(
    query: Annotated[AlignQuery, Query()], database: TheDatabase, reader: TheReader, tables: TheTables
) -> Response:
    """The reference's time, value, severity and event, and beside them `NAME.time`, `NAME.value` and `NAME.severity`
    of each channel. They are null where no sample matches, or a gap lies between. JSON is paged as for `data`."""
    return await post_align(query, database, reader, tables)


@router.post("/api/v1/align")
async def post_align(query: AlignQuery, database: TheDatabase, reader: TheReader, tables: TheTables) -> Response:
    """The same, for more names than a URL holds."""
    (start, stop), rule = query.range(), query.rule()
    await require_known(reader, [query.reference])
    names = await query.names(database, reader, MAX_ALIGNED)

    async def frames() -> Frames:
        async with aclosing(align(reader, query.reference, names, start, stop, rule)) as pieces:
            async for reference, matched in pieces:
                frame = sample_frame(reference, ("severity", "event"))
                for name, samples in zip(names, matched, strict=True):
                    picked = await gather(with_field(reader, [name], only(samples), query.field))
                    frame |= sample_frame(picked, ("severity",), f"{name}.")
                yield frame

    rows = max(1, query.page_size() // (1 + len(names))) if query.limit is None else query.page_size()
    return tables.reply(frames(), query.format, {"reference": query.reference}, rows)


@router.get("/api/v1/bins")
async def binned(query: Annotated[BinsQuery, Query()], reader: TheReader, tables: TheTables) -> Response:
    """For each bin its start, the count of samples, the min, max, mean and std of the numbers among them, the worst
    severity, and whether a gap touches it. A range that is left open ends at the channel's first or last sample."""
    if query.width is not None and query.bins:
        raise BadQuery("give width or bins, and not both")
    width = None if query.width is None else length_of_time("width", query.width)
    start, stop = query.range()
    names = await query.known(reader)
    if query.start is None or query.stop is None:
        [facts] = await reader.facts(names)
        first, last = (facts.first_ns, facts.last_ns + 1) if facts else (0, 0)
        start, stop = first if query.start is None else start, last if query.stop is None else stop
        stop = max(start, stop) if facts else start
    grid = Grid.of_width(start, stop, width) if width else Grid.of_count(start, stop, query.bins or 1000)

    async def frames() -> Frames:
        yield await _bin_frame(reader, query, start, stop, grid)

    return tables.reply(frames(), query.format, {"channel": query.channel, "width_ns": grid.width})


async def _bin_frame(reader: Reader, query: BinsQuery, start: int, stop: int, grid: Grid) -> Frame:
    names = [query.channel]
    if query.field:
        found = await bins_of(with_field(reader, names, reader.samples(names, start, stop), query.field), grid)
    else:
        found = await reader.bins(query.channel, start, stop, grid.width, origin=grid.origin)
    bins = grid.with_empty(found)
    [coverage] = await reader.coverage(names, start, stop)
    # A gap that lasts reaches now, and no further.
    ends = np.minimum(bins["time"] + grid.width, stop) - 1
    gap = Holes(coverage.gaps).touch(np.maximum(bins["time"], start), ends) & (bins["time"] <= query.now)
    statistics = {name: bins[name] for name in ("min", "max", "mean")} | {"std": np.sqrt(variance(bins))}
    return {
        "time": times(bins["time"]),
        "count": bins["count"],
        **{name: nullable(column, bins["numbers"] == 0) for name, column in statistics.items()},
        "severity": bins["severity"].astype(np.uint8),
        "gap": gap,
    }
