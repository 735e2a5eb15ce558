"""A table as CSV, with a header."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from gapless_archive.api.formats.as_arrow import arrow_array, spread
from gapless_archive.api.formats.frame import Frame
from gapless_archive.api.formats.json_values import dumps, plain_list
from gapless_archive.model.kinds import numbers_of
from gapless_common.samples import FIRST_BLOB_TYPE, Samples, ValueType


class CsvWriter:
    media_type = "text/csv; charset=utf-8"

    def __init__(self, *, header: bool = True) -> None:
        self._header = header

    def write(self, frame: Frame) -> list[bytes | memoryview]:
        columns: dict[str, pa.Array] = {}
        for name, column in frame.items():
            if isinstance(column, Samples):
                columns[name] = _values(column)
            elif column.dtype.kind == "M":
                times = arrow_array(column)
                naive = times.view(pa.timestamp("ns")).cast(pa.string())
                columns[name] = pc.binary_join_element_wise(pc.binary_replace_slice(naive, 10, 11, "T"), "Z", "")
                columns[f"{name}_ns"] = times.view(pa.int64())
            else:
                columns[name] = _inert(arrow_array(column)) if column.dtype.kind == "O" else arrow_array(column)
        sink = pa.BufferOutputStream()
        batch = pa.record_batch(list(columns.values()), names=_inert(pa.array(list(columns))).to_pylist())
        csv.write_csv(batch, sink, csv.WriteOptions(include_header=self._header))
        self._header = False
        return [memoryview(sink.getvalue()).cast("B")]

    def finish(self) -> bytes:
        return b""


def _values(samples: Samples) -> pa.Array:
    types = samples.rows["type"]
    present = np.flatnonzero(np.bincount(types)).tolist()
    parts = [spread(_of_type(samples[types == type_], type_), types == type_) for type_ in present if type_]
    if len(parts) == 1:
        return parts[0]
    return pc.coalesce(pa.nulls(len(samples), pa.string()), *(part.cast(pa.string()) for part in parts))


def _of_type(samples: Samples, type_: int) -> pa.Array:
    if type_ < FIRST_BLOB_TYPE:
        return pa.array(numbers_of(samples, type_))
    values = plain_list(samples)
    is_text = type_ in (ValueType.STRING, ValueType.BYTES)
    return _inert(pa.array(values if is_text else [dumps(value) for value in values], pa.string()))


def _inert(texts: pa.Array) -> pa.Array:
    """A spreadsheet would run text that begins like a formula. One more apostrophe can always be taken off again."""
    return pc.replace_substring_regex(texts, r"\A([=+\-@\t\r'])", r"'\1", max_replacements=1)
