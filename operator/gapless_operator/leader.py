"""One term of leadership: a core, joined to the workers, the platform and PostgreSQL."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from gapless_common.database import UNAVAILABLE, Database
from gapless_common.telemetry import tracing
from gapless_operator import metrics, state
from gapless_operator.core.master import Core
from gapless_operator.core.model.events import Event
from gapless_operator.core.model.status import Notice
from gapless_operator.core.model.timing import Timing
from gapless_operator.platform import Platform
from gapless_operator.recorder import Recorder
from gapless_operator.resources import Resources
from gapless_operator.service import MasterService
from gapless_operator.traces.term import TermTraces
from gapless_operator.workflows.dispatcher import Dispatcher

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.1


@dataclass
class Leader:
    name: str
    timing: Timing
    database: Database
    platform: Platform
    resources: Resources
    service: MasterService
    may_command: Callable[[], bool]
    dispatcher: Dispatcher
    # Of the term that is running.
    core: Core | None = None

    async def lead(self) -> None:
        """Lead until cancelled or deposed."""
        core, traces = await self._begin()
        wake = asyncio.Event()

        def listener(event: Event) -> None:
            core.handle(event, time.monotonic())
            traces.hear(event)
            wake.set()

        recorder = Recorder(self.database, core, self.resources)
        try:
            self.core, self.resources.listener = core, listener
            for event in self.resources.replay():
                listener(event)
            self.service.open(listener)
            self.platform.lead(True)
            leads = Notice("Master", self.name, "LeaderChanged", f"{self.name} leads, in epoch {core.epoch}")
            self._announce(leads, traces)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(recorder.run())
                tasks.create_task(self.platform.remember(self.database, core.epoch))
                tasks.create_task(self.dispatcher.run(core.epoch))
                tasks.create_task(self._steer(core, recorder, traces, wake))
        except* state.Deposed:
            log.warning("another Master has a newer epoch")
        finally:
            self.core = self.resources.listener = None
            traces.close()
            self.service.close()
            self.platform.lead(False)
            log.info("no longer the leader")

    async def _begin(self) -> tuple[Core, TermTraces]:
        won_ns = time.time_ns()
        while True:
            with suppress(*UNAVAILABLE):
                edits = await state.stored_edits(self.database) if tracing.is_exporting() else {}
                epoch, site, expected = await state.begin_epoch(self.database, self.name, self.service.newest_epoch)
                stored = await state.stored_sources(self.database)
                await self.platform.recall(self.database)
                core = Core(epoch, site, self.timing, Random())
                for event in (*expected, *stored):
                    core.handle(event, time.monotonic())
                return core, TermTraces(core, won_ns, edits)
            await asyncio.sleep(0.25)

    async def _steer(self, core: Core, recorder: Recorder, traces: TermTraces, wake: asyncio.Event) -> None:
        while self.may_command() and not core.deposed:
            wake.clear()
            messages = core.step(time.monotonic())
            for notice in core.take_notices():
                self._announce(notice, traces)
            for session, message in messages:
                if message.HasField("command") and (worker := core.roster.workers[session]).link.attempts == 1:
                    metrics.count_moves(worker, message.command)
                    traces.follow(worker, message.command)
                self.service.send(session, message)
            traces.review()
            for name, counted in core.take_subscription_statuses().items():
                status = traces.with_trace_id(name, counted)
                recorder.statuses[name] = status
                self.platform.subscription_status(name, status)
            for name, pool_status in core.take_pool_statuses().items():
                self.platform.pool_status(name, pool_status)
            if not core.busy:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_STEP_SECONDS):
                        await wake.wait()
            # However many messages come, steps stay this far apart, and those between are handled together.
            await asyncio.sleep(0.005 if core.busy or wake.is_set() else 0)
        if core.deposed:
            raise state.Deposed

    def _announce(self, notice: Notice, traces: TermTraces) -> None:
        with tracing.within(traces.span_of(notice)):
            log.log(logging.WARNING if notice.warning else logging.INFO, "%s", notice.message)
        metrics.count_notice(notice)
        self.platform.notice(notice)
