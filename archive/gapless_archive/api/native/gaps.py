"""What was not recorded, and why."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from gapless_archive.api.parameters import ManyChannels, OneChannel, Ranged, TheDatabase, TheReader
from gapless_archive.diagnosis.causes import Gap
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.coverage import covered_fraction

router = APIRouter(tags=["gaps"])


class GapsQuery(OneChannel, Ranged):
    pass


class CoverageQuery(ManyChannels, Ranged):
    pass


class ChannelGaps(BaseModel):
    channel: str
    gaps: list[Gap] = Field(description="Those that touch the range, whole.")
    confirmed_ns: list[int] = Field(
        description="The ends of those after which the source gave its current value, so the last sample holds again."
    )
    since_ns: int | None = Field(description="When the channel was first covered, or else first named.")
    coverage: float | None = Field(description="The fraction of the range, from `since_ns` to now, that is no gap.")


class Coverage(BaseModel):
    channels: list[ChannelGaps]


@router.get("/api/v1/gaps")
async def gaps(query: Annotated[GapsQuery, Query()], reader: TheReader) -> ChannelGaps:
    """One channel's gaps, each with its cause."""
    query.range()
    return (await _gaps_of(reader, await query.known(reader), query))[0]


@router.get("/api/v1/coverage")
async def coverage(query: Annotated[CoverageQuery, Query()], database: TheDatabase, reader: TheReader) -> Coverage:
    """The gaps of many channels."""
    return await post_coverage(query, database, reader)


@router.post("/api/v1/coverage")
async def post_coverage(query: CoverageQuery, database: TheDatabase, reader: TheReader) -> Coverage:
    """The same, for more names than a URL holds."""
    return Coverage(channels=await _gaps_of(reader, await query.names(database, reader), query))


async def _gaps_of(reader: Reader, names: list[str], query: Ranged) -> list[ChannelGaps]:
    start, stop = query.range()
    coverages = await reader.coverage(names, start, stop)
    return await asyncio.to_thread(
        lambda: [
            ChannelGaps(
                channel=name,
                gaps=[Gap(**gap._asdict()) for gap in each.gaps],
                confirmed_ns=sorted(each.confirmed_ns),
                since_ns=each.since_ns,
                coverage=covered_fraction(each, start, stop, query.now),
            )
            for name, each in zip(names, coverages, strict=True)
        ]
    )
