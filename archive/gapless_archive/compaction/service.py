"""When to compact. Windows are flushed one after another, while another replica may merge files and apply retention."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta

from gapless_archive.catalog.storages import ARCHIVE, Storages
from gapless_archive.channels.spans import forget_handovers
from gapless_archive.compaction import retention
from gapless_archive.compaction.clock import SteadyClock, read_clock
from gapless_archive.compaction.divergence import has_later_windows
from gapless_archive.compaction.flush import flush_window
from gapless_archive.compaction.gap_ends import close_gaps
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.merge import merge, next_merge
from gapless_archive.compaction.metrics import observed
from gapless_archive.compaction.policy import review
from gapless_archive.compaction.recovery import rebuild
from gapless_archive.compaction.requests import awaiting_tidy, fail_requests, finish_requests, requested_write
from gapless_archive.compaction.sorting import SortBuffer
from gapless_archive.model.errors import DamagedFile, Moved, Refused, StorageUnavailable, Unreadable
from gapless_archive.parquet.leases import Busy, was_abandoned
from gapless_archive.parquet.parts import record_failed
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import (
    BLOCK_GRACE_SECONDS,
    Backlog,
    due_backlog,
    forget_purged,
    purge_flushed,
    sweep_deposits,
)
from gapless_archive.settings import RETENTION_DELAY
from gapless_common.database import UNAVAILABLE, Database
from gapless_common.errors import cause_of
from gapless_common.process import Process
from gapless_common.times import SECOND

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRY_SECONDS = 5
_TICK_SECONDS = 5
_TIDY_SECONDS = 30
_SWEEP_SECONDS = 600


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
        self._buffer = SortBuffer(0)
        self._tidy_at = self._sweep_at = 0.0

    async def run(self, process: Process) -> None:
        """Runs until the process is told to stop. Any of this work may be cut short at any point."""
        chores = {"window": self.flush_next, "tidy": self.tidy, "purge": self.purge, "clock": self._keep_time}
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self._repeat(process, name, chore)) for name, chore in chores.items()]
            await process.stopping.wait()
            for task in tasks:
                task.cancel()

    async def _keep_time(self) -> bool:
        await self._clock.tick()
        await asyncio.sleep(_TICK_SECONDS)
        return True

    async def flush_next(self) -> bool:
        """Flush a window if one is due. Whether there may be more to do."""
        server = await self._database.fetchval("SELECT pg_postmaster_start_time()")
        idle = not await self._backlog() and not await was_abandoned(self._database, "window")
        if idle and server == self._compared:
            return False
        async with Lease.take(self._tiers, "window") as lease:
            if server != self._compared and await has_later_windows(self._tiers):
                await rebuild.take_in(lease)
            self._compared = server
            if backlog := await self._backlog():
                with observed("compact", writes=len(backlog.writes)):
                    # After a failure a thread may still be using it.
                    buffer, self._buffer = self._buffer, SortBuffer(0)
                    await flush_window(lease, backlog, buffer)
                    self._buffer = buffer
                self._tidy_at = 0
        return True

    async def _backlog(self) -> Backlog | None:
        requested = await requested_write(self._database)
        return await due_backlog(self._database, requested, self._window_size, self._window_age)

    async def tidy(self) -> bool:
        """Apply retention, merge small files, and end the gaps of samples that are gone."""
        requests = await awaiting_tidy(self._database)
        if not requests and time.monotonic() < self._tidy_at and not await was_abandoned(self._database, "tidy"):
            return False
        async with Lease.take(self._tiers, "tidy") as lease:
            (now, seen, _, _), eager = await self._clock.tick(), bool(requests)
            async with self._database.transaction(timeout=600) as connection:
                await review(connection, seen, self._retention_delay)
            policy = await retention.current_policy(self._database)
            await forget_purged(self._database)
            await forget_handovers(self._database, now - 86400 * SECOND)
            await close_gaps(self._tiers)
            while await self._tidy_one(lease, policy, now, eager=eager):
                pass
        self._tidy_at = time.monotonic() + _TIDY_SECONDS
        await finish_requests(self._database, requests)
        return False

    async def _tidy_one(self, lease: Lease, policy: retention.Policy | None, now: int, *, eager: bool) -> bool:
        parts = await next_merge(self._database, self._window_size, eager=eager)
        old = not parts and policy and await retention.next_to_examine(self._database, policy, now, eager=eager)
        try:
            if old and policy:
                with observed("expire"):
                    await retention.expire(lease, old, policy, now)
                # Old files shrink, far behind those that are merged as they come.
                parts = await next_merge(self._database, self._window_size, eager=eager, ending=old.identity)
            if parts:
                with observed("merge", files=len(parts)):
                    await merge(lease, parts)
        except DamagedFile as error:
            log.error("%s, so it is left as it is", error)
            # Retention may have met it while it looked for the values in force.
            await record_failed(self._database, [error.path, *([old.path] if old else [])])
            await lease.delete_uncommitted()
        return bool(old or parts)

    async def purge(self, grace: float = BLOCK_GRACE_SECONDS) -> bool:
        if await purge_flushed(self._database, grace) or time.monotonic() >= self._sweep_at:
            self._sweep_at = time.monotonic() + _SWEEP_SECONDS
            now = (await read_clock(self._database)).time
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
                    expected = isinstance(error, (*UNAVAILABLE, Unreadable, StorageUnavailable, Refused))
                    log.warning("compaction waits: %s", message, exc_info=not expected)
                complaint = message
                if not isinstance(error, UNAVAILABLE):
                    await self._report(name, error)
                await process.pause(1 if isinstance(error, UNAVAILABLE) else _RETRY_SECONDS)

    async def _report(self, stage: str, error: Exception) -> None:
        with suppress(*UNAVAILABLE):
            if isinstance(fault := error.__cause__ if isinstance(error, Unreadable) else error, StorageUnavailable):
                await self._tiers.storages.raise_alarm(ARCHIVE, fault)
            await fail_requests(self._database, stage, cause_of(error))
