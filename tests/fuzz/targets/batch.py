"""A batch is refused with a ValueError, or else survives every form in which the archive keeps it."""

import io
import struct
import zlib

import numpy as np
import pyarrow as pa

from gapless_archive.dedup.ordering import by_channel
from gapless_archive.ingest.contents import read_frame
from gapless_archive.model.rows import Selection
from gapless_archive.parquet.file import File
from gapless_archive.parquet.parts import Identity, Kind
from gapless_archive.parquet.sample_files import read_all, write_samples
from gapless_archive.parquet.summaries import summarise
from gapless_archive.recent.blocks import cut_blocks, join_blocks
from gapless_common.metadata import Metadata
from gapless_common.samples import Samples
from tests.support.archive import closing, describing, entry_fields, make_samples, opening

_CHANNELS = Selection([f"{number:03}" for number in range(300)], np.arange(300), np.arange(300, dtype=np.uint64))


def fuzz(data: bytes) -> None:
    # No mutation would keep the checksum right.
    frame = data[:4] + struct.pack("<I", zlib.crc32(data[8:])) + data[8:]
    try:
        samples = read_frame(frame).samples
    except ValueError:
        return
    samples = Samples(samples.rows.copy(), samples.blobs)
    samples.rows["channel"] %= len(_CHANNELS)
    expected = by_channel(samples).packed()
    directory, blocks = cut_blocks(samples)
    _same(by_channel(join_blocks(directory, [memoryview(b"".join(block)) for block in blocks])[0]), expected)
    assert summarise(expected, _CHANNELS.keys)["count"].sum() == len(expected)
    file = io.BytesIO()
    write_samples(file, Identity(Kind.SCALARS, 1, 1), _CHANNELS.names, [expected])
    _same(Samples.join(list(read_all(File(pa.BufferReader(file.getvalue()), None), _CHANNELS))), expected)


def _same(found, expected):
    found = found.packed()
    assert (found.rows.tobytes(), list(found.blobs)) == (expected.rows.tobytes(), list(expected.blobs))


def seeds() -> list[bytes]:
    contents = [
        [],
        [opening(["a", "é"], 1), describing("a", 1, Metadata(units="V")), closing("a", 2, "stopped")],
        [make_samples("a", [1, 1, 2, -5], [1.5, 1.5, 2**64 - 1, True])],
        [make_samples("a", [3, 2, 1, 1], ["on", b"\xff" * 300, np.ones((2, 2)), {"k": 1}])],
    ]
    return [entry_fields("s", 1, *each)[b"batch"] for each in contents]
