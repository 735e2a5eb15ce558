"""Operators that choose among the samples themselves."""

import asyncio
from collections.abc import Callable
from contextlib import aclosing

import numpy as np

from gapless_archive.model.columns import run_starts
from gapless_archive.model.errors import BadQuery
from gapless_archive.query.chunks import Chunks
from gapless_common.samples import Samples
from gapless_common.values import as_floats

MAX_HELD_BYTES = 256 * 2**20

# Given samples and the width of a bin. Choosing again among the chosen must change nothing.
Chooser = Callable[[Samples, int], Samples]


def last_of_each(samples: Samples, width: int) -> Samples:
    starts = run_starts(samples.rows["time"] // width)
    return samples[np.append(starts, len(samples))[1:] - 1]


def outline_of_each(samples: Samples, width: int) -> Samples:
    """The first, the least, the greatest and the last, each once and at its own time."""
    starts, values = run_starts(samples.rows["time"] // width), as_floats(samples)
    sizes = np.diff(starts, append=len(samples))
    chosen = [starts, starts + sizes - 1]
    for extreme in (np.fmin, np.fmax):
        hits = np.flatnonzero(values == np.repeat(extreme.reduceat(values, starts), sizes))
        chosen.append(hits[run_starts(starts.searchsorted(hits, "right"))])
    return samples[np.unique(np.concatenate(chosen))]


async def chosen_in_bins(chunks: Chunks, width: int, choose: Chooser) -> Chunks:
    async def thinned() -> Chunks:
        async with aclosing(chunks):
            async for chunk in chunks:
                yield (await asyncio.to_thread(choose, chunk, width)).packed()

    async with aclosing(whole_bins(thinned(), width)) as whole:
        async for chunk in whole:
            yield choose(chunk, width)


async def whole_bins(chunks: Chunks, width: int) -> Chunks:
    """The same samples, in chunks that split no bin."""
    held: list[Samples] = []
    async with aclosing(chunks):
        async for chunk in chunks:
            if not len(chunk):
                continue
            times = chunk.rows["time"]
            last_bin = int(times[-1]) // width * width
            cut = int(times.searchsorted(last_bin))
            if cut or (held and held[-1].rows["time"][-1] < last_bin):
                yield Samples.join([*held, chunk[:cut]])
                held = []
            held.append(chunk[cut:].packed())
            check_held(held, "one bin holds too many samples for this operator; use narrower bins")
    if held:
        yield Samples.join(held)


def check_held(held: list[Samples], complaint: str) -> None:
    if sum(part.rows.nbytes + sum(map(len, part.blobs)) for part in held) > MAX_HELD_BYTES:
        raise BadQuery(complaint)


async def every_nth(chunks: Chunks, step: int) -> Chunks:
    skip = 0
    async with aclosing(chunks):
        async for chunk in chunks:
            yield chunk[skip::step]
            skip = (skip - len(chunk)) % step
