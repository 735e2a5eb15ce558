"""The kind of a value: its type, and for an array that of its elements."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless_common.samples import Samples, ValueType, new_rows

# The type of a row that stands for "no sample", so that a reply keeps a row for each thing asked.
ABSENT = 0
# An array's kind is this plus the type of its elements.
ARRAY_OF = 32

NAMES = {int(type_): type_.name.lower() for type_ in ValueType}
NAMES |= {ARRAY_OF + type_: f"{name}[]" for type_, name in NAMES.items()}


def kinds_of(samples: Samples) -> NDArray[np.uint8]:
    kinds: NDArray[np.uint8] = samples.rows["type"].copy()
    if samples.blobs:
        arrays = kinds == ValueType.ARRAY
        kinds[arrays] = [ARRAY_OF + samples.blobs[index][0] for index in samples.rows["value"][arrays].tolist()]
    return kinds


def is_number(kinds: NDArray[np.uint8]) -> NDArray[np.bool_]:
    return (kinds > ABSENT) & (kinds <= ValueType.FLOAT64)


def numbers_of(samples: Samples, type_: int) -> NDArray[Any]:
    """The values of samples that are all of one numeric type, at their full 64 bits."""
    bits = np.ascontiguousarray(samples.rows["value"])
    if type_ == ValueType.BOOL:
        return bits.astype(np.bool_)
    return bits.view(np.float64 if type_ >= ValueType.FLOAT32 else np.uint64 if type_ == ValueType.UINT64 else np.int64)


def absent(count: int) -> Samples:
    return Samples(new_rows(count))


def pick(samples: Samples, positions: NDArray[np.int64]) -> Samples:
    """The samples at these positions, with an absent one for each -1."""
    return Samples.join([absent(1), samples])[positions + 1]
