"""The table `compaction_leases`: who may change `parts`, and which files they have not yet committed."""

import secrets
from typing import Literal

from gapless_common.database import Connection, Database, Executor

# `window` flushes new windows. `tidy` merges files and applies retention.
LeaseName = Literal["window", "tidy"]

LEASE_SECONDS = 5
# A lease that ends far in the future was written while PostgreSQL's clock was ahead.
_IS_FREE = f"(expires <= now() OR expires > now() + '{2 * LEASE_SECONDS} s')"
_RENEWED = f"expires = now() + '{LEASE_SECONDS} s'"


class Busy(Exception):
    """Another replica has the lease."""


class LeaseRow:
    """Each method raises Busy if another replica has the lease. The column `uncommitted` has the uncommitted files."""

    def __init__(self, name: LeaseName) -> None:
        self.name, self._holder = name, secrets.token_hex(8)

    async def acquire(self, database: Database) -> list[int]:
        """Returns the files that the last holder left uncommitted."""
        return await self._update(database, f"holder = $2, {_RENEWED}", _IS_FREE)

    async def renew(self, database: Database) -> None:
        await self._update(database, _RENEWED)

    async def release(self, connection: Connection) -> None:
        await self._update(connection, "expires = now(), holder = ''")

    async def add_uncommitted(self, connection: Connection, file: int) -> None:
        await self._update(connection, f"litter = litter || {file:d}::bigint")

    async def take_uncommitted(self, connection: Connection, *, commits: bool = False) -> list[int]:
        files = await self._update(connection, f"commits = commits + {commits:d}")
        await self._update(connection, "litter = '{}'")
        return files

    async def _update(self, connection: Executor, changes: str, condition: str = "holder = $2") -> list[int]:
        query = f"UPDATE compaction_leases SET {changes} WHERE job = $1 AND {condition} RETURNING litter"
        if (files := await connection.fetchval(query, self.name, self._holder)) is None:
            raise Busy
        return list(files)


async def was_abandoned(database: Database, name: LeaseName) -> bool:
    """Whether it is free, and its last holder has left uncommitted files."""
    query = f"SELECT litter <> '{{}}' AND {_IS_FREE} FROM compaction_leases WHERE job = $1"
    return bool(await database.fetchval(query, name))


async def count_rewrites(database: Database) -> int:
    """It rises whenever a merge or retention changes `parts`."""
    return int(await database.fetchval("SELECT commits FROM compaction_leases WHERE job = 'tidy'"))
