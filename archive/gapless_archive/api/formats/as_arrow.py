"""A table as an Arrow IPC stream."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gapless_archive.api.formats.frame import Frame
from gapless_archive.api.formats.json_values import dumps, plain_list
from gapless_archive.model.kinds import ABSENT, ARRAY_OF, NAMES, is_number, kinds_of, numbers_of
from gapless_common.samples import FIRST_BLOB_TYPE, Samples, ValueType
from gapless_common.values import DTYPES, as_floats, python_values

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_FLOAT64 = int(ValueType.FLOAT64)


class ArrowWriter:
    """A stream has one schema, and a channel may change its type. So `value` has the type of the first values, and a
    later one that does not fit it is JSON in `other_value`."""

    media_type = "application/vnd.apache.arrow.stream"

    def __init__(self, *, mixed: bool = False) -> None:
        # With many channels in one column, the next may have another type of number.
        self._mixed = mixed
        self._kinds: dict[str, int] = {}
        self._begun = False

    def write(self, frame: Frame) -> list[bytes | memoryview]:
        columns: dict[str, pa.Array] = {}
        for name, column in frame.items():
            if isinstance(column, Samples):
                prefix = name.removesuffix("value")
                columns |= {prefix + part: array for part, array in self._values(name, column).items()}
            else:
                columns[name] = arrow_array(column)
        batch = pa.record_batch(columns)
        messages = [batch] if self._begun else [batch.schema, batch]
        self._begun = True
        return [memoryview(message.serialize()).cast("B") for message in messages]

    def finish(self) -> bytes:
        return _END_OF_STREAM

    def _values(self, name: str, samples: Samples) -> dict[str, pa.Array]:
        kinds = kinds_of(samples)
        if name not in self._kinds:
            self._kinds[name] = self._choose_kind(kinds)
        kind = self._kinds[name]
        fits = kinds == kind
        if fits.all():
            return _typed(samples, kind) | {"other_value": pa.nulls(len(samples), pa.string())}
        if kind == _FLOAT64:
            floats = as_floats(samples)
            fits |= is_number(kinds) & ((kinds == ValueType.FLOAT32) | (np.abs(floats) < 2**53))
            columns = {"value": pa.array(floats, mask=~fits)}
        else:
            columns = {part: spread(array, fits) for part, array in _typed(samples[fits], kind).items()}
        odd = ~fits & (kinds != ABSENT)
        pairs = zip(kinds[odd].tolist(), plain_list(samples[odd]), strict=True)
        texts = pa.array([dumps({"type": NAMES[type_], "value": value}) for type_, value in pairs], pa.string())
        return columns | {"other_value": spread(texts, odd)}

    def _choose_kind(self, kinds: NDArray[np.uint8]) -> int:
        present = kinds[kinds != ABSENT]
        if len(present) and (present == present[0]).all() and not self._mixed:
            return int(present[0])
        return _FLOAT64 if not len(present) or is_number(present).any() else int(np.bincount(present).argmax())


def arrow_array(column: NDArray[Any]) -> pa.Array:
    data = np.ascontiguousarray(np.ma.getdata(column))
    mask = np.ma.getmaskarray(column) if np.ma.isMaskedArray(column) else None
    if data.dtype.kind == "M":
        return pa.array(data.view(np.int64), mask=mask).view(pa.timestamp("ns", "UTC"))
    return pa.array(data, pa.string() if data.dtype.kind == "O" else None, mask=mask)


def spread(array: pa.Array, where: NDArray[np.bool_]) -> pa.Array:
    """The elements at the places that are true, with nulls between."""
    return array.take(pa.array(where.cumsum() - 1, mask=~where))


def _typed(samples: Samples, kind: int) -> dict[str, pa.Array]:
    if kind < FIRST_BLOB_TYPE:
        return {"value": pa.array(numbers_of(samples, kind).astype(DTYPES[ValueType(kind)], copy=False))}
    if kind == ValueType.STRUCTURE:
        texts = pa.array([dumps(value) for value in plain_list(samples)], pa.large_string())
        return {"value": pa.ExtensionArray.from_storage(pa.json_(pa.large_string()), texts)}
    values = python_values(samples)
    if kind < ARRAY_OF:
        return {"value": pa.array(values, pa.large_string() if kind == ValueType.STRING else pa.large_binary())}
    dtype = DTYPES.get(ValueType(kind - ARRAY_OF), np.dtype(object))
    elements = arrow_array(np.concatenate([np.empty(0, dtype), *(value.reshape(-1) for value in values)]))
    offsets = np.cumsum([0, *(value.size for value in values)])
    return {
        "value": pa.LargeListArray.from_arrays(offsets, elements),
        "shape": pa.array([value.shape for value in values], pa.list_(pa.uint32())),
    }
