"""Blocks: the form in which PostgreSQL holds recent samples.

A block has samples of 256 channels with neighbouring ids, in order of arrival. Its rows are ROWs in which `channel` is
the id, with the session in the upper half, and a blob's `value` is its length. So any number of blocks can be joined
and decoded as one. It is stored as its rows, compressed, and then its blobs.
"""

from collections.abc import Sequence
from itertools import pairwise

import lz4.block
import numpy as np

from gapless_archive.model.columns import Column, Mask, run_lengths, run_starts, stable_order
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.model.rows import SMALL_BLOB_BYTES, Selection, footprints, owners
from gapless_common.samples import ROW, Blob, Samples

SHARD_BITS = 8
_BLOCK_BYTES = 1 << 20

ENTRY = np.dtype(
    [
        ("write", "<i8"),
        # The deposit that holds it, or 0 for the write's pages, and where it begins there.
        ("deposit", "<i8"),
        ("start", "<i8"),
        ("first_time", "<i8"),
        ("last_time", "<i8"),
        ("shard", "<i4"),
        ("rows", "<i4"),
        # In memory, and as stored.
        ("bytes", "<i4"),
        ("stored", "<i4"),
        # A bit for each of the shard's channels that it has samples of.
        ("members", "<u8", (4,)),
    ]
)


def cut_blocks(samples: Samples) -> tuple[Column, list[list[Blob]]]:
    """The directory, without the blocks' places, and each block in pieces. `channel` is the id and the session."""
    if not len(samples):
        return np.zeros(0, ENTRY), []
    ids, sizes = np.ascontiguousarray(owners(samples.rows)[0]), footprints(samples)
    groups = ids >> SHARD_BITS
    if samples.blobs:
        apart = np.isin(ids, ids[sizes > ROW.itemsize + SMALL_BLOB_BYTES])
        groups = np.where(apart, ids + groups.max() + 1, groups)
    order = stable_order(groups)
    rows, ids, sizes = samples.rows.take(order), ids[order], sizes[order]
    starts = run_starts(groups[order], np.cumsum(sizes) // _BLOCK_BYTES)
    counts = run_lengths(starts, len(rows))

    directory = np.zeros(len(starts), ENTRY)
    directory["shard"] = ids[starts] >> SHARD_BITS
    directory["first_time"] = np.minimum.reduceat(rows["time"], starts)
    directory["last_time"] = np.maximum.reduceat(rows["time"], starts)
    directory["rows"], directory["bytes"] = counts, np.add.reduceat(sizes, starts)
    directory["members"] = _bits(np.repeat(np.arange(len(starts)), counts), ids, len(starts))

    with_blob = np.flatnonzero(Samples(rows).has_blob()) if samples.blobs else starts[:0]
    blobs = [samples.blobs[index] for index in rows["value"][with_blob].tolist()]
    rows["value"][with_blob] = sizes[with_blob] - ROW.itemsize
    edges, plain = np.append(starts, len(rows)), rows.view(np.uint8).data
    packed = [lz4.block.compress(plain[a:b], store_size=False) for a, b in pairwise((edges * ROW.itemsize).tolist())]
    directory["stored"] = blob_bytes(directory) + np.fromiter(map(len, packed), np.int64, len(packed))
    blob_edges = pairwise(np.searchsorted(with_blob, edges).tolist())
    return directory, [[own, *blobs[first:stop]] for own, (first, stop) in zip(packed, blob_edges, strict=True)]


def join_blocks(
    entries: Column, blocks: Sequence[memoryview], selection: Selection | None = None
) -> tuple[Samples, Column]:
    """The samples, and the number of each one's block. With a selection: only its samples, with positions for ids."""
    blob_sizes = blob_bytes(entries)
    packed, sizes = (entries["stored"] - blob_sizes).tolist(), (entries["rows"] * ROW.itemsize).tolist()
    plain = [lz4.block.decompress(block[:end], size) for block, end, size in zip(blocks, packed, sizes, strict=True)]
    rows = np.frombuffer(bytearray().join(plain), ROW)
    sources = np.repeat(np.arange(len(entries), dtype=np.uint32), entries["rows"])
    with_blob = Samples(rows).has_blob()
    lengths = rows["value"][with_blob].astype(np.int64)
    # Within its block.
    ends = np.cumsum(lengths) + (entries["stored"] - np.cumsum(blob_sizes))[sources[with_blob]]
    if selection is not None:
        owners(rows)[0][:] = positions = selection.positions_of(owners(rows)[0])
        if not (wanted := positions >= 0).all():
            lengths, ends = lengths[wanted[with_blob]], ends[wanted[with_blob]]
            rows, sources, with_blob = rows.compress(wanted), sources[wanted], with_blob[wanted]
    if not len(lengths):
        return Samples(rows), sources
    rows["value"][with_blob] = np.arange(len(lengths))
    bounds = zip(sources[with_blob].tolist(), (ends - lengths).tolist(), ends.tolist(), strict=True)
    return Samples(rows, [bytes(blocks[source][start:stop]) for source, start, stop in bounds]), sources


def blob_bytes(entries: Column) -> Column:
    size: Column = entries["bytes"] - entries["rows"] * ROW.itemsize
    return size


def holding(directory: Column, ids: Column) -> Mask:
    """Which blocks have samples of any of these channels."""
    shards = ids >> SHARD_BITS
    wanted = _bits(shards, ids, int(shards.max(initial=0)) + 2)
    hits = wanted.any(axis=1).take(directory["shard"], mode="clip")
    near = directory if hits.all() else directory.compress(hits)
    common = near["members"] & wanted.take(near["shard"], axis=0)
    hits[hits] = (common[:, 0] | common[:, 1] | common[:, 2] | common[:, 3]) != 0
    return hits


def members(entry: Column) -> list[int]:
    """The ids of the channels that one block has samples of."""
    bits = np.unpackbits(np.ascontiguousarray(entry["members"]).view(np.uint8), bitorder="little")
    return [(int(entry["shard"]) << SHARD_BITS) + bit for bit in np.flatnonzero(bits).tolist()]


def _bits(lines: Column, ids: Column, count: int) -> Column:
    present = np.zeros(count << SHARD_BITS, bool)
    present[(lines << SHARD_BITS) | (ids & ((1 << SHARD_BITS) - 1))] = True
    return np.packbits(present, bitorder="little").view("<u8").reshape(count, 4)


def blocks_with(directory: Column, selection: Selection, first: int = EARLIEST, last: int = LATEST) -> Column:
    """The entries of the blocks that may hold samples of the selection from the first time to the last."""
    hits = holding(directory, selection.ids[selection.positions])
    hits &= (directory["first_time"] <= last) & (directory["last_time"] >= first)
    return directory if hits.all() else directory.compress(hits)
