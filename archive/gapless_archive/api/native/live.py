"""Updates as they are stored, as server-sent events."""

import asyncio
import time
from contextlib import aclosing
from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Request, Response
from pydantic import Field

from gapless_archive.api.errors import explain
from gapless_archive.api.formats.as_json import json_columns
from gapless_archive.api.formats.frame import USUAL_DETAILS, sample_frame
from gapless_archive.api.formats.json_values import dumps
from gapless_archive.api.parameters import ManyChannels, Name, Text, TheDatabase, TheReader, length_of_time
from gapless_archive.api.replies import Body, Stream
from gapless_archive.model.errors import BadQuery, FellBehind, Unreadable
from gapless_archive.query.chunks import Chunks
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.fields import with_field
from gapless_common.database import UNAVAILABLE
from gapless_common.samples import Samples

MAX_STREAMS = 100
MAX_LIVE_CHANNELS = 10_000
# Often enough that no proxy takes the stream for dead.
_HEARTBEAT_SECONDS = 5

router = APIRouter(tags=["samples"], responses={200: {"content": {"text/event-stream": {}}}})


class LiveQuery(ManyChannels):
    field: Name | None = Field(None, description="Read this member of each structure.")
    initial: bool = Field(True, description="Begin with each channel's newest sample.")
    duration: Text | None = Field(None, description="End after this long, such as `10s`. By default never.")


@router.get("/api/v1/live", response_class=Response)
async def live(
    query: Annotated[LiveQuery, Query()], request: Request, database: TheDatabase, reader: TheReader
) -> Response:
    """Each `samples` event is a table like that of `series`; the first says that the stream is listening. The last
    event is `end`, or `error` with a message."""
    return await post_live(query, request, database, reader)


@router.post("/api/v1/live", response_class=Response)
async def post_live(query: LiveQuery, request: Request, database: TheDatabase, reader: TheReader) -> Response:
    """The same, for more names than a URL holds."""
    seconds = length_of_time("duration", query.duration) / 1e9 if query.duration else float("inf")
    names = await query.names(database, reader, MAX_LIVE_CHANNELS)
    chunks = with_field(reader, names, _updates(reader, names, query.initial), query.field)
    events = _events(chunks, names, seconds, request.app.state.stopping, request.app.state.live_streams)
    reply = Stream(events, "text/event-stream")
    reply.headers.update({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
    return reply


async def _updates(reader: Reader, names: list[str], initial: bool) -> Chunks:
    async with aclosing(reader.follow(names)) as updates:
        await anext(updates)
        newest = await reader.at(names) if initial else Samples()
        yield newest
        # What was stored between those two steps comes in both.
        first = await anext(updates)
        given = set(await asyncio.to_thread(_identities, newest))
        yield first[np.array([each not in given for each in await asyncio.to_thread(_identities, first)], bool)]
        async for chunk in updates:
            yield chunk


def _identities(samples: Samples) -> list[tuple[object, ...]]:
    rows = samples.rows[["channel", "time", "severity", "status", "value"]].tolist()
    pairs = zip(rows, samples.has_blob().tolist(), strict=True)
    return [(*row[:-1], bytes(samples.blobs[row[-1]])) if has_blob else row for row, has_blob in pairs]


async def _events(
    chunks: Chunks, names: list[str], seconds: float, stopping: asyncio.Event, streams: asyncio.Semaphore
) -> Body:
    if streams.locked():
        raise HTTPException(429, f"this archive process already serves {MAX_STREAMS} live streams")
    labels = np.array(names, object)

    def encode(chunk: Samples) -> bytes:
        frame = {"channel": labels[chunk.rows["channel"]], **sample_frame(chunk, (*USUAL_DETAILS, "type"))}
        return _event("samples", json_columns(frame))

    async with streams, aclosing(chunks):
        yield await asyncio.to_thread(encode, await anext(chunks))
        began = spoke = time.monotonic()
        try:
            async for chunk in chunks:
                if len(chunk) or time.monotonic() - spoke > _HEARTBEAT_SECONDS:
                    yield await asyncio.to_thread(encode, chunk) if len(chunk) else b":\n\n"
                    spoke = time.monotonic()
                if stopping.is_set():
                    yield _event("error", {"message": "this archive process is stopping; connect again"})
                    return
                if time.monotonic() - began > seconds:
                    yield _event("end", {})
                    return
        except FellBehind as error:
            yield _event("error", {"message": f"the stream fell behind and would miss samples: {error}"})
        except (BadQuery, Unreadable, *UNAVAILABLE) as error:
            yield _event("error", {"message": explain(error)[1]})


def _event(name: str, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), dumps(data))
