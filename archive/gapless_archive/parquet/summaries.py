"""Summaries: statistics of each channel in each five minutes.

No sample is in two files, so the summaries of several windows simply add up.
"""

from collections.abc import Iterable
from typing import IO

import numpy as np

from gapless_archive.model.columns import Column, run_lengths, run_starts
from gapless_archive.model.results import BIN, EARLIEST, LATEST
from gapless_archive.parquet.file import File, Group, as_records, as_table, write_groups
from gapless_archive.parquet.parts import Extent, Identity
from gapless_common.samples import Samples
from gapless_common.values import as_floats

SUMMARY_NS = 300 * 10**9
# The channel's key as a signed number, and a BIN.
SUMMARY = np.dtype([("key", "<i8"), *BIN.descr])
_GROUP_ROWS = 16384


def bin_starts(times: Column, width: int, origin: int) -> Column:
    # Taking the remainders apart cannot overflow, as a difference from the origin could.
    into = times % width - origin % width
    into[into < 0] += width
    return np.where(times < EARLIEST + into, EARLIEST, times - into)


def summarise(samples: Samples, keys: Column, width: int = SUMMARY_NS, origin: int = 0) -> Column:
    """Of samples in order by channel, whose `channel` is a position in the keys."""
    rows, times = samples.rows, np.ascontiguousarray(samples.rows["time"])
    intervals = times // width if origin % width == 0 else bin_starts(times, width, origin)
    starts = run_starts(rows["channel"], intervals)
    summaries = np.zeros(len(starts), SUMMARY)
    if not len(starts):
        return summaries
    counts, values = run_lengths(starts, len(rows)), as_floats(samples)
    ends, missing = starts + counts - 1, np.isnan(values)
    summaries["key"] = keys.view(np.int64)[rows["channel"][starts]]
    summaries["time"], summaries["count"] = bin_starts(times[starts], width, origin), counts
    summaries["last_time"], summaries["last_value"] = times[ends], values[ends]
    summaries["severity"] = np.maximum.reduceat(rows["severity"], starts)
    summaries["min"], summaries["max"] = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    summaries["numbers"] = numbers = counts - np.add.reduceat(missing, starts, dtype=np.int64)
    with np.errstate(all="ignore"):
        values[missing] = 0
        summaries["mean"] = means = np.add.reduceat(values, starts) / numbers
        values -= np.repeat(means, counts)
        values[missing] = 0
        summaries["m2"] = np.where(numbers > 0, np.add.reduceat(values * values, starts), np.nan)
    return summaries


def add_up(pieces: Iterable[Column]) -> Column:
    """One summary for each key and time, in that order. The pieces are in order of arrival."""
    every: Column = np.frombuffer(bytearray().join(np.ascontiguousarray(piece).data for piece in pieces), SUMMARY)
    every = every.take(np.lexsort((every["last_time"], every["key"])))
    starts = run_starts(every["key"], every["time"])
    if len(starts) == len(every):
        return every
    lengths = run_lengths(starts, len(every))
    total: Column = every.take(starts + lengths - 1)
    numbers = every["numbers"]
    reductions = {"count": np.add, "numbers": np.add, "min": np.fmin, "max": np.fmax, "severity": np.maximum}
    for name, reduction in reductions.items():
        total[name] = reduction.reduceat(every[name], starts)
    with np.errstate(all="ignore"):
        total["mean"] = np.add.reduceat(np.where(numbers > 0, every["mean"] * numbers, 0), starts) / total["numbers"]
        spreads = every["m2"] + numbers * (every["mean"] - np.repeat(total["mean"], lengths)) ** 2
        spread = np.add.reduceat(np.where(numbers > 0, spreads, 0), starts)
    total["m2"] = np.where(total["numbers"] > 0, spread, np.nan)
    return total


def as_bins(summaries: Column) -> Column:
    return summaries[list(BIN.names or ())].astype(BIN)


def write_summaries(file: IO[bytes], identity: Identity, chunks: Iterable[Column]) -> Extent:
    pieces = (chunk[start : start + _GROUP_ROWS] for chunk in chunks for start in range(0, len(chunk), _GROUP_ROWS))
    encodings = dict.fromkeys(("time", "last_time"), "DELTA_BINARY_PACKED")
    groups = ((as_table(piece), _describe(piece)) for piece in pieces)
    return write_groups(file, identity, as_table(np.zeros(0, SUMMARY)).schema, groups, column_encoding=encodings)


def _describe(piece: Column) -> Group:
    times, keys = (int(piece["time"].min()), int(piece["last_time"].max())), piece["key"][[0, -1]].tolist()
    return Group(len(piece), piece.nbytes, *times, keys[0], keys[1], {})


def read_summaries(
    file: File, first_key: int, last_key: int, first: int = EARLIEST, last: int = LATEST
) -> list[Column]:
    """Those of some keys whose intervals begin from the first time to the last."""
    pieces = []
    for number, group in enumerate(file.footer.groups):
        in_keys = group.first_channel <= last_key and group.last_channel >= first_key
        if in_keys and group.first_time <= last and group.last_time >= first:
            table = file.read(number)
            keys = table["key"].to_numpy()
            start, stop = np.searchsorted(keys, first_key), np.searchsorted(keys, last_key, "right")
            piece = as_records(table.slice(start, stop - start), SUMMARY)
            pieces.append(piece.compress((piece["time"] >= first) & (piece["time"] <= last)))
    return pieces
