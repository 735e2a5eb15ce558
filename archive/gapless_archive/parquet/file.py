"""What all our Parquet files share: checksums on every page, and a footer that says what the file is."""

import time
import zlib
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, NamedTuple

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from gapless_archive.model.columns import Column
from gapless_archive.parquet.parts import SAMPLE_KINDS, Extent, Identity

VERSION = 1
_KEY = b"gapless"
_CHECKSUM_KEY = b"gapless.crc32"

# What reading a damaged file can raise.
DAMAGE = (OSError, pa.ArrowException, ValueError, LookupError, TypeError)


class Group(NamedTuple):
    """A row group. Reads choose among them by this, since Parquet's own statistics are slow to get at."""

    rows: int
    bytes: int
    first_time: int
    last_time: int
    # Names in a file of samples, keys in the others.
    first_channel: Any
    last_channel: Any
    # The columns that hold one number, or None, throughout.
    constants: dict[str, int | None]
    # The least and the greatest event number.
    events: Sequence[int] = (-1, -1)


class Footer(NamedTuple):
    identity: Identity
    created_ns: int
    groups: list[Group]
    metadata: pq.FileMetaData

    def extent(self) -> Extent:
        return _extent(self.groups)


class File:
    """An open file."""

    def __init__(self, source: pa.NativeFile, footer: Footer | None) -> None:
        self.footer = footer or _read_footer(pq.read_metadata(source))
        self._parquet = pq.ParquetFile(
            source,
            metadata=self.footer.metadata,
            read_dictionary=["channel"] if self.footer.identity.kind in SAMPLE_KINDS else None,
            page_checksum_verification=True,
        )

    def read(self, number: int, columns: Sequence[str] | None = None) -> pa.Table:
        table = self._parquet.read_row_group(number, columns, use_threads=False)
        if table.num_rows != self.footer.groups[number].rows:
            raise ValueError(f"row group {number} has the wrong number of rows")
        return table


def write_groups(
    file: IO[bytes],
    identity: Identity,
    schema: pa.Schema,
    groups: Iterable[tuple[pa.Table, Group]],
    uncompressed: Sequence[str] = (),
    **options: Any,
) -> Extent:
    written = []
    packed = [name for name in schema.names if name not in uncompressed]
    options = {"use_dictionary": False, "write_statistics": False, **options}
    options |= {"compression": dict.fromkeys(packed, "zstd"), "compression_level": dict.fromkeys(packed, 1)}
    options |= {"write_page_checksum": True, "store_schema": False}
    with pq.ParquetWriter(file, schema, **options) as writer, ThreadPoolExecutor(1) as encoder:
        # Encoding takes as long as making a group, and needs no Python, so the two overlap.
        encoding: Future[None] = encoder.submit(lambda: None)
        for table, group in groups:
            encoding.result()
            encoding = encoder.submit(writer.write_table, table, group.rows)
            written.append(group)
        encoding.result()
        described = {"version": VERSION, **identity._asdict(), "created_ns": time.time_ns()}
        text = orjson.dumps({**described, "row_groups": [list(group) for group in written]})
        writer.add_key_value_metadata({_KEY: text, _CHECKSUM_KEY: str(zlib.crc32(text))})
    return _extent(written)


def as_table(records: Column, **more: pa.Array) -> pa.Table:
    return pa.table({**{name: np.ascontiguousarray(records[name]) for name in records.dtype.names or ()}, **more})


def as_records(table: pa.Table, dtype: np.dtype[Any]) -> Column:
    records = np.empty(table.num_rows, dtype)
    for name in dtype.names or ():
        records[name] = table[name].to_numpy()
    return records


def _read_footer(metadata: pq.FileMetaData) -> Footer:
    pairs = metadata.metadata or {}
    if _KEY not in pairs or pairs.get(_CHECKSUM_KEY) != b"%d" % zlib.crc32(pairs[_KEY]):
        raise ValueError("its footer is missing or has the wrong checksum")
    described = orjson.loads(pairs[_KEY])
    if described["version"] != VERSION:
        raise ValueError(f"it has format version {described['version']}, and this release reads version {VERSION}")
    identity = Identity(*(described[field] for field in Identity._fields))
    return Footer(identity, described["created_ns"], [Group(*group) for group in described["row_groups"]], metadata)


def _extent(groups: Sequence[Group]) -> Extent:
    if not groups:
        return Extent(0, 0, 0, 0, 0, "", "")
    named = isinstance(groups[0].first_channel, str)
    return Extent(
        len(groups),
        sum(group.rows for group in groups),
        sum(group.bytes for group in groups),
        min(group.first_time for group in groups),
        max(group.last_time for group in groups),
        groups[0].first_channel if named else "",
        groups[-1].last_channel if named else "",
    )
