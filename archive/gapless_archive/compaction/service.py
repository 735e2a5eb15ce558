"""When to compact. Windows are filed one after another, while another replica may merge files and apply retention."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta

from gapless_archive.catalog.errors import CatalogError, StorageUnavailable
from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.compaction import policy as pending
from gapless_archive.compaction import retention
from gapless_archive.compaction.clock import SteadyClock, read_clock
from gapless_archive.compaction.divergence import has_later_windows
from gapless_archive.compaction.flush import Backlog, file_window
from gapless_archive.compaction.gap_ends import close_gaps
from gapless_archive.compaction.lease import IS_FREE, Busy, Job, Turn
from gapless_archive.compaction.merge import merge, next_merge
from gapless_archive.compaction.metrics import observed
from gapless_archive.compaction.recovery import rebuild
from gapless_archive.compaction.sorting import Heap
from gapless_archive.model.errors import DamagedFile, Moved, Unreadable
from gapless_archive.query.deduplication import SETTLE_NS
from gapless_archive.query.follow import BLOCK_GRACE_SECONDS, ROW_GRACE_SECONDS
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.deposits import sweep_deposits
from gapless_archive.settings import RETENTION_DELAY
from gapless_common.database import UNAVAILABLE, Connection, Database
from gapless_common.errors import cause_of
from gapless_common.process import Process
from gapless_common.times import SECOND

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 5
_TICK_SECONDS = 5
_TIDY_SECONDS = 30
_SWEEP_SECONDS = 600
# Every reader keeps an entry for each block in memory.
_WINDOW_BLOCKS = 200_000

# The writes of the next window, when it began, whether any is overtaken, and whether it is due.
# $1 is the last write that a request waits for.
_BACKLOG = f"""
    SELECT array_agg(id ORDER BY id), (extract(epoch FROM min(stored)) * 1000000000)::bigint, bool_or(overtaken),
           bool_or(id <= $1 OR overtaken OR stored < now() - $3::interval OR up_to >= $2
                   OR blocks_up_to >= {_WINDOW_BLOCKS})
    FROM (SELECT id, stored, overtaken, bytes, blocks, sum(bytes) OVER (ORDER BY id) AS up_to,
                 sum(blocks) OVER (ORDER BY id) AS blocks_up_to
          FROM (SELECT * FROM writes WHERE state = 'recent'
                    AND (origin <> 'carried' OR id <= $1 OR stored < now() - interval '{SETTLE_NS // 10**9} s')
                ORDER BY id LIMIT {_WINDOW_BLOCKS}) oldest) counted
    WHERE up_to - bytes < $2::bigint AND blocks_up_to - blocks < {_WINDOW_BLOCKS}"""


class Compactor:
    def __init__(
        self,
        database: Database,
        storages: Storages,
        window_size: int,
        window_age: float,
        retention_delay: float = RETENTION_DELAY,
    ) -> None:
        self._tiers = Tiers(database, storages)
        self._database = database
        self._window_size = window_size
        self._window_age = timedelta(seconds=window_age)
        self._retention_delay = round(retention_delay * SECOND)
        self._clock = SteadyClock(database)
        # The start of the PostgreSQL server whose windows were last compared with the storage's.
        self._compared: object = None
        self._heap = Heap(0)
        self._tidy_at = self._sweep_at = 0.0

    async def run(self, process: Process) -> None:
        """Runs until the process is told to stop. Any of this work may be cut short at any point."""
        chores = {"window": self.file_next, "tidy": self.tidy, "purge": self.purge, "clock": self._keep_time}
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._repeat(process, name, chore)) for name, chore in chores.items()]
            await process.stopping.wait()
            for task in tasks:
                task.cancel()

    async def _keep_time(self) -> bool:
        await self._clock.tick()
        await asyncio.sleep(_TICK_SECONDS)
        return True

    async def file_next(self) -> bool:
        """File a window if one is due. Whether there may be more to do."""
        async with self._database.connection() as connection:
            server = await connection.fetchval("SELECT pg_postmaster_start_time()")
            idle = not await self._backlog(connection) and not await _has_litter(connection, "window")
            await connection.execute(
                """UPDATE compaction_requests SET stage = 'tidy'
                   WHERE stage = 'window' AND NOT EXISTS (SELECT FROM writes WHERE state = 'recent' AND id <= write)"""
            )
        if idle and server == self._compared:
            return False
        async with Turn.take(self._tiers, "window") as turn:
            if server != self._compared and await has_later_windows(self._tiers):
                await rebuild.take_in(turn)
            self._compared = server
            async with self._database.connection() as connection:
                backlog = await self._backlog(connection)
            if backlog:
                with observed("compact", writes=len(backlog.writes)):
                    # After a failure a thread may still be using it.
                    heap, self._heap = self._heap, Heap(0)
                    await file_window(turn, backlog, heap)
                    self._heap = heap
                self._tidy_at = 0
        return True

    async def _backlog(self, connection: Connection) -> Backlog | None:
        wanted = await connection.fetchval("SELECT max(write) FROM compaction_requests WHERE stage = 'window'")
        [(*backlog, due)] = await connection.fetch(_BACKLOG, wanted or 0, self._window_size, self._window_age)
        return Backlog(*backlog) if due else None

    async def tidy(self) -> bool:
        """Apply retention, merge small files, and end the gaps of samples that are gone."""
        async with self._database.connection() as connection:
            requests = await connection.fetchval(
                "SELECT ARRAY(SELECT id FROM compaction_requests WHERE stage = 'tidy')"
            )
            if not requests and time.monotonic() < self._tidy_at and not await _has_litter(connection, "tidy"):
                return False
        async with Turn.take(self._tiers, "tidy") as turn:
            (now, seen, _, _), eager = await self._clock.tick(), bool(requests)
            async with self._database.transaction(timeout=600) as connection:
                await pending.review(connection, seen, self._retention_delay)
            async with self._database.connection() as connection:
                policy = await retention.current_policy(connection)
                await _forget_old(connection, now)
            await close_gaps(self._tiers)
            while await self._tidy_one(turn, policy, now, eager=eager):
                pass
        self._tidy_at = time.monotonic() + _TIDY_SECONDS
        async with self._database.connection() as connection:
            await connection.execute("UPDATE compaction_requests SET stage = 'done' WHERE id = ANY($1)", requests)
        return False

    async def _tidy_one(self, turn: Turn, policy: retention.Policy | None, now: int, *, eager: bool) -> bool:
        async with self._database.connection() as connection:
            parts = await next_merge(connection, self._window_size, eager=eager)
            old = not parts and policy and await retention.next_to_examine(connection, policy, now, eager=eager)
        try:
            if old and policy:
                with observed("expire"):
                    await retention.expire(turn, old, policy, now)
                # Old files shrink, far behind those that are merged as they come.
                async with self._database.connection() as connection:
                    parts = await next_merge(connection, self._window_size, eager=eager, ending=old.identity)
            if parts:
                with observed("merge", files=len(parts)):
                    await merge(turn, parts)
        except DamagedFile as error:
            log.error("%s, so it is left as it is", error)
            async with self._database.connection() as connection:
                # Retention may have met it while it looked for the values in force.
                paths = [error.path, *([old.path] if old else [])]
                await connection.execute("UPDATE parts SET failed = now() WHERE path = ANY($1)", paths)
            await turn.clear_litter()
        return bool(old or parts)

    async def purge(self, grace: float = BLOCK_GRACE_SECONDS) -> bool:
        """Delete the blocks of filed writes, and have their room used again at once, so that the size stays level."""
        async with self._database.connection(timeout=600) as connection:
            writes = await connection.fetchval(
                """SELECT ARRAY(SELECT id FROM writes WHERE state = 'filed'
                                AND since NOT BETWEEN now() - $1::interval AND now() + $1::interval)""",
                timedelta(seconds=grace),
            )
            if writes:
                await connection.execute(
                    """WITH purged AS (UPDATE writes SET state = 'purged', since = now(), directory = ''
                                       WHERE id = ANY($1) AND state = 'filed' RETURNING id)
                       DELETE FROM pages WHERE write = ANY(ARRAY(SELECT id FROM purged))""",
                    writes,
                )
                await connection.execute("VACUUM (SKIP_LOCKED) pages, writes")
        if writes or time.monotonic() >= self._sweep_at:
            self._sweep_at = time.monotonic() + _SWEEP_SECONDS
            async with self._database.connection() as connection:
                now = (await read_clock(connection)).time
            await sweep_deposits(self._database, await self._tiers.storages.archive(), now)
        return False

    async def _repeat(self, process: Process, name: str, chore: Callable[[], Awaitable[bool]]) -> None:
        complaint = ""
        while not process.stopping.is_set():
            try:
                busy, complaint = await chore(), ""
                await process.pause(0 if busy else _POLL_SECONDS)
            except (Busy, Moved):
                await process.pause(_POLL_SECONDS)
            except Exception as error:
                if (message := cause_of(error)) != complaint:
                    expected = isinstance(error, (*UNAVAILABLE, Unreadable, StorageUnavailable, CatalogError))
                    log.warning("compaction waits: %s", message, exc_info=not expected)
                complaint = message
                if not isinstance(error, UNAVAILABLE):
                    await self._report(name, error)
                await process.pause(1 if isinstance(error, UNAVAILABLE) else _RETRY_SECONDS)

    async def _report(self, stage: str, error: Exception) -> None:
        with suppress(*UNAVAILABLE):
            if isinstance(fault := error.__cause__ if isinstance(error, Unreadable) else error, StorageUnavailable):
                await self._tiers.storages.raise_alarm(ARCHIVE, fault)
            async with self._database.connection() as connection:
                await connection.execute(
                    "UPDATE compaction_requests SET stage = 'done', error = $2 WHERE stage = $1",
                    *(stage, cause_of(error)),
                )


async def _has_litter(connection: Connection, job: Job) -> bool:
    query = f"SELECT litter <> '{{}}' AND {IS_FREE} FROM compaction_leases WHERE job = $1"
    return bool(await connection.fetchval(query, job))


async def _forget_old(connection: Connection, now: int) -> None:
    await connection.execute(
        f"""DELETE FROM writes WHERE state = 'purged' AND since < now() - interval '{ROW_GRACE_SECONDS + 60} s';
            DELETE FROM compaction_requests WHERE stage = 'done' AND made < now() - interval '7 days';
            DELETE FROM handovers USING spans WHERE spans.id = junior AND closed < {now - 86400 * 10**9}"""
    )
