"""The channels that the archive knows: their names, their keys on the wire, their dense ids, types and wildcards."""

import asyncio
from collections.abc import Collection, Sequence

import asyncpg
import numpy as np

from gapless_archive.model.columns import Column, positions_in
from gapless_archive.model.rows import Selection
from gapless_common.database import USE_INDEXES, Connection, Database, let_go_if_frozen
from gapless_common.samples import channel_key

_REGISTRATION_LOCK = 0x6368616E


class _KeyTable:
    """Finds most keys by their low bits, which is several times faster than a binary search."""

    def __init__(self, keys: Column) -> None:
        self._keys = keys
        self._mask = (1 << (8 * len(keys)).bit_length()) - 1
        self._slots = np.zeros(self._mask + 1, np.int32)
        self._slots[keys.view(np.int64) & self._mask] = np.arange(len(keys))
        self._order = np.argsort(keys)
        self._ordered = keys[self._order]

    def find(self, keys: Column) -> Column:
        if not len(self._keys):
            return np.full(len(keys), -1)
        ids = self._slots.take(keys.view(np.int64) & self._mask)
        missed = np.flatnonzero(self._keys.take(ids) != keys)
        found = positions_in(self._ordered, keys[missed])
        ids[missed] = np.where(found < 0, -1, self._order[found])
        return ids


class Channels:
    """A copy of the table `channels`, brought up to date by `refresh`."""

    def __init__(self) -> None:
        self._refreshing = asyncio.Lock()
        self._forget()

    def _forget(self) -> None:
        # By id. An empty name is one that has not come yet.
        self.names: list[str] = []
        self.keys: Column = np.zeros(0, np.uint64)
        self.ids: dict[str, int] = {}
        self._unnamed: set[int] = set()
        self._table: _KeyTable | None = None
        self._ranks: Column | None = None

    async def refresh(self, connection: Connection) -> None:
        query = """SELECT array_agg(id), array_agg(key), array_agg(coalesce(name, ''))
                   FROM (SELECT * FROM channels WHERE id >= $1 AND id <= $3
                         UNION ALL SELECT * FROM channels WHERE id = ANY($2) AND id < $1 ORDER BY id) changed"""
        async with self._refreshing:
            last = len(self.names) - 1
            newest = await connection.fetchrow("SELECT id, key FROM channels ORDER BY id DESC LIMIT 1")
            top, key = newest or (-1, 0)
            if top == last and (last < 0 or key == self.keys.view(np.int64)[last]) and not self._unnamed:
                return
            [(ids, keys, names)] = await connection.fetch(query, last, self._unnamed, top)
            if last >= 0 and (last, self.keys.view(np.int64)[last]) not in zip(ids or (), keys or (), strict=True):
                # A failover has lost the newest rows, and their ids may now be other channels'.
                [(ids, keys, names)] = await connection.fetch(query, 0, [], top)
                self._forget()
            if ids:
                self._learn(ids, keys, names)

    def _learn(self, ids: list[int], keys: list[int], names: list[str]) -> None:
        if (added := ids[-1] + 1 - len(self.names)) > 0:
            self.keys = np.append(self.keys, np.array(keys[-added:], np.int64).view(np.uint64))
            self._unnamed.update(ids[-added:])
            self.names += [""] * added
            self._table = self._ranks = None
        for id_, name in zip(ids, names, strict=True):
            if name and id_ in self._unnamed:
                self._unnamed.remove(id_)
                self.names[id_], self.ids[name], self._ranks = name, id_, None

    async def register(self, connection: Connection, names: Collection[str], keys: Column | None = None) -> Column:
        """Make sure of these names and keys, in a transaction of its own, and return the keys' ids."""
        await self.refresh(connection)
        if new := sorted(name for name in names if name not in self.ids):
            await self._insert(connection, np.fromiter(map(channel_key, new), np.uint64), new)
        keys = np.zeros(0, np.uint64) if keys is None else np.ascontiguousarray(keys)
        if ((ids := self.find(keys)) < 0).any():
            nameless = np.unique(keys[ids < 0])
            await self._insert(connection, nameless, [None] * len(nameless))
            ids = self.find(keys)
        return ids

    async def _insert(self, connection: Connection, keys: Column, names: Sequence[str | None]) -> None:
        async with connection.transaction():
            await connection.execute(f"{let_go_if_frozen(len(keys))}; {USE_INDEXES}")
            await connection.execute("SELECT pg_advisory_xact_lock($1)", _REGISTRATION_LOCK)
            await connection.execute(
                """WITH given AS (SELECT * FROM unnest($1::bigint[], $2::text[]) WITH ORDINALITY g(key, name, place)),
                   named AS (UPDATE channels c SET name = g.name FROM given g WHERE c.key = g.key AND c.name IS NULL)
                   INSERT INTO channels (id, key, name)
                   SELECT (SELECT coalesce(max(id), -1) FROM channels) + row_number() OVER (ORDER BY place), key, name
                   FROM given g WHERE NOT EXISTS (SELECT FROM channels c WHERE c.key = g.key)""",
                keys.view(np.int64).tolist(),
                names,
            )
        await self.refresh(connection)

    def find(self, keys: Column) -> Column:
        """The id of each key, or -1."""
        self._table = self._table or _KeyTable(self.keys)
        return self._table.find(keys)

    def select(self, names: Sequence[str]) -> Selection:
        ids = np.array([self.ids.get(name, -1) for name in names], np.int64)
        keys = self.keys[ids] if len(self.keys) else np.zeros(len(ids), np.uint64)
        return Selection(names, ids, keys).only(np.unique(ids, return_index=True)[1])

    def everything(self) -> Selection:
        """All channels that have a name, in the order of the names, which is that of the files."""
        if self._ranks is None:
            self._ranks = np.array([self.ids[name] for name in sorted(self.ids)], np.int64)
        return Selection(np.array(self.names, object)[self._ranks].tolist(), self._ranks, self.keys[self._ranks])


