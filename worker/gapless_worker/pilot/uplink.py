"""Keeps the stream of reports and orders open to the leader, whichever Master that is."""

import asyncio
import random
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import grpc

from gapless_common.control.rpc import dial
from gapless_protos.jobs_pb2 import Orders, PilotReport
from gapless_protos.jobs_pb2_grpc import JobsStub
from gapless_worker.pilot.job_table import HEARTBEAT_SECONDS, JobTable

_SILENCE_SECONDS = 5.0
# Attempts that end together are reported together.
_GATHER_SECONDS = 0.02

Call = grpc.aio.StreamStreamCall[PilotReport, Orders]


class Uplink:
    def __init__(
        self, job_table: JobTable, masters: list[str], tls_dir: Path | None, obey: Callable[[Orders], None]
    ) -> None:
        self._job_table, self._masters, self._tls_dir, self._obey = job_table, masters, tls_dir, obey
        # Set when the job table may have news.
        self.wake = asyncio.Event()

    async def run(self) -> None:
        for address in cycle(self._masters):
            if leader := await self._serve(address):
                await self._serve(leader)
            await asyncio.sleep(random.uniform(0.05, 0.25))

    async def _serve(self, address: str) -> str:
        """One stream, for as long as it lasts. Returns the leader's address if a standby gave it."""
        async with dial(address, self._tls_dir) as channel:
            call: Call = JobsStub(channel).Serve()  # type: ignore[call-arg,assignment,unused-ignore]
            self._job_table.has_news = True
            # In tasks, since grpc.aio says that a call has ended by cancelling whoever waits on it.
            reader, writer = asyncio.create_task(self._read(call)), asyncio.create_task(self._write(call))
            try:
                await asyncio.wait([reader])
            finally:
                reader.cancel()
                writer.cancel()
                await asyncio.wait([reader, writer])
                call.cancel()
        return "" if reader.cancelled() else reader.result()

    async def _read(self, call: Call) -> str:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError, TimeoutError):
            async with asyncio.timeout(_SILENCE_SECONDS) as patience:
                async for orders in call:
                    if orders.HasField("redirect"):
                        return orders.redirect
                    self._obey(orders)
                    patience.reschedule(asyncio.get_running_loop().time() + _SILENCE_SECONDS)
        return ""

    async def _write(self, call: Call) -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            while True:
                self.wake.clear()
                if report := self._job_table.due(time.monotonic()):
                    await call.write(report)
                with suppress(TimeoutError):
                    async with asyncio.timeout(HEARTBEAT_SECONDS / 4):
                        await self.wake.wait()
                await asyncio.sleep(_GATHER_SECONDS)
