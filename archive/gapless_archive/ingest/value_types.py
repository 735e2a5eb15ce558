"""A worker flags a change of type only while it holds the channel. This flags one from a holder to the next."""

import numpy as np

from gapless_archive.recent.blocks import owners
from gapless_common.database import Connection
from gapless_common.samples import Flag, Samples


async def flag_type_changes(connection: Connection, samples: Samples) -> dict[int, int]:
    """Sets the flag in place, and returns the types that are to be stored with the samples, by channel."""
    rows = samples.rows
    telling = np.flatnonzero(rows["flags"] & int(Flag.INITIAL | Flag.TYPE_CHANGED))
    if not len(telling):
        return {}
    channels = owners(rows)[0][telling].tolist()
    found = await connection.fetch("SELECT channel, type FROM channel_types WHERE channel = ANY($1)", channels)
    stored = {row[0]: row[1] for row in found}
    types = dict(stored)
    for row, channel, type_ in zip(telling.tolist(), channels, rows["type"][telling].tolist(), strict=True):
        if types.get(channel, type_) != type_:
            rows["flags"][row] |= int(Flag.TYPE_CHANGED)
        types[channel] = type_
    return {channel: type_ for channel, type_ in types.items() if stored.get(channel) != type_}


async def store_types(connection: Connection, types: dict[int, int]) -> None:
    if types:
        await connection.execute(
            """INSERT INTO channel_types SELECT * FROM unnest($1::integer[], $2::smallint[]) ORDER BY 1
               ON CONFLICT (channel) DO UPDATE SET type = excluded.type""",
            *(list(types), list(types.values())),
        )
