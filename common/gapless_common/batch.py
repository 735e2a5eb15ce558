"""The batch: what a worker keeps, spools and publishes, and what ingest stores."""

import struct
from collections.abc import Iterable
from enum import StrEnum
from functools import reduce
from itertools import pairwise

import numpy as np
from google.protobuf.message import DecodeError
from zlib_ng.zlib_ng import crc32

from gapless_common.samples import ROW, Blob, Samples, ValueType
from gapless_protos.batch_pb2 import Batch

VERSION = 1
# A worker cuts a batch at a few MiB, but one value may be as large as MAX_VALUE_BYTES.
MAX_VALUE_BYTES = 64 * 2**20
MAX_BATCH_BYTES = 2 * MAX_VALUE_BYTES
# Ingest ignores a batch's trace contexts past this many.
MAX_TRACES = 256
# A batch's watermark is this long before it was cut: an update that was stamped then may still be on its way.
MARGIN_NS = 250_000_000

_MAGIC = b"GLB"
# Magic, version, CRC-32 of all that follows.
_HEADER = struct.Struct("<3sBI")
# How many rows and blobs follow, before the message. Inside it, protobuf would copy them three times each way.
_COUNTS = struct.Struct("<II")
_BLOB_SIZE = np.dtype("<u4")
_ROWS_AT = _HEADER.size + _COUNTS.size
_KNOWN_TYPE = np.isin(np.arange(256), list(ValueType))


class Cause(StrEnum):
    """Why a channel's coverage ended in a session. If no other session covers it, this is the cause of a gap."""

    DISCONNECTED = "source disconnected"
    WORKER_LOST = "worker lost"
    LAGGED = "worker lagged"
    SPOOL_FULL = "spool full"
    QUARANTINED = "quarantined"
    SUSPENDED = "suspended"
    REMOVED = "removed"
    STOPPED = "stopped"
    MOVED = "moved"
    # The archive found that some of a session's batches were unreadable or no longer to be had.
    BATCH_LOST = "batch lost"
    # The connection stood, but the server had stopped sending the channel's changes.
    SILENT = "subscription failed"
    # The server may have kept and delivered everything, but its protocol has no way to show that.
    UNVERIFIED = "unverified"
    # The last two are the archive's own: the time was recorded, and its samples are gone.
    EXPIRED = "expired"
    DATA_LOST = "data lost"


class BadBatch(ValueError):
    """The bytes are not a batch that this release can read."""


def checksum_of(parts: Iterable[Blob]) -> int:
    """The CRC-32 of the parts end to end."""
    return reduce(lambda so_far, part: crc32(part, so_far), parts, 0)


def encode_batch(batch: Batch, samples: Samples) -> bytes:
    samples = samples.packed()
    rows = np.ascontiguousarray(samples.rows).view(np.uint8).data
    sizes = np.fromiter(map(len, samples.blobs), _BLOB_SIZE, len(samples.blobs)).tobytes()
    # The checksum takes a call for each part, so many small blobs become one.
    blobs = samples.blobs if len(samples.blobs) < 100 else [b"".join(samples.blobs)]
    body: list[Blob] = [_COUNTS.pack(len(samples), len(samples.blobs)), rows, sizes, *blobs, batch.SerializeToString()]
    return b"".join([_HEADER.pack(_MAGIC, VERSION, checksum_of(body)), *body])


def decode_batch(frame: Blob) -> tuple[Batch, Samples]:
    """The batch and its samples, which are views of the frame."""
    if not _ROWS_AT <= len(frame) <= MAX_BATCH_BYTES:
        raise BadBatch(f"a batch has {_ROWS_AT} to {MAX_BATCH_BYTES} bytes, and this has {len(frame)}")
    magic, version, checksum = _HEADER.unpack_from(frame)
    view = memoryview(frame)
    if magic != _MAGIC:
        raise BadBatch("it does not begin like a batch")
    if version != VERSION:
        raise BadBatch(f"the batch has format version {version}, and this release reads version {VERSION}")
    if crc32(view[_HEADER.size :]) != checksum:
        raise BadBatch("the batch's checksum is wrong")
    samples, end = _samples_in(view)
    try:
        batch = Batch.FromString(view[end:])  # type: ignore[arg-type]  # It takes any buffer.
    except DecodeError as error:
        raise BadBatch(f"the batch does not parse: {error}") from error
    if not _KNOWN_TYPE[samples.rows["type"]].all():
        raise BadBatch("a sample has an unknown type")
    if (samples.rows["value"][samples.has_blob()] >= len(samples.blobs)).any():
        raise BadBatch("a sample refers to a value that the batch does not have")
    return batch, samples


def _samples_in(frame: memoryview) -> tuple[Samples, int]:
    """The samples, and where they end."""
    rows, blobs = _COUNTS.unpack_from(frame, _HEADER.size)
    sizes_at = _ROWS_AT + rows * ROW.itemsize
    if blobs > rows or (blobs_at := sizes_at + blobs * _BLOB_SIZE.itemsize) > len(frame):
        raise BadBatch(f"a batch of {len(frame)} bytes cannot have {rows} samples with {blobs} long values")
    ends = blobs_at + np.cumsum(np.frombuffer(frame, _BLOB_SIZE, blobs, sizes_at), dtype=np.int64)
    if (edges := [blobs_at, *ends.tolist()])[-1] > len(frame):
        raise BadBatch("the batch ends in the middle of a value")
    return Samples(np.frombuffer(frame, ROW, rows, _ROWS_AT), [frame[a:b] for a, b in pairwise(edges)]), edges[-1]
