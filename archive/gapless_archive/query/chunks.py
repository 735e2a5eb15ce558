"""A long read is a series of bounded chunks in time order."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

import numpy as np

from gapless_archive.model.columns import run_starts
from gapless_common.samples import Samples

Chunks = AsyncGenerator[Samples, None]


async def only(samples: Samples) -> Chunks:
    yield samples


async def at_least_one(chunks: Chunks) -> Chunks:
    """Leaves out empty chunks, unless there is no other: a reply with no rows still has columns."""
    empty = True
    async with aclosing(chunks):
        async for chunk in chunks:
            if len(chunk):
                empty = False
                yield chunk
    if empty:
        yield Samples()


async def read_ahead(chunks: Chunks) -> Chunks:
    """Reads the next chunk while the caller works on this one."""
    queue: asyncio.Queue[Samples | Exception | None] = asyncio.Queue()

    async def read() -> None:
        try:
            async with aclosing(chunks):
                async for chunk in chunks:
                    queue.put_nowait(chunk)
                    await queue.join()
            queue.put_nowait(None)
        except Exception as error:
            queue.put_nowait(error)

    reading = asyncio.create_task(read())
    try:
        while (item := await queue.get()) is not None:
            if isinstance(item, Exception):
                raise item
            queue.task_done()
            yield item
    finally:
        reading.cancel()


async def gather(chunks: Chunks) -> Samples:
    return Samples.join([chunk async for chunk in at_least_one(chunks)])


def by_channel(samples: Samples) -> dict[int, Samples]:
    """By the position of the name in the read."""
    ordered = samples[np.argsort(samples.rows["channel"], kind="stable")]
    channels = ordered.rows["channel"]
    starts = run_starts(channels).tolist()
    return {int(channels[start]): ordered[start:end] for start, end in zip(starts, [*starts[1:], None], strict=False)}
