"""The appliance's operators, such as `mean_600`, by name."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from gapless_archive.api.appliance import selection
from gapless_archive.api.appliance.binning import Binning, doubles, in_pieces
from gapless_archive.api.appliance.retrieval import Retrieval
from gapless_archive.api.appliance.statistics import OF_SAMPLES, OF_SUMMARIES, Groups
from gapless_archive.model.errors import BadQuery
from gapless_archive.query.chunks import Chunks, only
from gapless_archive.query.reads.bins import Bins, variance
from gapless_archive.query.reads.steps import scan
from gapless_common.samples import Samples, ValueType, new_rows
from gapless_common.times import SECOND
from gapless_common.values import as_floats

_DAY = 86400 * SECOND


@dataclass(frozen=True)
class Operator:
    name: str
    # Seconds in a bin, a step, or a number of points.
    number: int
    # The 2 of `flyers_600_2`.
    deviations: float = 3

    @classmethod
    def parse(cls, text: str) -> "Operator":
        name, *arguments = text.split("_")
        if name not in _OPERATORS:
            raise BadQuery(f"unknown operator {name[:60]!r}; there are {', '.join(sorted(_OPERATORS))}")
        if not (
            match := re.fullmatch(r"(?:([0-9]{1,9})(?:\.0*)?(?:_([0-9]{1,3}(?:\.[0-9]+)?))?)?", "_".join(arguments))
        ):
            raise BadQuery(f"{text[:60]!r} must be such as {name}_600, with a whole number of at most nine digits")
        if not (number := int(match[1] or (1000 if name.startswith("optim") else 900))):
            raise BadQuery(f"the number of {text!r} must be 1 or more")
        return cls(name, number, float(match[2] or 3))

    @property
    def width(self) -> int:
        return self.number * SECOND

    async def apply(self, retrieval: Retrieval) -> Chunks:
        return await _OPERATORS[self.name](self, retrieval)


async def _first_sample(operator: Operator, retrieval: Retrieval) -> Chunks:
    return retrieval.after_prior(_firsts(retrieval, operator.width))


async def _last_sample(operator: Operator, retrieval: Retrieval) -> Chunks:
    return retrieval.after_prior(selection.chosen_in_bins(retrieval.in_range(), operator.width, selection.last_of_each))


async def _outline(operator: Operator, retrieval: Retrieval) -> Chunks:
    return retrieval.after_prior(
        selection.chosen_in_bins(retrieval.in_range(), operator.width, selection.outline_of_each)
    )


async def _nth(operator: Operator, retrieval: Retrieval) -> Chunks:
    return selection.every_nth(retrieval.in_range(), operator.number)


async def _ncount(_: Operator, retrieval: Retrieval) -> Chunks:
    count = int((await Binning(retrieval, _DAY).summaries())["count"].sum())
    rows = new_rows(1)
    rows["time"], rows["value"] = retrieval.start, count
    rows["type"] = ValueType.INT32 if count < 2**31 else ValueType.INT64
    return only(Samples(rows))


async def _sample_fill(operator: Operator, retrieval: Retrieval) -> Chunks:
    binning = Binning(retrieval, operator.width)
    if operator.name == "firstFill":
        chunks = _firsts(retrieval, operator.width)
    else:
        chunks = selection.chosen_in_bins(retrieval.in_range(), operator.width, selection.last_of_each)
    return await _filled(binning, binning.seed(), chunks)


async def _of_summaries(operator: Operator, retrieval: Retrieval) -> Chunks:
    binning = Binning(retrieval, operator.width)
    bins = binning.seeded(await binning.summaries())
    if operator.name != "count" and await _has_no_numbers(retrieval, bins):
        return await _last_sample(operator, retrieval)
    with np.errstate(all="ignore"):
        values = OF_SUMMARIES[operator.name](bins)
    centres, source, empty = await binning.fill(bins["time"])
    # As in the appliance, an empty bin counts nothing.
    zeroed = empty & (operator.name == "count")
    return in_pieces(
        doubles(centres, np.where(zeroed, 0, values[source]), np.where(zeroed, 0, bins["severity"][source]))
    )


async def _of_samples(operator: Operator, retrieval: Retrieval) -> Chunks:
    binning = Binning(retrieval, operator.width)
    if await _has_no_numbers(retrieval, binning.seeded(await binning.summaries())):
        return await _last_sample(operator, retrieval)

    @np.errstate(all="ignore")
    def reduce(samples: Samples) -> Samples:
        rows = samples.rows
        groups = Groups(rows["time"] // operator.width, as_floats(samples))
        values = OF_SAMPLES[operator.name](groups)
        return doubles(rows["time"][groups.starts], values, np.maximum.reduceat(rows["severity"], groups.starts))

    chunks = _each(reduce, selection.whole_bins(retrieval.in_range(), operator.width))
    return await _filled(binning, reduce(binning.seed()), chunks)


async def _flyers(operator: Operator, retrieval: Retrieval) -> Chunks:
    @np.errstate(all="ignore")
    def choose(samples: Samples) -> Samples:
        scores = Groups(samples.rows["time"] // operator.width, as_floats(samples)).scores()
        return samples[(np.abs(scores) > operator.deviations) == (operator.name == "flyers")]

    return _each(choose, selection.whole_bins(retrieval.in_range(), operator.width))


async def _optimized(operator: Operator, retrieval: Retrieval) -> Chunks:
    seconds = max(1, (retrieval.end // SECOND - retrieval.start // SECOND) // operator.number)
    binning = Binning(retrieval, seconds * SECOND)
    summaries = await binning.summaries()
    if summaries["count"].sum() <= operator.number:
        return retrieval.after_prior(retrieval.in_range())
    if await _has_no_numbers(retrieval, bins := binning.seeded(summaries)):
        return await _last_sample(Operator("lastSample", seconds), retrieval)
    centres, source, empty = await binning.fill(bins["time"])
    values = np.stack((bins["mean"], np.sqrt(variance(bins)), bins["min"], bins["max"], bins["numbers"]), 1)[source]
    if operator.name == "optimLastSample":
        values[empty] = 0
        for column in (0, 2, 3):
            values[empty, column] = bins["last_value"][source[empty]]
    return in_pieces(await asyncio.to_thread(doubles, centres, values, bins["severity"][source]))


async def _each(change: Callable[[Samples], Samples], chunks: Chunks) -> Chunks:
    async with aclosing(chunks):
        async for chunk in chunks:
            yield await asyncio.to_thread(change, chunk)


def _firsts(retrieval: Retrieval, width: int) -> Chunks:
    return scan(retrieval.reader, retrieval.name, retrieval.start, retrieval.end + 1, width)


async def _filled(binning: Binning, seed: Samples, chunks: Chunks) -> Chunks:
    """The chunks have one sample in each bin that has any."""
    held = [seed]
    async with aclosing(chunks):
        async for chunk in chunks:
            held.append(chunk.packed())
            selection.check_held(held, "the reply is too large to fill; use wider bins or a shorter range")
    samples = Samples.join(held)
    filling = await binning.fill(samples.rows["time"])
    filled = samples[filling.source]
    filled.rows["time"] = filling.centres
    return in_pieces(filled)


async def _has_no_numbers(retrieval: Retrieval, bins: Bins) -> bool:
    """Grafana asks for the mean of any channel. For text and arrays, the last sample of each bin serves better."""
    if bins["numbers"].any():
        return False
    return bool((await retrieval.reader.at([retrieval.name], retrieval.end)).has_blob().any())


_OPERATORS: dict[str, Callable[[Operator, Retrieval], Awaitable[Chunks]]] = {
    "firstSample": _first_sample,
    "lastSample": _last_sample,
    "firstFill": _sample_fill,
    "lastFill": _sample_fill,
    "caplotbinning": _outline,
    "flyers": _flyers,
    "ignoreflyers": _flyers,
    "nth": _nth,
    "ncount": _ncount,
    "optimized": _optimized,
    "optimLastSample": _optimized,
    **dict.fromkeys(OF_SUMMARIES, _of_summaries),
    **dict.fromkeys(OF_SAMPLES, _of_samples),
}
