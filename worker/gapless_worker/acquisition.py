"""A worker's run: it reads, cuts and delivers until it has been drained or told to stop."""

import asyncio
import logging
import os
import signal
import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from gapless_common.process import Process
from gapless_common.resources.pool import Role
from gapless_common.samples import Samples
from gapless_common.telemetry import tracing
from gapless_protos.batch_pb2 import Batch
from gapless_protos.control_pb2 import Command, Hello, Statistics
from gapless_worker.clock import Clock
from gapless_worker.control.connection import Connection
from gapless_worker.control.link import Link, read_recipe
from gapless_worker.delivery.outbox import Outbox
from gapless_worker.delivery.sender import Sender
from gapless_worker.delivery.spool import Spool
from gapless_worker.factory import InstalledSources
from gapless_worker.metrics import WorkerMetrics
from gapless_worker.recording.batcher import CUT_SECONDS, Batcher
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.pauses import PauseWatch, Pulse
from gapless_worker.recording.readings import Readings
from gapless_worker.settings import WorkerSettings
from gapless_worker.traces import Traces

log = logging.getLogger(__name__)

# How long a worker that was told to stop at once still waits for PostgreSQL. The rest goes to the spool.
_LAST_FLUSH_SECONDS = 10.0


class Acquisition:
    def __init__(self, process: Process, settings: WorkerSettings) -> None:
        self._process, self._settings = process, settings
        session, clock = uuid.uuid4().hex, Clock()
        self._sources = InstalledSources(settings.secrets_dir, lambda: self._link.site)
        self._readings = Readings(clock, validates=settings.role == Role.VALIDATE)
        self._holds = Holds(clock, self._readings, self._sources)
        self._batcher = Batcher(session, settings.name, clock, self._readings, self._holds)
        self._pulse = Pulse()
        self._batcher.check_pause = PauseWatch(clock, self._pulse).check
        self._outbox = Outbox(session, Spool(settings.spool_dir / session, settings.spool_size), settings.memory_size)
        self._sender = Sender(self._outbox, settings.spool_dir, settings.redis_urls)
        hello = Hello(session=session, name=settings.name, pool=settings.pool, role=settings.role, node=settings.node)
        hello.pid, hello.capacity = os.getpid(), settings.capacity
        hello.labels.update(settings.labels)
        hello.protocols.extend(self._sources.protocols)
        self._link: Link = Link(hello, self._holds, self._readings.pipeline.meter, self._statistics)
        self._connection = Connection(self._link, settings.masters.split(), settings.tls_dir, self._prepare)
        self._batch_is_full = asyncio.Event()
        self._readings.on_full_batch = self._batch_is_full.set
        self._deadline: float | None = None
        self._interrupted = False
        self._traces = Traces(self._holds, settings.trace_batch_every)
        self._metrics = WorkerMetrics(
            settings, self._readings.auditor, self._holds, self._link, self._outbox, self._sender
        )
        self._link.on_start, self._batcher.on_batch = self._traces.follow_start, self._observe
        process.metrics.add(self._metrics.gauges)

    async def run(self) -> None:
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, self._interrupt)
        async with asyncio.TaskGroup() as tasks:
            sender, cutter = tasks.create_task(self._sender.run()), tasks.create_task(self._keep_cutting())
            connection = tasks.create_task(self._connection.run())
            await self._process.stopping.wait()
            ending = "stop" if self._interrupted else "drain"
            with tracing.during(tracing.begin_trace(ending, channels=len(self._holds.by_name))):
                await self._drain()
                with tracing.step("flush"):
                    await self._flush(cutter)
            self._connection.leave()
            await asyncio.wait([connection], timeout=1)
            connection.cancel()
            sender.cancel()
        self._pulse.close()
        await self._outbox.close()
        await self._sources.closed(timeout=3)

    async def _drain(self) -> None:
        if self._interrupted:
            return
        self._deadline = time.monotonic() + self._settings.drain_timeout
        self._link.draining, self._link.drain_traceparent = True, tracing.traceparent()
        log.info("draining: %d channels are to be handed over", len(self._holds.by_name))
        # A worker that holds nothing need not wait for a Master that is not there.
        await self._until(
            lambda: self._interrupted or (self._holds.is_empty and (self._link.dismissed or not self._link.registered))
        )
        if self._holds.by_name and not self._interrupted:
            log.warning("the drain timed out, and %d channels stop with no successor", len(self._holds.by_name))
        self._deadline = max(self._deadline, time.monotonic() + _LAST_FLUSH_SECONDS)

    async def _flush(self, cutter: asyncio.Task[None]) -> None:
        self._sender.hurry()
        self._holds.stop_all_now()
        # A resumable source lets go only when what it delivered has been stored.
        await self._until(lambda: self._holds.is_empty)
        cutter.cancel()
        self._cut()
        await self._until(lambda: not self._sender.unstored_bytes)

    def _interrupt(self) -> None:
        if not self._interrupted:
            self._interrupted, self._deadline = True, time.monotonic() + _LAST_FLUSH_SECONDS
            self._process.stopping.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition() and self._deadline and time.monotonic() < self._deadline:
            await asyncio.sleep(0.02)

    async def _keep_cutting(self) -> None:
        while True:
            # On the quarters of the second, so that ingest finds all workers' batches together.
            with suppress(TimeoutError):
                async with asyncio.timeout(CUT_SECONDS - (time.time() + 0.01) % CUT_SECONDS + 0.01):
                    await self._batch_is_full.wait()
            self._cut()
            self._batch_is_full.clear()
            self._process.ready = self._process.ready or self._link.registered
            self._connection.wake.set()

    def _cut(self) -> None:
        for cut in self._batcher.cut(room=self._outbox.has_room(), resync=self._outbox.take_skip()):
            self._outbox.add(*cut)
            self._metrics.count_frame(cut.frame)

    def _observe(self, batch: Batch, samples: Samples) -> list[Callable[[], None]]:
        self._metrics.count(batch, samples)
        return self._traces.follow_batch(batch, samples)

    async def _prepare(self, command: Command) -> None:
        for start in command.starts:
            if recipe := read_recipe(start.recipe_json):
                await self._sources.preload(recipe.source.protocol)

    def _statistics(self) -> Statistics:
        self._batcher.statistics.unstored_bytes = self._sender.unstored_bytes
        return self._batcher.statistics
