"""Taking in an appliance's history, a piece of its raw reply at a time. `gapless backfill` does the fetching."""

import asyncio
import time
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request
from pydantic import BaseModel, Field

from gapless_archive.api.appliance.raw_reader import History, read_raw
from gapless_archive.api.parameters import Name, Parameters, TheDatabase, TheReader
from gapless_archive.ingest.backfill import backfill, copied_ranges, record_copied
from gapless_archive.model.errors import BadQuery
from gapless_archive.model.results import Described
from gapless_common.metadata import Metadata
from gapless_common.resources.subscription import ChannelName
from gapless_common.times import FIRST_DATE_NS, LAST_DATE_NS, SECOND

router = APIRouter(tags=["backfill"])

Nanoseconds = Annotated[int, Field(ge=FIRST_DATE_NS, le=LAST_DATE_NS)]
# An appliance may not yet hold the samples of the last moments, so a later run must ask for those again.
_SETTLING = 60 * SECOND
_RAW_BODY = {"requestBody": {"content": {"application/octet-stream": {"schema": {"type": "string"}}}}}


class Copy(Parameters):
    channel: ChannelName
    origin: Annotated[Name, Field(max_length=200, description="The appliance's URL.")]


class Piece(Copy):
    from_ns: Nanoseconds = Field(description="Everything from this time to the piece's last sample has been sent.")
    to_ns: Nanoseconds | None = Field(None, description="With the last piece: the end of the range that was asked for.")
    connected: bool = Field(False, description="The appliance was connected from the last sample to `to_ns`.")


class Copied(BaseModel):
    ranges: list[tuple[int, int]] = Field(description="From and to, in nanoseconds.")


class Stored(BaseModel):
    samples: int


@router.get("/api/v1/backfill")
async def copied(query: Annotated[Copy, Query()], database: TheDatabase) -> Copied:
    """What has been copied of a channel's history."""
    return Copied(ranges=await copied_ranges(database, query.origin, query.channel))


@router.post("/api/v1/backfill", openapi_extra=_RAW_BODY)
async def store(query: Annotated[Piece, Query()], request: Request, database: TheDatabase, reader: TheReader) -> Stored:
    """Store whole lines of an appliance's raw reply. Sending them again changes no answer. For the time between two
    pieces to count as covered, the second begins with the last sample of the first."""
    history = await asyncio.to_thread(read_raw, await request.body())
    times = history.samples.rows["time"]
    reached = query.from_ns
    if len(times):
        first, reached = int(times.min()), int(times.max())
        end = max(reached, query.to_ns) if query.connected and query.to_ns is not None else reached
        described = await reader.metadata(query.channel)
        # The appliance gives today's metadata whatever the range, so it must not replace any that was recorded.
        undescribed = history.metadata != Metadata() and not (described and described[0].time_ns <= first)
        since = min(first, described[0].time_ns - 1) if described else first
        try:
            await backfill(
                database,
                query.channel,
                history.samples,
                covered=_covered(history, first, end),
                described=[Described(since, history.metadata)] if undescribed else [],
            )
        except ValueError as error:
            raise BadQuery(str(error)) from None
    # An appliance that fails ends its reply as if there were no more, so only a sample shows how far it got.
    stop = min(reached, time.time_ns() - _SETTLING)
    if query.from_ns < stop:
        await record_copied(database, query.origin, query.channel, query.from_ns, stop)
    return Stored(samples=len(times))


def _covered(history: History, start: int, end: int) -> list[tuple[int, int, str]]:
    times = np.sort(history.samples.rows["time"])
    spans = []
    for lost, regained, marked in sorted(history.losses, key=lambda loss: loss[1]):
        if lost <= 0:
            # The marked sample has the IOC's time, which may be before the connection was back.
            lost = int(times[max(0, int(times.searchsorted(min(regained, marked))) - 1)])
        if start < regained and lost < regained:
            spans.append((start, max(start, lost), "source disconnected"))
            start = regained
    return [*spans, (start, max(start, end), "not recorded")]
