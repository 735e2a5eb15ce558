"""A pilot's process. SIGTERM lets its jobs finish, and SIGINT hands them back at once."""

import asyncio
import logging
import os
import signal
import time
import uuid
from collections.abc import Callable

from gapless_common.process import Process, run_process
from gapless_common.resources.pool import Role
from gapless_protos.control_pb2 import Command, Hello, Statistics
from gapless_protos.jobs_pb2 import Orders
from gapless_worker.clock import Clock
from gapless_worker.control.connection import Connection
from gapless_worker.control.link import Link
from gapless_worker.factory import InstalledSources
from gapless_worker.pilot import linux
from gapless_worker.pilot.attempt import GRACE_SECONDS, Attempt
from gapless_worker.pilot.commands import Commands
from gapless_worker.pilot.files import Archive
from gapless_worker.pilot.job_table import JobTable
from gapless_worker.pilot.scratch import Scratch, remove
from gapless_worker.pilot.settings import PilotSettings
from gapless_worker.pilot.uplink import Uplink
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.readings import Readings

log = logging.getLogger(__name__)

# How long a stopping pilot waits for the Master to hear of it.
_FAREWELL_SECONDS = 3.0


class Pilot:
    def __init__(
        self, process: Process, settings: PilotSettings, session: str, scratch: Scratch, commands: Commands
    ) -> None:
        self._process, self._settings, self._session = process, settings, session
        self._scratch, self._commands = scratch, commands
        self._archive = Archive(settings.archive_url)
        self._job_table = JobTable(session, settings.name, settings.pool)
        self._uplink = Uplink(self._job_table, settings.masters.split(), settings.tls_dir, self._obey)
        self._link = _empty_link(settings, session)
        self._connection = Connection(self._link, settings.masters.split(), settings.tls_dir, _nothing_to_prepare)
        self._attempts: dict[str, Attempt] = {}
        self._tasks = asyncio.TaskGroup()
        self._interrupted = False

    async def run(self) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, self._interrupt)
        async with self._tasks as tasks:
            guardian, connection = tasks.create_task(self._guard()), tasks.create_task(self._connection.run())
            others = [tasks.create_task(work) for work in (self._uplink.run(), self._beat(), self._watch_neighbours())]
            await self._process.stopping.wait()
            await self._drain()
            self._commands.close()
            await guardian
            self._job_table.note_dead(self._session)
            await self._until(
                lambda: not self._job_table.dead_sessions, _FAREWELL_SECONDS if self._link.registered else 0
            )
            self._connection.leave()
            await asyncio.wait([connection], timeout=1)
            for task in (connection, *others):
                task.cancel()
        await self._archive.close()
        # If the Master has not heard, the folder is left to tell a neighbour.
        if not self._job_table.dead_sessions:
            self._scratch.clear(self._session)

    async def _drain(self) -> None:
        self._job_table.drain()
        self._link.draining = True
        if self._attempts and not self._interrupted:
            log.info("draining: %d jobs are to finish", len(self._attempts))
        await self._until(lambda: self._interrupted or not self._attempts, self._settings.drain_timeout)
        for attempt in self._attempts.values():
            attempt.stop(f"pilot {self._settings.name} stopped, and handed it back")
        await self._until(lambda: not self._attempts, GRACE_SECONDS + 5)
        await self._until(lambda: not self._job_table.attempts, _FAREWELL_SECONDS)

    def _interrupt(self) -> None:
        self._interrupted = True
        self._process.stopping.set()

    async def _until(self, condition: Callable[[], bool], timeout: float) -> None:
        deadline = time.monotonic() + timeout
        self._uplink.wake.set()
        while not condition() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    async def _guard(self) -> None:
        await self._commands.listen()
        if self._attempts or not self._process.stopping.is_set():
            raise RuntimeError("the guardian of the commands has ended, so this pilot cannot go on")

    def _obey(self, orders: Orders) -> None:
        if (changes := self._job_table.obey(orders, time.monotonic())) is None:
            return
        for name in changes.dropped:
            if attempt := self._attempts.get(name):
                attempt.stop("the Master has given it up", grace=0)
        for name in changes.stopped:
            self._attempts[name].stop("its run was cancelled")
        self._commands.extend_lease(self._job_table.lease_end)
        for assignment in changes.started:
            name = assignment.attempt
            self._attempts[name] = Attempt(assignment, self._scratch.folder / name, self._archive, self._commands)
            self._tasks.create_task(self._see_through(name))
        self._process.ready = self._process.ready or self._link.registered
        self._uplink.wake.set()

    async def _see_through(self, name: str) -> None:
        self._job_table.end(await self._attempts[name].ending())
        self._uplink.wake.set()
        await asyncio.to_thread(remove, self._attempts.pop(name).folder)

    async def _beat(self) -> None:
        while True:
            self._connection.wake.set()
            await asyncio.sleep(0.25)

    async def _watch_neighbours(self) -> None:
        """A dead pilot's folder goes only when the Master has been told, so the news survives this pilot too."""
        told: set[str] = set()
        while True:
            dead = set(self._scratch.dead_sessions())
            for session in dead - told:
                self._job_table.note_dead(session)
            for session in (dead & told) - self._job_table.dead_sessions.keys():
                await asyncio.to_thread(self._scratch.clear, session)
            told = dead
            await asyncio.sleep(0.5)


def _empty_link(settings: PilotSettings, session: str) -> Link:
    """A pilot registers as any worker does. It offers no protocol, so it is never given a channel."""
    hello = Hello(session=session, name=settings.name, pool=settings.pool, role=Role.PROCESS, node=settings.node)
    hello.pid = os.getpid()
    hello.labels.update(settings.labels)
    clock = Clock()
    readings = Readings(clock, validates=False)
    return Link(hello, Holds(clock, readings, InstalledSources(None, str)), readings.pipeline.meter, Statistics)


async def _nothing_to_prepare(command: Command) -> None:
    pass


async def _run(process: Process, settings: PilotSettings) -> None:
    session = uuid.uuid4().hex
    scratch = Scratch(settings.spool_dir, session)
    if settings.tls_dir:
        linux.keep_memory_private()
    commands = await Commands.open(scratch.lock, [settings.tls_dir] if settings.tls_dir else [])
    await Pilot(process, settings, session, scratch, commands).run()


def main() -> None:
    settings = PilotSettings.from_environment()
    run_process(settings.name, settings, lambda process: _run(process, settings), component="pilot")
