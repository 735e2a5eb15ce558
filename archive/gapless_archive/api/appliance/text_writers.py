"""The appliance's formats json, qw and csv. The text of each column is made at once, and joined by Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gapless_archive.api.appliance.messages import PAYLOAD_TYPES, WAVEFORM, headers_of
from gapless_archive.api.appliance.raw_writer import Fields
from gapless_archive.api.formats.as_csv import CsvWriter
from gapless_archive.api.formats.json_values import dumps, plain_array, plain_list, plain_values
from gapless_archive.model.kinds import kinds_of
from gapless_common.metadata import Metadata
from gapless_common.samples import Samples, ValueType
from gapless_common.times import SECOND
from gapless_common.values import decode_array, encode_array


class JsonWriter:
    # PyDM accepts nothing else, not even with a charset.
    media_type = "application/json"

    def __init__(self, name: str, metadata: Metadata, *, quick: bool) -> None:
        self._meta: dict[str, object] = {"name": name, **headers_of(metadata)}
        self._quick = quick
        self._begun = False

    def write(self, samples: Samples, fields: Fields) -> bytes:
        if not len(samples):
            return b""
        rows, value = samples.rows, _value_texts(samples)
        parts: list[Any]
        if self._quick:
            parts = [',{"millis":', rows["time"] // 10**6, ',"val":', value]
        else:
            parts = [',{"secs":', rows["time"] // SECOND, ',"nanos":', rows["time"] % SECOND, ',"val":', value]
            parts += [',"severity":', rows["severity"], ',"status":', rows["status"]]
            if fields:
                extra = np.full(len(rows), b"", object)
                extra[list(fields)] = [b',"fields":' + dumps(marks) for marks in fields.values()]
                parts.append(pa.array(extra, pa.large_string()))
        items = pc.binary_join_element_wise(*map(_text, [*parts, "}", ""]))
        text = items.buffers()[2].to_pybytes()[: pc.sum(pc.binary_length(items)).as_py()]
        return bytes(text if self._begun else self._begin(PAYLOAD_TYPES[int(kinds_of(samples[:1])[0])]) + text[1:])

    def finish(self) -> bytes:
        return (b"" if self._begun else self._begin(0)) + b"]}]\n"

    def _begin(self, payload: int) -> bytes:
        self._begun = True
        meta = self._meta | ({"waveform": payload >= WAVEFORM} if self._quick else {})
        return b'[{"meta":%s,"data":[' % dumps(meta)


class PlainCsvWriter:
    media_type = CsvWriter.media_type

    def write(self, samples: Samples, fields: Fields) -> bytes:
        rows = samples.rows
        seconds, nanoseconds = np.divmod(rows["time"], SECOND)
        alarm = {"severity": rows["severity"], "status": rows["status"]}
        return b"".join(
            CsvWriter(header=False).write({"s": seconds, "value": _epics(samples), **alarm, "n": nanoseconds})
        )

    def finish(self) -> bytes:
        return b""


def json_values(samples: Samples) -> list[Any]:
    return plain_list(_epics(samples))


def _epics(samples: Samples) -> Samples:
    """As the appliance has them: booleans are numbers, and arrays and bytes are flat lists of numbers."""
    types = samples.rows["type"]
    if not np.isin(types, (ValueType.BOOL, ValueType.ARRAY, ValueType.BYTES)).any():
        return samples
    packed = samples.packed()
    rows, blobs = packed.rows.copy(), list(packed.blobs)
    for index, type_ in enumerate(types[samples.has_blob()].tolist()):
        if type_ == ValueType.BYTES:
            blobs[index] = encode_array(np.frombuffer(blobs[index], np.uint8))
        elif type_ == ValueType.ARRAY and ((array := decode_array(blobs[index])).ndim != 1 or array.dtype == bool):
            blobs[index] = encode_array(array.reshape(-1).astype(np.uint8 if array.dtype == bool else array.dtype))
    rows["type"][types == ValueType.BOOL] = ValueType.ENUM
    rows["type"][types == ValueType.BYTES] = ValueType.ARRAY
    return Samples(rows, blobs)


def _value_texts(samples: Samples) -> pa.Array:
    if samples.has_blob().any():
        return pa.array([dumps(value) for value in json_values(samples)], pa.large_string())
    # Not Arrow's cast, which writes 1.0 as 1: a client then takes the whole channel for integers.
    return pc.split_pattern(pa.array([dumps(plain_values(_epics(samples)))[1:-1]], pa.large_string()), ",").values


def _text(part: str | NDArray[Any] | pa.Array) -> Any:
    if isinstance(part, str):
        return pa.scalar(part, pa.large_string())
    return pa.array(plain_array(part)).cast(pa.large_string()) if isinstance(part, np.ndarray) else part
