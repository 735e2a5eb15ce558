"""Starts everything, keeps it running, and stops it in order.

All of it runs on one thread: a child ends with the thread that started it, and is set up between fork and exec.
"""

import asyncio
import errno
import logging
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from gapless.addresses import check_free, host_and_port, reserve
from gapless.errors import GaplessError
from gapless.output import say
from gapless.runner.child import Child
from gapless.runner.data_dir import DataDir, Started
from gapless.runner.orphans import Orphans
from gapless.runner.plan import Options, Plan, tokens
from gapless.runner.registrations import Registrations
from gapless.runner.resources import Resources
from gapless.runner.workers import Workers

log = logging.getLogger(__name__)

_TICK = 0.2
# Seconds that each stage of a stop may take. A worker flushes for 10 s and then spools the rest.
_STOP_PATIENCE = 30.0
# A process that fails this often before Gapless is ready will not do better.
_START_ATTEMPTS = 4


def run(options: Options) -> None:
    """Returns after an orderly stop."""
    tokens(options.host)
    data_dir = DataDir(options.data_dir)
    data_dir.reserve()
    state = data_dir.read_state()
    orphans = Orphans(state.processes)
    # Its workers are not waited for. They are still trying to deliver, and the new stores will take their batches.
    while any(orphan.kind != "worker" for orphan in orphans.remaining()):
        time.sleep(_TICK)
    _claim_address(options)
    plan = Plan(options, data_dir, state)

    def note_processes(processes: list[Started]) -> None:
        if processes != state.processes:
            # A full disk must not stop the recording.
            with suppress(OSError):
                data_dir.keep_targets({process.name for process in processes})
                data_dir.write_state(state.model_copy(update={"processes": processes}))
                state.processes = processes

    asyncio.run(_Supervisor(options, plan, Resources(options.folder, data_dir), orphans, note_processes).run())


def _claim_address(options: Options) -> None:
    address = host_and_port(options.host, options.port)
    try:
        check_free(options.host, options.port)
        reserve(f"up {address}")
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise GaplessError(
                f"port {options.port} is already in use, perhaps by another `gapless up`; choose another --port"
            ) from None
        raise GaplessError(f"cannot listen on {address}: {error.strerror}") from None


class _Supervisor:
    def __init__(
        self,
        options: Options,
        plan: Plan,
        resources: Resources,
        orphans: Orphans,
        note_processes: Callable[[list[Started]], None],
    ) -> None:
        self._options = options
        self._resources = resources
        self._orphans = orphans
        self._note_processes = note_processes
        self._stores = plan.stores()
        self._services = [*plan.masters(), *plan.archive()]
        self._workers = Workers(plan)
        self._registrations = Registrations(plan.postgres.url)
        self._stopping = False
        self._wake = asyncio.Event()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGCHLD, self._wake.set)
        # Under nohup, SIGHUP stays ignored.
        hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
        for number in (signal.SIGINT, signal.SIGTERM, *hang_up):
            loop.add_signal_handler(number, self._ask_to_stop)
        following = asyncio.create_task(self._registrations.follow())
        try:
            await self._supervise()
        finally:
            following.cancel()
            await self._stop(self._workers.children, keeping=[*self._stores, *self._services])
            await self._stop(self._services, keeping=self._stores)
            await self._stop(self._stores, keeping=[])
        log.info("stopped")

    def _ask_to_stop(self) -> None:
        log.info("still stopping" if self._stopping else "stopping; the workers store what they hold first")
        self._stopping = True
        self._wake.set()

    async def _supervise(self) -> None:
        ready = False
        while not self._stopping:
            for store in self._stores:
                store.keep_running()
            self._resources.refresh()
            for service in self._services:
                service.keep_running()
            self._workers.reconcile(self._resources.pools, self._registrations.states)
            if not ready:
                self._check_start()
                if ready := self._workers.complete and await self._archive_answers():
                    with suppress(OSError):
                        say(f"Gapless is ready at {self._options.url}")
            await self._pause()

    def _check_start(self) -> None:
        for child in [*self._stores, *self._services]:
            if child.back_off.total >= _START_ATTEMPTS:
                last_lines = child.log_file.read_text(errors="replace").splitlines()[-6:] if child.log_file else []
                raise GaplessError("\n".join([f"{child.name} does not start", *last_lines]))

    async def _archive_answers(self) -> bool:
        with suppress(OSError):
            async with asyncio.timeout(1):
                reader, writer = await asyncio.open_connection(self._options.local_host, self._options.port)
                try:
                    writer.write(b"GET /readyz HTTP/1.0\r\n\r\n")
                    return b" 200 " in await reader.readline()
                finally:
                    writer.close()
        return False

    async def _stop(self, children: Sequence[Child], keeping: Sequence[Child]) -> None:
        for child in children:
            child.stop()
        deadline = time.monotonic() + _STOP_PATIENCE
        while running := [child for child in children if child.is_running(may_exit=True)]:
            if time.monotonic() > deadline:
                for child in running:
                    log.warning("killing %s, which did not stop within %d s", child.name, _STOP_PATIENCE)
                    child.send(signal.SIGKILL)
            # The workers' last batches need all that is downstream of them.
            for child in keeping:
                child.keep_running()
            await self._pause()
        self._note()

    async def _pause(self) -> None:
        self._note()
        with suppress(TimeoutError):
            async with asyncio.timeout(_TICK):
                await self._wake.wait()
        self._wake.clear()

    def _note(self) -> None:
        own = [
            Started(name=c.name, kind=c.kind, pid=c.pid, created=c.created, orphan_signal=c.orphan_signal)
            for c in [*self._stores, *self._services, *self._workers.children]
            if c.pid
        ]
        self._note_processes([*self._orphans.remaining(), *own])
