"""What is running, and which channels there are."""

import bisect
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from gapless_archive.api.parameters import Name, OneChannel, Searching, TheDatabase, TheReader
from gapless_archive.master.placements import Channel, State, describe
from gapless_archive.master.status import Status, read_status
from gapless_archive.query.reads.search import Search, search
from gapless_common.metadata import Metadata

router = APIRouter(tags=["state"])


class ChannelsQuery(Searching):
    subscription: Name | None = None
    state: State | None = Field(None, description="`Unlisted` is a channel that no Subscription names.")
    quarantined: bool | None = None
    after: Name | None = Field(None, description="The `next` of the page before.")
    limit: int = Field(1000, ge=1, le=10_000)


class ChannelPage(BaseModel):
    channels: list[Channel]
    total: int = Field(description="How many match, on all pages.")
    next: str | None = Field(description="Null on the last page.")


class MetadataChange(BaseModel):
    time_ns: int
    metadata: Metadata


class ChannelDetails(Channel):
    first_ns: int | None = Field(description="The time of the oldest sample ever stored.")
    last_ns: int | None
    metadata: Metadata | None = Field(description="Units, limits and labels as they are now.")
    metadata_history: list[MetadataChange] = Field(description="Oldest first.")


@router.get("/api/v1/status")
async def status(database: TheDatabase) -> Status:
    """Masters, workers, counts of channels, Subscriptions, and what is wrong with the resources."""
    return await read_status(database)


@router.get("/api/v1/channels")
async def channels(query: Annotated[ChannelsQuery, Query()], database: TheDatabase, reader: TheReader) -> ChannelPage:
    """The channels that meet every filter, by name, with their state, holders, rate and reason."""
    wanted = Search(query.glob, query.regex, query.label, query.subscription, query.state, query.quarantined)
    names = await search(database, reader, wanted)
    first = bisect.bisect_right(names, query.after) if query.after else 0
    page = names[first : first + query.limit]
    following = page[-1] if first + query.limit < len(names) else None
    return ChannelPage(channels=await describe(database, page), total=len(names), next=following)


@router.get("/api/v1/channel")
async def channel(query: Annotated[OneChannel, Query()], database: TheDatabase, reader: TheReader) -> ChannelDetails:
    """One channel, with its units, limits and labels and their history."""
    names = await query.known(reader)
    [placed], [facts] = await describe(database, names), await reader.facts(names)
    history = [MetadataChange(**change._asdict()) for change in await reader.metadata(query.channel)]
    return ChannelDetails(
        **placed.model_dump(),
        first_ns=facts.first_ns if facts else None,
        last_ns=facts.last_ns if facts else None,
        metadata=history[-1].metadata if history else None,
        metadata_history=history,
    )
