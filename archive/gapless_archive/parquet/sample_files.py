"""Files of samples, sorted by name and time. All have one schema, so any set of them reads as one table."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gapless_archive.model.columns import Column, Mask, any_between, run_lengths, run_starts, slices_within
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import Selection, footprints
from gapless_archive.parquet.file import File, Group, write_groups
from gapless_archive.parquet.parts import Extent, Identity
from gapless_common.samples import FIRST_BLOB_TYPE, ROW, Blob, Samples, ValueType

# The least that a read decodes.
_GROUP_ROWS = 32768
GROUP_BYTES = _GROUP_ROWS * ROW.itemsize

# Only signed integers, and times as plain numbers: Spark reads neither unsigned types nor nanosecond timestamps well.
_PLAIN = {"severity": "i2", "status": "i8", "flags": "i4", "type": "i2", "event": "i8", "other_time": "i8"}
_NULLABLE = {"integer": pa.int64(), "text": pa.string(), "data": pa.binary()}
SCHEMA = pa.schema(
    [
        pa.field("channel", pa.dictionary(pa.int32(), pa.string()), nullable=False),
        pa.field("time", pa.int64(), nullable=False),
        pa.field("value", pa.float64()),
        *(pa.field(name, pa.from_numpy_dtype(np.dtype(code)), nullable=False) for name, code in _PLAIN.items()),
        *(pa.field(name, type_) for name, type_ in _NULLABLE.items()),
    ]
)
_DELTAS = dict.fromkeys(("time", "event", "other_time"), "DELTA_BINARY_PACKED")
_EXACT_IN_A_FLOAT = 2**53
_TRIAL_BYTES = 1 << 18


def write_samples(file: IO[bytes], identity: Identity, names: Sequence[str], chunks: Iterable[Samples]) -> Extent:
    """The chunks are in order, and their `channel` is a position in the names."""
    groups = (
        _encode(chunk[piece], names) for chunk in chunks for piece in slices_within(footprints(chunk), GROUP_BYTES)
    )
    first = next(groups, None)
    return write_groups(
        file,
        identity,
        SCHEMA,
        chain([first] if first else [], groups),
        uncompressed=["data"] if first and _is_noise(first[0]["data"]) else [],
        write_batch_size=_GROUP_ROWS,
        max_rows_per_page=_GROUP_ROWS,
        use_dictionary=["channel"],
        write_statistics=["channel", "time"],
        column_encoding={**_DELTAS, "value": _best_encoding(first[0]["value"]) if first else "PLAIN"},
    )


def _best_encoding(values: pa.ChunkedArray) -> str:
    """Noise packs best with its bytes regrouped, and a signal that repeats its values packs best as it is."""
    plain = values.drop_null().to_numpy().view(np.uint8)
    codec = pa.Codec("zstd", 1)
    split = len(codec.compress(plain.reshape(-1, 8).T.tobytes()))
    return "BYTE_STREAM_SPLIT" if split < len(codec.compress(plain.tobytes())) else "PLAIN"


def _is_noise(blobs: pa.ChunkedArray) -> bool:
    """Compressing waveforms of noise would take a third of a core at 100 MB/s, and save next to nothing."""
    trial = (blobs.chunk(0).buffers()[2] or b"")[:_TRIAL_BYTES]
    return len(trial) == _TRIAL_BYTES and len(pa.Codec("zstd", 1).compress(trial)) > 0.9 * _TRIAL_BYTES


def _encode(samples: Samples, names: Sequence[str]) -> tuple[pa.Table, Group]:
    rows, starts = samples.rows, run_starts(samples.rows["channel"])
    present = [names[position] for position in rows["channel"][starts].tolist()]
    indices = np.repeat(np.arange(len(starts), dtype=np.int32), run_lengths(starts, len(rows)))
    times = np.ascontiguousarray(rows["time"])
    plain = {name: rows[name].astype(code) for name, code in _PLAIN.items()}
    ranges = {name: (int(column.min()), int(column.max())) for name, column in plain.items()}
    values = _encode_values(samples, plain["type"])
    constants: dict[str, int | None] = {name: low for name, (low, high) in ranges.items() if low == high}
    constants |= {name: None for name in _NULLABLE if name not in values}
    columns = {name: pa.nulls(len(rows), type_) for name, type_ in _NULLABLE.items() if name not in values}
    columns |= {"channel": pa.DictionaryArray.from_arrays(indices, pa.array(present), safe=False), "time": times}
    extent = (len(rows), int(footprints(samples).sum()), int(times.min()), int(times.max()), present[0], present[-1])
    return pa.table(columns | plain | values, SCHEMA), Group(*extent, constants, ranges["event"])


def _encode_values(samples: Samples, types: Column) -> dict[str, pa.Array]:
    bits = np.ascontiguousarray(samples.rows["value"])
    whole, with_blob, floats = types < ValueType.FLOAT32.value, types >= FIRST_BLOB_TYPE, bits.view(np.float64)
    columns = {}
    if whole.any():
        signed, unsigned = bits.view(np.int64), types == ValueType.UINT64
        floats = np.where(whole, np.where(unsigned, bits.astype(np.float64), signed), floats)
        if (rounded := whole & (np.abs(floats) >= _EXACT_IN_A_FLOAT)).any():
            columns["integer"] = pa.array(signed, mask=~rounded)
    if not with_blob.any():
        return {**columns, "value": pa.array(floats)}
    blobs = np.full(len(samples), None, object)
    blobs[with_blob] = [bytes(samples.blobs[index]) for index in bits[with_blob].tolist()]
    if (is_text := types == ValueType.STRING).any():
        try:
            columns["text"] = pa.array(blobs, pa.binary(), mask=~is_text).cast(pa.string())
        except pa.ArrowInvalid:
            is_text[is_text] = [_is_utf8(blob) for blob in blobs[is_text]]
            columns["text"] = pa.array(blobs, pa.binary(), mask=~is_text).cast(pa.string())
    if (is_data := with_blob & ~is_text).any():
        columns["data"] = pa.array(blobs, pa.binary(), mask=~is_data)
    return {**columns, "value": pa.array(floats, mask=with_blob)}


def _is_utf8(blob: bytes) -> bool:
    return blob.decode(errors="replace").encode() == blob


def groups_with(groups: Sequence[Group], selection: Selection, first: int, last: int) -> Iterator[int]:
    """The row groups that may hold samples of the selection from the first time to the last."""
    for number, group in enumerate(groups):
        in_time = group.first_time <= last and group.last_time >= first
        if in_time and any_between(selection.sorted_names, group.first_channel, group.last_channel):
            yield number


def read_group(
    file: File, number: int, selection: Selection, first: int = EARLIEST, last: int = LATEST, *, ends: bool = False
) -> Samples:
    """The selection's samples from the first time to the last. `ends`: only the last of each channel."""
    group = file.footer.groups[number]
    single = group.first_channel == group.last_channel
    table = file.read(number, [name for name in SCHEMA.names[single:] if name not in group.constants])
    if single:
        positions = np.full(group.rows, selection.position_by_name.get(group.first_channel, -1), np.int32)
    else:
        channel = table["channel"].combine_chunks()
        positions = _positions(channel.dictionary, group, selection).take(channel.indices.to_numpy())
    wanted: Mask = positions >= 0
    if first > group.first_time or last < group.last_time:
        times = table["time"].to_numpy()
        wanted &= (times >= first) & (times <= last)
    if ends:
        wanted[:-1] &= ~wanted[1:] | (positions[1:] != positions[:-1])
    if not wanted.all():
        kept = np.flatnonzero(wanted)
        table, positions = table.drop_columns([] if single else ["channel"]).take(kept), positions[kept]
    return _decode(table, positions, group.constants)


