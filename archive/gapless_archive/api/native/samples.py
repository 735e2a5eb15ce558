"""Reads that give samples as they were stored."""

from contextlib import aclosing
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Response
from pydantic import Field

from gapless_archive.api.formats.as_json import MAX_ROWS
from gapless_archive.api.formats.frame import sample_frame
from gapless_archive.api.parameters import (
    MAX_INT64,
    Detailed,
    ManyChannels,
    OneChannel,
    Paged,
    Text,
    TheDatabase,
    TheReader,
    TheTables,
    Timed,
    length_of_time,
)
from gapless_archive.api.replies import TABLE, Frames
from gapless_archive.model.errors import BadQuery
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.chunks import Chunks, at_least_one, gather, only, read_ahead
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads import values as at_a_time
from gapless_archive.query.reads.fields import with_field
from gapless_archive.query.reads.steps import EventCondition, scan

router = APIRouter(tags=["samples"], responses=TABLE)


class DataQuery(OneChannel, Paged, Detailed):
    pass


class SeriesQuery(ManyChannels, Paged, Detailed):
    pass


class ValuesQuery(ManyChannels, Timed, Detailed):
    at: Text | None = Field(None, description="By default the newest values.")
    gaps: bool = Field(False, description="Add the column `gap`: the cause of a gap between the sample and the time.")


class TakeQuery(OneChannel, Timed, Detailed):
    count: int = Field(ge=-MAX_ROWS, le=MAX_ROWS, description="Forwards, or if negative backwards.")
    at: Text | None = Field(None, description="Where to count from. By default the oldest or the newest sample.")
    event: int | None = Field(None, ge=0, le=MAX_INT64, description="Count from the last sample up to `at` with this.")
    within: Text = Field("7d", description="How far back the event is looked for.")


class ScanQuery(DataQuery):
    step: Text = Field(description="Such as `1m`. Steps are aligned to the Unix epoch.")
    event: int | None = Field(None, ge=0, le=MAX_INT64, description="Only samples with this event number.")
    modulus: int | None = Field(None, ge=1, le=MAX_INT64, description="Compare `event` modulo this. It defaults to 0.")


@router.get("/api/v1/data")
async def data(query: Annotated[DataQuery, Query()], reader: TheReader, tables: TheTables) -> Response:
    """One channel over a range. JSON holds up to 2,000,000 samples; if there are more, `truncated` is true and
    `next_from` is the `from` of the next page."""
    start, stop = query.range()
    names = await query.known(reader)
    frames = _frames(reader, names, reader.samples(names, start, stop), query)
    return tables.reply(frames, query.format, {"channel": query.channel}, query.page_size())


@router.get("/api/v1/series")
async def series(
    query: Annotated[SeriesQuery, Query()], database: TheDatabase, reader: TheReader, tables: TheTables
) -> Response:
    """Many channels over a range, as one table in time order. JSON is paged as for `data`."""
    return await post_series(query, database, reader, tables)


@router.post("/api/v1/series")
async def post_series(query: SeriesQuery, database: TheDatabase, reader: TheReader, tables: TheTables) -> Response:
    """The same, for more names than a URL holds."""
    start, stop = query.range()
    names = await query.names(database, reader)
    frames = _frames(reader, names, reader.samples(names, start, stop), query)
    return tables.reply(frames, query.format, {}, query.page_size(), mixed=True)


@router.get("/api/v1/values")
async def values(
    query: Annotated[ValuesQuery, Query()], database: TheDatabase, reader: TheReader, tables: TheTables
) -> Response:
    """A row for each channel: its last sample at or before a time, or nulls."""
    return await post_values(query, database, reader, tables)


@router.post("/api/v1/values")
async def post_values(query: ValuesQuery, database: TheDatabase, reader: TheReader, tables: TheTables) -> Response:
    """The same, for more names than a URL holds."""
    time = query.moment("at", query.at, LATEST)
    names = await query.names(database, reader)

    async def frames() -> Frames:
        found = await at_a_time.values_at(reader, names, time)
        picked = await gather(with_field(reader, names, only(found), query.field))
        frame = {"channel": np.array(names, object), **sample_frame(picked, query.column)}
        if query.gaps:
            frame["gap"] = np.array(await at_a_time.doubts(reader, names, found, min(time, query.now)), object)
        yield frame

    return tables.reply(frames(), query.format, {})


@router.get("/api/v1/take")
async def take(query: Annotated[TakeQuery, Query()], reader: TheReader, tables: TheTables) -> Response:
    """A count of samples from a time or an event, oldest first. A sample at that very time is included."""
    if not query.count:
        raise BadQuery("count must not be zero")
    within = length_of_time("within", query.within)
    time = query.moment("at", query.at, LATEST if query.count < 0 or query.event is not None else EARLIEST)
    names = await query.known(reader)
    if query.event is not None:
        time = await at_a_time.time_of_event(reader, query.channel, query.event, time, within)
    frames = _frames(reader, names, at_a_time.take(reader, query.channel, time, query.count), query)
    return tables.reply(frames, query.format, {"channel": query.channel})


@router.get("/api/v1/scan")
async def thinned(query: Annotated[ScanQuery, Query()], reader: TheReader, tables: TheTables) -> Response:
    """The first sample of each step, among those that meet the condition. JSON is paged as for `data`."""
    start, stop = query.range()
    step = length_of_time("step", query.step)
    condition = None
    if query.event is not None or query.modulus:
        condition = EventCondition(query.modulus, query.event or 0)
        if query.modulus and condition.remainder >= query.modulus:
            raise BadQuery("event must be less than modulus")
    names = await query.known(reader)
    frames = _frames(reader, names, scan(reader, query.channel, start, stop, step, condition), query)
    return tables.reply(frames, query.format, {"channel": query.channel}, query.page_size())


async def _frames(reader: Reader, names: list[str], chunks: Chunks, query: Detailed) -> Frames:
    labels = np.array(names, object)
    async with aclosing(with_field(reader, names, at_least_one(read_ahead(chunks)), query.field)) as picked:
        async for chunk in picked:
            frame = sample_frame(chunk, query.column)
            yield {"channel": labels[chunk.rows["channel"]], **frame} if isinstance(query, ManyChannels) else frame
