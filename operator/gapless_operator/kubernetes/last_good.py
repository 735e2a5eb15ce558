"""Keeps the last good version of each resource in PostgreSQL. The API server has only the newest, good or bad."""

import asyncio
import json
from collections.abc import Sequence
from typing import Any

from gapless_common.database import UNAVAILABLE, Connection, Database
from gapless_operator import state
from gapless_operator.kubernetes.reader import Reader

# Changes that come together are stored together.
_PAUSE_SECONDS = 0.2
# By kind and name: the UID, the generation and the labels.
_Versions = dict[tuple[str, str], tuple[str, int, dict[str, str]]]


class LastGood:
    def __init__(self, readers: Sequence[Reader[Any]]) -> None:
        self._readers = {reader.mirror.kind.name: reader for reader in readers}
        self._wake = asyncio.Event()
        for reader in readers:
            reader.mirror.listeners.append(lambda _: self._wake.set())

    async def recall(self, database: Database) -> None:
        for kind, reader in self._readers.items():
            rows = await database.fetch(
                "SELECT name, uid, generation, labels, spec FROM last_good WHERE kind = $1 AND name = ANY($2)",
                *(kind, list(reader.problems)),
            )
            for name, uid, generation, labels, spec in rows:
                reader.recall(name, uid, generation, json.loads(labels), json.loads(spec))

    async def store(self, database: Database, epoch: int) -> None:
        """Until cancelled. Raises state.Deposed when there is a newer leader."""
        stored: _Versions | None = None
        while True:
            self._wake.clear()
            try:
                if stored != self._versions():
                    async with state.fenced(database, epoch) as connection:
                        stored = await self._write(connection)
            except UNAVAILABLE:
                stored = None
            else:
                await self._wake.wait()
            await asyncio.sleep(_PAUSE_SECONDS)

    def _versions(self) -> _Versions:
        return {
            (kind, name): (seen.uid, seen.generation, seen.labels)
            for kind, reader in self._readers.items()
            for name, (_, seen) in reader.good.items()
        }

    async def _write(self, connection: Connection) -> _Versions:
        rows = await connection.fetch("SELECT kind, name, uid, generation, labels FROM last_good")
        stored = {(kind, name): (uid, generation, json.loads(labels)) for kind, name, uid, generation, labels in rows}
        versions = self._versions()
        changed = [
            (kind, name, uid, generation, json.dumps(labels), json.dumps(self._readers[kind].good[name][1].spec))
            for (kind, name), (uid, generation, labels) in versions.items()
            if stored.get((kind, name)) != (uid, generation, labels)
        ]
        await connection.executemany(
            """INSERT INTO last_good VALUES ($1, $2, $3, $4, $5, $6)
               ON CONFLICT (kind, name) DO UPDATE SET uid = $3, generation = $4, labels = $5, spec = $6""",
            changed,
        )
        gone = [key for key in stored.keys() - versions.keys() if key[0] in self._readers]
        await connection.executemany("DELETE FROM last_good WHERE kind = $1 AND name = $2", gone)
        return versions
