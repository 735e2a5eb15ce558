"""Gives the samples of a reply one type.

An appliance's channel never changes type, so some clients decode a whole reply as the type of its first sample. They
read a sample of another type as 0, or cut a double to an integer.
"""

import asyncio
from collections.abc import Collection
from contextlib import aclosing

import numpy as np
from numpy.typing import NDArray

from gapless_archive.api.appliance.messages import PAYLOAD_TYPES
from gapless_archive.model.kinds import ARRAY_OF, is_number, kinds_of
from gapless_archive.query.chunks import Chunks
from gapless_common.alarms import AlarmStatus
from gapless_common.samples import Samples, ValueType
from gapless_common.values import as_floats, encode_array, python_values

_INVALID = 3


async def kinds_in(chunks: Chunks) -> set[int]:
    async with aclosing(chunks):
        return {kind async for chunk in chunks for kind in np.unique(kinds_of(chunk)).tolist()}


async def of_one_type(chunks: Chunks, expected: Collection[int]) -> Chunks:
    """Goes by the `expected` kinds, and by those of the prior sample and the first chunk."""
    async with aclosing(chunks):
        head = [await anext(chunks, Samples()) for _ in range(2)]
        kinds = np.unique(np.concatenate([np.array([*expected], np.uint8), *map(kinds_of, head)]))
        has_arrays = bool(_is_array_of_numbers(kinds).any())
        is_mixed = len({PAYLOAD_TYPES[kind] for kind in kinds.tolist()}) > 1 and (has_arrays or is_number(kinds).any())
        while (chunk := head.pop(0) if head else await anext(chunks, None)) is not None:
            yield await asyncio.to_thread(_as_doubles, chunk, has_arrays) if is_mixed else chunk


def _is_array_of_numbers(kinds: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return (kinds > ARRAY_OF) & (kinds <= ARRAY_OF + ValueType.FLOAT64)


def _as_doubles(samples: Samples, in_arrays: bool) -> Samples:
    """What is no number becomes an invalid NaN."""
    kinds, numbers, rows = kinds_of(samples), as_floats(samples), samples.rows.copy()
    is_array = _is_array_of_numbers(kinds)
    is_foreign = ~is_number(kinds) & ~is_array
    rows["severity"][is_foreign], rows["status"][is_foreign] = _INVALID, AlarmStatus.UDF
    if not in_arrays:
        rows["type"], rows["value"] = ValueType.FLOAT64, numbers.view(np.uint64)
        return Samples(rows)
    arrays = iter(python_values(samples[is_array]))
    values = (next(arrays) if each else numbers[row : row + 1] for row, each in enumerate(is_array.tolist()))
    rows["type"], rows["value"] = ValueType.ARRAY, np.arange(len(rows))
    return Samples(rows, [encode_array(value.astype(np.float64)) for value in values])
