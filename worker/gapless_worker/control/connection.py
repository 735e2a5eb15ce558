"""Keeps a stream open to the leader, whichever Master that is. Without one, the worker goes on as it was."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from itertools import cycle
from pathlib import Path

import grpc

from gapless_common.control.rpc import dial
from gapless_protos.control_pb2 import Command, FromMaster, FromWorker
from gapless_protos.control_pb2_grpc import MasterStub
from gapless_worker.control.link import Link

log = logging.getLogger(__name__)

# How long a Master may take to answer Hello, and to answer anything after that.
GREETING_SECONDS = 2.0
SILENCE_SECONDS = 5.0

Call = grpc.aio.StreamStreamCall[FromWorker, FromMaster]


class Connection:
    def __init__(
        self, link: Link, masters: list[str], tls_dir: Path | None, prepare: Callable[[Command], Awaitable[None]]
    ) -> None:
        self._link, self._masters, self._tls_dir, self._prepare = link, masters, tls_dir, prepare
        # Set when the link may have something to send.
        self.wake = asyncio.Event()
        self._leaving = False
        self._patience = 0.0
        self._connected = False
        self._complaint = ""
        self._obeying: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        """Returns after `leave`."""
        addresses = cycle(self._masters)
        redirect = ""
        while not self._leaving:
            address = redirect or next(addresses)
            redirected = bool(redirect)
            redirect = await self._attach(address)
            # Two standbys may name each other for a moment.
            if not redirect or redirected:
                redirect = ""
                await asyncio.sleep(random.uniform(0.05, 0.25))

    def leave(self) -> None:
        """Tell the leader that this worker has stopped, if it can be told."""
        self._leaving = True
        self.wake.set()

    async def _attach(self, address: str) -> str:
        """One stream, for as long as it lasts. Returns the leader's address if a standby gave it."""
        async with dial(address, self._tls_dir) as channel:
            call: Call = MasterStub(channel).Attach()
            self._link.open()
            self._patience = GREETING_SECONDS
            tasks = [
                asyncio.ensure_future(work) for work in (self._read(call, address), self._write(call), self._watch())
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                call.cancel()
        redirect, why = "", "it did not answer"
        for task in done:
            try:
                redirect = task.result() or redirect
            except grpc.aio.AioRpcError as error:
                why = error.details() or error.code().name
            except (asyncio.CancelledError, asyncio.InvalidStateError):
                # This is how grpc.aio says that the call has ended.
                why = "the stream ended"
        self._complain(address, why)
        return redirect

    async def _read(self, call: Call, address: str) -> str:
        async for message in call:
            if message.HasField("redirect"):
                return message.redirect.address
            if message.HasField("command"):
                # Preparing may take seconds, and receipts must be read meanwhile. Only one command is ever in flight.
                self._obeying.add(task := asyncio.create_task(self._obey(message)))
                task.add_done_callback(self._obeying.discard)
            else:
                self._receive(message)
            if self._link.registered and not self._connected:
                self._connected = True
                log.info("registered with the leader at %s", address)
        return ""

    async def _obey(self, message: FromMaster) -> None:
        await self._prepare(message.command)
        self._receive(message)

    def _receive(self, message: FromMaster) -> None:
        if self._link.receive(message):
            self._patience = SILENCE_SECONDS
            self.wake.set()

    async def _write(self, call: Call) -> None:
        try:
            while not self._leaving:
                self.wake.clear()
                if message := self._link.due(time.monotonic()):
                    await call.write(message)
                await self.wake.wait()
            await call.write(self._link.goodbye())
            await call.done_writing()
        except asyncio.InvalidStateError:
            pass
        # The reader learns how the call ended, and may still have a redirect to read.
        await asyncio.Future()

    async def _watch(self) -> None:
        """Counts down in steps, so that time in which this process did not run is not held against the Master."""
        while self._patience > 0:
            await asyncio.sleep(0.25)
            self._patience -= 0.25

    def _complain(self, address: str, why: str) -> None:
        if self._connected and not self._leaving:
            log.warning("lost the leader at %s (%s); recording goes on", address, why)
        elif "handshake" in why.lower() and why != self._complaint:
            log.warning("the Master at %s and this worker do not trust each other: %s", address, why)
        self._connected, self._complaint = False, why