async def load_types(connection: Connection, channels: list[int]) -> dict[int, int]:
    found = await connection.fetch("SELECT channel, type FROM channel_types WHERE channel = ANY($1)", channels)
    return {row[0]: row[1] for row in found}


async def store_types(connection: Connection, types: dict[int, int]) -> None:
    if types:
        await connection.execute(
            """INSERT INTO channel_types SELECT * FROM unnest($1::integer[], $2::smallint[]) ORDER BY 1
               ON CONFLICT (channel) DO UPDATE SET type = excluded.type""",
            *(list(types), list(types.values())),
        )


async def store_matches(connection: Connection, matches: dict[str, str]) -> None:
    """A match has its wildcard's Subscription. Call it before the spans of the same batches are stored."""
    if matches:
        keys = np.fromiter(map(channel_key, matches), np.uint64)
        await connection.execute(
            """INSERT INTO matches
               SELECT name, wildcard, EXISTS (SELECT FROM channels c JOIN spans ON channel = c.id WHERE c.key = g.key)
               FROM unnest($1::text[], $2::text[], $3::bigint[]) g(name, wildcard, key) ORDER BY 1
               ON CONFLICT (channel) DO UPDATE SET wildcard = excluded.wildcard, inherited = true
               WHERE matches.wildcard <> excluded.wildcard""",
            *(list(matches), list(matches.values()), keys.view(np.int64).tolist()),
        )


async def count_matches(database: Database, wildcard: str) -> int:
    return int(await database.fetchval("SELECT count(*) FROM matches WHERE wildcard = $1", wildcard, timeout=10))


async def wildcards_of(connection: Connection, channels: list[int]) -> list[asyncpg.Record]:
    """The id of each match among the channels, with that of its wildcard."""
    return await connection.fetch(
        """SELECT own.id, wild.id FROM channels own JOIN matches ON matches.channel = own.name
           JOIN channels wild ON wild.name = matches.wildcard WHERE own.id = ANY($1)""",
        channels,
    )