def _positions(names: pa.Array, group: Group, selection: Selection) -> Column:
    """Of the names in a row group, with -1 for those that are not selected."""
    ordered = selection.sorted_names
    wanted = ordered[bisect_left(ordered, group.first_channel) : bisect_right(ordered, group.last_channel)]
    positions = np.array([*(selection.position_by_name[name] for name in wanted), -1], np.int32)
    found: Column = pc.index_in(names, pa.array(wanted, pa.string())).fill_null(-1).to_numpy()
    return positions.take(found)


def _decode(table: pa.Table, positions: Column, constants: dict[str, int | None]) -> Samples:
    template = np.zeros(1, ROW)
    for name in _PLAIN.keys() & constants.keys():
        template[name] = constants[name]
    rows = np.frombuffer(bytearray(template.tobytes()) * len(positions), ROW)
    rows["channel"], rows["time"] = positions, table["time"].to_numpy()
    for name in _PLAIN.keys() - constants.keys():
        rows[name] = table[name].to_numpy()
    floats = table["value"].to_numpy()
    bits = floats.view(np.int64)
    if constants.get("type") != ValueType.FLOAT64 and (whole := rows["type"] < ValueType.FLOAT32).any():
        with np.errstate(invalid="ignore"):
            bits = np.where(whole, floats.astype(np.int64), bits)
    if "integer" not in constants:
        bits = np.where(table["integer"].is_valid().to_numpy(), table["integer"].fill_null(0).to_numpy(), bits)
    rows["value"] = bits.view(np.uint64)
    blobs: list[Blob] = []
    for column in (table[name] for name in ("text", "data") if name not in constants):
        present = column.drop_null().cast(pa.binary()).to_pylist()
        rows["value"][column.is_valid().to_numpy()] = np.arange(len(blobs), len(blobs) + len(present))
        blobs += present
    return Samples(rows, blobs)


def read_all(file: File, selection: Selection) -> Iterator[Samples]:
    return (read_group(file, number, selection) for number in range(len(file.footer.groups)))


def first_times(file: File) -> dict[str, int]:
    """The name of each channel in the file, with the time of its first sample."""
    firsts: dict[str, int] = {}
    for number in reversed(range(len(file.footer.groups))):
        table = file.read(number, ["channel", "time"])
        heads = table.take(run_starts(table["channel"].combine_chunks().indices.to_numpy()))
        firsts.update(zip(heads["channel"].to_pylist(), heads["time"].to_pylist(), strict=True))
    return firsts
