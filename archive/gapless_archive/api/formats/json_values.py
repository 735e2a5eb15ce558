"""Values as valid JSON: NaN and the infinities are strings, and bytes are base64."""

import base64
import math
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from gapless_archive.model.kinds import ABSENT, numbers_of
from gapless_common.samples import FIRST_BLOB_TYPE, Samples, ValueType
from gapless_common.values import python_values

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def dumps(value: object) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)


def plain_values(samples: Samples) -> Any:
    """A list or an array, for `dumps`. An absent sample is None."""
    types = samples.rows["type"]
    present = np.flatnonzero(np.bincount(types)).tolist()
    if len(present) == 1 and ABSENT < present[0] < FIRST_BLOB_TYPE:
        return plain_array(numbers_of(samples, present[0]))
    values = np.full(len(samples), None)
    for type_ in filter(None, present):
        chosen = samples[types == type_]
        if type_ < FIRST_BLOB_TYPE:
            values[types == type_] = _objects(numbers_of(chosen, type_))
        else:
            decoded = python_values(chosen)
            plain = decoded if type_ == ValueType.STRING else map(_plain, decoded)
            values[types == type_] = np.fromiter(plain, object, len(chosen))
    return values.tolist()


def plain_list(samples: Samples) -> list[Any]:
    values = plain_values(samples)
    return values if isinstance(values, list) else list(values.tolist())


def plain_array(array: NDArray[Any]) -> Any:
    """For `dumps`. A masked element is None."""
    data, masked = np.ma.getdata(array), np.ma.getmaskarray(array)
    if masked.size and masked.all():
        return [None] * len(array)
    writable = data.dtype.kind in "biu" or (data.dtype.kind == "f" and np.isfinite(data).all())
    if writable and data.ndim and data.size and not masked.any():
        return np.ascontiguousarray(data, np.float64 if data.dtype.kind == "f" else None)
    values = _objects(data)
    values[masked] = None
    return values.tolist()


def _objects(array: NDArray[Any]) -> NDArray[Any]:
    values = array.astype(object)
    if array.dtype.kind == "f":
        for text, where in (("NaN", np.isnan), ("Infinity", np.isposinf), ("-Infinity", np.isneginf)):
            values[where(array)] = text
    return values


def _plain(value: object, depth: int = 0) -> object:
    match value:
        case np.ndarray():
            return plain_array(value)
        case bytes():
            return base64.b64encode(value).decode()
        case float() if not math.isfinite(value):
            return _NOT_FINITE[str(value)]
        case dict() | list() if depth and depth % 100 == 0:
            # The encoder has a limit on nesting, which is lower than that of what can be stored.
            return orjson.Fragment(dumps(_plain(value)))
        case dict():
            return dict(zip(map(str, value), map(_plain, value.values(), [depth + 1] * len(value)), strict=True))
        case list():
            return list(map(_plain, value, [depth + 1] * len(value)))
    return value
