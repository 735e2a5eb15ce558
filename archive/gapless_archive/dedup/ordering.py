"""Putting samples in order, and finding those that are the same.

Two samples are the same if channel, time, value and alarm are. One that a worker stamped on arrival (RETIMED) is the
same as no other. Equal times keep their order of arrival, except that arrays, which have files of their own, go last.
"""

import numpy as np

from gapless_archive.model.columns import Column, Mask, run_ends, stable_order
from gapless_archive.model.rows import is_bulky, owners
from gapless_common.samples import Flag, Rows, Samples


def by_channel(samples: Samples) -> Samples:
    """Each sample once, by channel and time.

    The upper half of `channel` may rank the samples' sources by arrival. It is cleared, also in the argument.
    """
    return _distinct(samples, channel_first=True)


def by_time(samples: Samples) -> Samples:
    """As `by_channel`, but by time and channel."""
    return _distinct(samples, channel_first=False)


def repeats(known: Samples, new: Samples) -> Mask:
    """Which new samples are the same as a known one."""
    both = Samples.join([known, new])
    order = _order(both.rows, channel_first=True)
    order = np.arange(len(both)) if order is None else order
    repeated = np.zeros(len(both), bool)
    repeated[order] = order[_originals(both[order])] < len(known)
    return repeated[len(known) :]


def copies(samples: Samples) -> Mask:
    """Which samples are the same as one before them. The upper half of `channel` is cleared in the argument."""
    owners(samples.rows)[1][:] = 0
    order = _order(samples.rows, channel_first=True)
    order = np.arange(len(samples)) if order is None else order
    copied = np.zeros(len(samples), bool)
    copied[order] = _originals(samples[order]) != np.arange(len(samples))
    return copied


def newest(samples: Samples) -> Samples:
    """Those that have their channel's latest time, in the same order."""
    channels, times = owners(samples.rows)[0], samples.rows["time"]
    latest = np.full(int(channels.max(initial=0)) + 1, np.iinfo(np.int64).min)
    np.maximum.at(latest, channels, times)
    return samples[times == latest[channels]]


def last_of_each(samples: Samples) -> Samples:
    """The last sample of each channel, from samples that are in order by channel."""
    return samples[run_ends(samples.rows["channel"])]


def _distinct(samples: Samples, *, channel_first: bool) -> Samples:
    if (order := _order(samples.rows, channel_first=channel_first)) is not None:
        samples = samples[order]
    owners(samples.rows)[1][:] = 0
    if order is None or not _tied(owners(samples.rows)[0], samples.rows["time"]).any():
        return samples
    return samples[_originals(samples) == np.arange(len(samples))]


def _tied(channels: Column, times: Column) -> Mask:
    """Whether each row but the first has the channel and time of the one before."""
    tied: Mask = times[1:] == times[:-1]
    return tied & (channels[1:] == channels[:-1]) if tied.any() else tied


def _order(rows: Rows, *, channel_first: bool) -> Column | None:
    """None if they are in order already, with no two of one channel and time."""
    (channels, sources), times = owners(rows), np.ascontiguousarray(rows["time"])
    if not channel_first and (times[1:] > times[:-1]).all():
        return None
    channels = np.ascontiguousarray(channels)
    major, minor = (channels, times) if channel_first else (times, channels)
    if ((major[1:] > major[:-1]) | ((major[1:] == major[:-1]) & (minor[1:] > minor[:-1]))).all():
        return None
    if channel_first:
        order = np.argsort(times, kind="stable")
        order = order[stable_order(channels[order])]
    else:
        order = stable_order(channels)
        order = order[np.argsort(times[order], kind="stable")]
    if (tied := _tied(channels[order], times[order])).any():
        ranks = ((is_bulky(rows).astype(np.int64) << 32) | sources)[order]
        if (tied & (ranks[1:] < ranks[:-1])).any():
            order = order[np.lexsort((ranks, np.cumsum(np.append(True, ~tied))))]
    return order


def _originals(samples: Samples) -> Column:
    """For samples in order, the position of the first that each is the same as."""
    rows, originals = samples.rows, np.arange(len(samples))
    tied = _tied(owners(rows)[0], rows["time"])
    if not tied.any():
        return originals
    follows = np.append(False, tied)
    suspects = np.flatnonzero((follows | np.append(tied, False)) & (rows["flags"] & Flag.RETIMED == 0))
    moments, values = np.cumsum(~follows)[suspects], rows["value"][suspects]
    alarms = (rows["status"].astype(np.int64) << 16 | rows["severity"].astype(np.int64) << 8 | rows["type"])[suspects]
    if (with_blob := samples.has_blob()[suspects]).any():
        numbers: dict[bytes, int] = {}
        blobs = (bytes(samples.blobs[index]) for index in values[with_blob].tolist())
        values[with_blob] = [numbers.setdefault(blob, len(numbers)) for blob in blobs]
    differs = (values[1:] != values[:-1]) | (alarms[1:] != alarms[:-1])
    # As a rule the samples of one moment are all copies of one, and there is nothing to sort.
    if (differs & (moments[1:] == moments[:-1])).any():
        order = np.lexsort((alarms, values, moments))
        suspects, moments, values, alarms = suspects[order], moments[order], values[order], alarms[order]
        differs = (values[1:] != values[:-1]) | (alarms[1:] != alarms[:-1])
    if len(suspects):
        first = np.append(True, differs | (moments[1:] != moments[:-1]))
        originals[suspects] = suspects[first][np.cumsum(first) - 1]
    return originals
