"""What a batch holds, checked and put in the store's terms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gapless_archive.channels.registry import Channels, load_types
from gapless_archive.ingest import limits
from gapless_archive.model.rows import owners
from gapless_common.batch import decode_batch
from gapless_common.database import Connection
from gapless_common.samples import Flag, Samples
from gapless_protos.batch_pb2 import Batch


class Contents(NamedTuple):
    batch: Batch
    samples: Samples
    # Those in its marks and descriptions.
    names: set[str]


def read_frame(frame: bytes) -> Contents:
    """Raises ValueError unless all of it can be stored."""
    batch, samples = decode_batch(frame)
    names: set[str] = set()
    limits.check_time(batch.watermark_ns)
    for mark in batch.marks:
        limits.check_time(mark.time_ns)
        limits.check_cause(mark.cause)
        names.update(mark.channels)
    for description in batch.descriptions:
        limits.check_time(description.time_ns)
        limits.check_metadata(description.metadata_json)
        names.update(description.channels)
    limits.check_names(names.union(*([match.wildcard, *match.channels] for match in batch.matches)))
    limits.check_samples(samples)
    return Contents(batch, samples, names)


async def with_owners(connection: Connection, channels: Channels, taken: Sequence[tuple[int, Contents]]) -> Samples:
    """Register the channels of some sessions' batches, and join their samples as blocks need them."""
    # Joined to an empty part, even a single one is a copy that can be written to.
    samples = Samples.join([Samples(), *(contents.samples for _, contents in taken)])
    names = {name for _, contents in taken for name in contents.names}
    if names or len(samples):
        ids, sessions = owners(samples.rows)
        ids[:] = await channels.register(connection, names, samples.rows["channel"])
        sessions[:] = np.repeat([session for session, _ in taken], [len(contents.samples) for _, contents in taken])
    return samples


def descriptions_in(batches: Iterable[Contents], ids: Mapping[str, int]) -> Iterable[tuple[int, int, str]]:
    for contents in batches:
        for description in contents.batch.descriptions:
            time, text = description.time_ns, description.metadata_json
            yield from ((ids[name], time, text) for name in description.channels)


def matches_in(batches: Iterable[Batch]) -> dict[str, str]:
    """The last wildcard of each channel."""
    return {name: match.wildcard for batch in batches for match in batch.matches for name in match.channels}


async def flag_type_changes(connection: Connection, samples: Samples) -> dict[int, int]:
    """A worker flags a change only while it holds the channel. This flags one between holders, in place.

    Returns the types that are to be stored with the samples, by channel.
    """
    rows = samples.rows
    telling = np.flatnonzero(rows["flags"] & int(Flag.INITIAL | Flag.TYPE_CHANGED))
    if not len(telling):
        return {}
    channels = owners(rows)[0][telling].tolist()
    stored = await load_types(connection, channels)
    types = dict(stored)
    for row, channel, type_ in zip(telling.tolist(), channels, rows["type"][telling].tolist(), strict=True):
        if types.get(channel, type_) != type_:
            rows["flags"][row] |= int(Flag.TYPE_CHANGED)
        types[channel] = type_
    return {channel: type_ for channel, type_ in types.items() if stored.get(channel) != type_}
