"""PostgreSQL: how to reach it, and how its schema moves forward."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.resources import files
from typing import TYPE_CHECKING, Any, TypeAlias

import asyncpg
from asyncpg.connect_utils import SessionAttribute

from gapless_common.errors import cause_of

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

# What it looks like when the server is down, unreachable, full or no longer the primary. Trying later may succeed.
UNAVAILABLE = (
    OSError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    asyncpg.PostgresConnectionError,
    asyncpg.OperatorInterventionError,
    asyncpg.InsufficientResourcesError,
    asyncpg.InvalidTransactionStateError,
    asyncpg.TransactionRollbackError,
    asyncpg.PostgresSystemError,
    asyncpg.LockNotAvailableError,
)
_MIGRATION_LOCK = 0x6761706C

# A client that is silent for this long in a transaction is taken to be frozen, and must not keep its locks.
FROZEN_SECONDS = 10
# The server ends one that is idle. One that froze in the middle of a statement, as between preparing and running it,
# counts as active and has no timeout, so those who wait for it must end it.
_END_FROZEN = """
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE pid IN (SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity WHERE wait_event_type = 'Lock')
          AND (application_name, usename, datname) = ('gapless', session_user, current_database())
          AND state = 'active' AND wait_event_type = 'Client' AND state_change < now() - make_interval(secs => $1)"""
# A use of a connection that lasts this long may be waiting for such a client.
_SUSPICIOUS_SECONDS = 1


# Some tables can grow ten thousandfold in a second, while a plan made for the small table is still in use.
USE_INDEXES = "SET LOCAL enable_seqscan = off"


class SchemaTooNew(RuntimeError):
    pass


class Database:
    """A few connections to the primary, opened as they are needed.

    asyncpg's own pool can hang when it takes back a connection to a frozen server. This one terminates a connection
    whenever its use ends in a timeout, a cancellation or a fault of the server.
    """

    def __init__(self, url: str, *, size: int = 4) -> None:
        self._url = url
        self._slots = asyncio.Semaphore(size)
        self._idle: list[Connection] = []
        self._suspicious: set[Connection] = set()
        self._search: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def connection(self, timeout: float | None = 30.0) -> AsyncIterator[Connection]:
        """A connection for a block that must end within the timeout. Raises one of UNAVAILABLE otherwise."""
        async with asyncio.timeout(timeout), self._slots:
            connection = await self._take()
            loop = asyncio.get_running_loop()
            timers = [loop.call_later(_SUSPICIOUS_SECONDS, self._suspect, connection)]
            # Ending the connection first keeps a rollback from waiting on a server that does not answer.
            timers += [loop.call_later(timeout + 1, connection.terminate)] if timeout else []
            try:
                yield connection
            except (*UNAVAILABLE, asyncio.CancelledError):
                connection.terminate()
                # After a failover the others lead to the old primary too.
                self._close_idle()
                raise
            finally:
                for timer in timers:
                    timer.cancel()
                self._suspicious.discard(connection)
                if not connection.is_closed() and connection.is_in_transaction():
                    connection.terminate()
                self._idle.append(connection)

    @asynccontextmanager
    async def transaction(self, timeout: float | None = 30.0) -> AsyncIterator[Connection]:
        """If this raises one of UNAVAILABLE, the transaction may or may not have been committed."""
        async with self.connection(timeout) as connection, connection.transaction():
            yield connection

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Connection]:
        """A connection on which all statements see the same moment."""
        async with self.connection() as connection, connection.transaction(isolation="repeatable_read", readonly=True):
            yield connection

    async def fetch(self, query: str, *arguments: object, timeout: float = 30.0) -> list[asyncpg.Record]:
        """One statement, on any connection. So are the next two."""
        async with self.connection(timeout) as connection:
            return await connection.fetch(query, *arguments)

    async def fetchval(self, query: str, *arguments: object, timeout: float = 30.0) -> Any:
        rows = await self.fetch(query, *arguments, timeout=timeout)
        return rows[0][0] if rows else None

    async def execute(self, query: str, *arguments: object, timeout: float = 30.0) -> None:
        async with self.connection(timeout) as connection:
            await connection.execute(query, *arguments)

    def close(self) -> None:
        if self._search:
            self._search.cancel()
        self._close_idle()

    async def migrate(self) -> None:
        """Wait for the server, then apply the migrations that it lacks."""
        complained = False
        while True:
            try:
                async with self.transaction(timeout=600) as connection:
                    return await _apply_migrations(connection)
            except UNAVAILABLE as error:
                if not complained:
                    log.info("waiting for PostgreSQL: %s", cause_of(error))
                complained = True
                await asyncio.sleep(0.2)

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop().terminate()

    def _suspect(self, connection: Connection) -> None:
        self._suspicious.add(connection)
        if self._search is None or self._search.done():
            self._search = asyncio.create_task(self._end_frozen_clients())

    async def _end_frozen_clients(self) -> None:
        """On a connection beyond the pool's size, since all others may be waiting."""
        while self._suspicious:
            with suppress(*UNAVAILABLE, asyncpg.PostgresError):
                connection = await self._take()
                try:
                    if await connection.fetch(_END_FROZEN, FROZEN_SECONDS, timeout=5):
                        log.warning("ended the connection of a process that froze while it held a lock")
                except BaseException:
                    connection.terminate()
                    raise
                self._idle.append(connection)
            await asyncio.sleep(_SUSPICIOUS_SECONDS)

    async def _take(self) -> Connection:
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
        # With this mode libpq does without a root certificate that is not there, and asyncpg would fail.
        if "sslmode=require" in self._url and not os.access(os.environ.get("PGSSLROOTCERT", ""), os.R_OK):
            os.environ.pop("PGSSLROOTCERT", None)
        return await asyncpg.connect(
            self._url,
            timeout=5,
            target_session_attrs=SessionAttribute.read_write,
            server_settings={
                "application_name": "gapless",
                "idle_in_transaction_session_timeout": f"{FROZEN_SECONDS}s",
                # Else each use that gives up on a lock would leave a backend waiting, until none could be had.
                "client_connection_check_interval": "2s",
                "jit": "off",
            },
        )


# For a statement that may, but need not, be part of a transaction.
Executor: TypeAlias = Connection | Database


def let_go_if_frozen(rows: int) -> str:
    """Before a lock that another replica could want. Preparing many rows on a busy machine must not look frozen."""
    return f"SET LOCAL idle_in_transaction_session_timeout = {3000 + rows // 2}"


async def _apply_migrations(connection: Connection) -> None:
    await connection.execute("SELECT pg_advisory_xact_lock($1)", _MIGRATION_LOCK)
    await connection.execute(
        """CREATE TABLE IF NOT EXISTS migrations (
               name text PRIMARY KEY,
               applied timestamptz NOT NULL DEFAULT now(),
               breaks_older boolean NOT NULL DEFAULT false)"""
    )
    scripts = {script.name: script for script in (files("gapless_common") / "migrations").iterdir()}
    applied = {row["name"]: row["breaks_older"] for row in await connection.fetch("SELECT * FROM migrations")}
    # A rolling upgrade runs two releases on one schema, so a newer migration is refused only if it says so.
    if unknown := sorted(name for name, breaks in applied.items() if breaks and name not in scripts):
        raise SchemaTooNew(f"the database was migrated by a newer Gapless ({unknown[0]}); run that release or later")
    for name in sorted(scripts.keys() - applied.keys()):
        await connection.execute("INSERT INTO migrations (name) VALUES ($1)", name)
        await connection.execute(scripts[name].read_text())
