"""Which samples the files lack. Every sample in a file was counted in a summary, so what is missing shows there."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gapless_archive.model.columns import Column, positions_in, run_ends, run_lengths, run_starts
from gapless_archive.model.results import EARLIEST
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.cache import open_part
from gapless_archive.parquet.file import File, as_records
from gapless_archive.parquet.parts import Kind, Part
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_common.samples import channel_key

# Of one channel in one summary's interval. Samples that were found count as negative, and have no `last_time`.
_BALANCE = np.dtype([(name, "<i8") for name in ("key", "time", "count", "last_time")])
_INTERVALS_AT_ONCE = 32


def shortfalls(
    storage: Storage, parts: Sequence[Part], floors: Column, first: int, last: int
) -> list[tuple[int, int, int]]:
    """The key, the first and the last time of each stretch in which a channel has fewer samples than were counted.

    `parts` are files of samples and of summaries. `floors` has rows of a key and a time, in order of key: the channel's
    intervals that begin earlier are passed over. So are those that hold no time from the first to the last.
    """
    keys, times = np.ascontiguousarray(floors[:, 0]), np.append(floors[:, 1], EARLIEST)

    def balances(start: int, end: int) -> Iterator[Column]:
        for rows in _read(storage, parts, start - start % SUMMARY_NS, end - end % SUMMARY_NS):
            yield rows[rows["time"] >= times[positions_in(keys, rows["key"])]]

    # A balance for every channel and interval would not fit in memory, so the intervals are found first.
    short, found = _short(map(_of_all_channels, balances(first, last)))["time"], list[tuple[int, int, int]]()
    for offset in range(0, len(short), _INTERVALS_AT_ONCE):
        some = short[offset : offset + _INTERVALS_AT_ONCE]
        lacking = _short(rows[np.isin(rows["time"], some)] for rows in balances(int(some[0]), int(some[-1])))
        runs = lacking["key"], lacking["time"] // SUMMARY_NS - np.arange(len(lacking))
        starts, ends = lacking[run_starts(*runs)], lacking[run_ends(*runs)]
        found += zip(starts["key"].tolist(), starts["time"].tolist(), ends["last_time"].tolist(), strict=True)
    return found


def _read(storage: Storage, parts: Sequence[Part], first: int, last: int) -> Iterator[Column]:
    """Of the intervals that begin from the first time to the last."""
    for part in parts:
        if part.extent.last_time >= first and part.extent.first_time < last + SUMMARY_NS:
            with open_part(storage, part) as file:
                for number in range(len(file.footer.groups)):
                    if part.identity.kind == Kind.SUMMARIES:
                        rows = as_records(file.read(number, _BALANCE.names), _BALANCE)
                    else:
                        rows = _found_in(file, number)
                    yield rows[(rows["time"] >= first) & (rows["time"] <= last)]


def _found_in(file: File, number: int) -> Column:
    table = file.read(number, ["channel", "time"])
    names, intervals = table["channel"].combine_chunks(), table["time"].to_numpy() // SUMMARY_NS
    keys = np.fromiter(map(channel_key, names.dictionary.to_pylist()), np.uint64).view(np.int64)
    starts = run_starts(indices := names.indices.to_numpy(), intervals)
    rows = np.full(len(starts), EARLIEST, _BALANCE)
    rows["key"], rows["time"] = keys[indices[starts]], intervals[starts] * SUMMARY_NS
    rows["count"] = -run_lengths(starts, len(table))
    return rows


def _of_all_channels(rows: Column) -> Column:
    rows["key"] = 0
    return _add_up(rows)


def _add_up(rows: Column) -> Column:
    rows = rows[np.lexsort((rows["last_time"], rows["time"], rows["key"]))]
    total: Column = rows[run_ends(rows["key"], rows["time"])]
    total["count"] = np.add.reduceat(rows["count"], run_starts(rows["key"], rows["time"]))
    return total


def _short(pieces: Iterable[Column]) -> Column:
    """The sums that are above zero, by key and time."""
    held = [np.zeros(0, _BALANCE)]
    for piece in pieces:
        held.append(piece)
        if len(held) > 256:
            held = [_add_up(np.concatenate(held))]
    total = _add_up(np.concatenate(held))
    return total.compress(total["count"] > 0)
