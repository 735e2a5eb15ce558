"""Runs a source as a worker would, but records what it delivers."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

from gapless_common.resources.source import SourceSpec
from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.recorder import Recorder, Recording
from gapless_worker.sources.registry import load_source

# It only ends a test that has failed.
TIMEOUT_SECONDS = 90


class Holder:
    """Use it in `async with`. Leaving fails if the source has broken a rule of the interface."""

    def __init__(
        self, spec: SourceSpec, secret_dir: Path | None = None, *, site: str = "", source: type[Source] | None = None
    ) -> None:
        self.recorder = Recorder()
        context = SourceContext(spec, self.recorder, secret_dir=secret_dir, site=site)
        self.source = (source or load_source(spec.protocol))(context)
        # While false, the archive is away.
        self.storing = True

    async def __aenter__(self) -> Self:
        self._polling = asyncio.create_task(self._poll())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._remove([handle for handle, channel in self.recorder.channels.items() if channel.parent is None], True)
        await self.source.close()
        if not self._polling.cancel():
            self._polling.result()
        assert not self.recorder.faults, self.recorder.faults

    def add(self, address: str, handle: int | None = None) -> Recording:
        """`handle`: that of a removed channel, to use it again."""
        if handle is None:
            (handle,) = self.recorder.open([address])
        channel = self.recorder.channels[handle] = Recording(address)
        self.source.add({handle: address})
        return channel

    def remove(self, channel: Recording, *, for_good: bool = False) -> int:
        """Returns the handle that is now free."""
        handle = self._handle(channel)
        self._remove([handle], for_good)
        return handle

    def quiesce(self, channel: Recording) -> None:
        self.source.quiesce([self._handle(channel)])

    def hand_over(self, channel: Recording) -> bool:
        """Whether it stays connected until the next holder has come."""
        return bool(self.source.hand_over([self._handle(channel)], None))

    def has_caught_up(self, channel: Recording) -> bool:
        return self.source.has_caught_up(self._handle(channel))

    async def connect(self, address: str) -> Recording:
        channel = self.add(address)
        await self.until(lambda: channel.connected, f"{address} to connect")
        return channel

    async def stored(self) -> None:
        """Wait until all that was delivered is stored."""
        done = asyncio.Event()
        self.source.poll()
        self.recorder.when_stored(done.set)
        await self.until(done.is_set, "storage")

    async def until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not condition():
            if self._polling.done():
                self._polling.result()
            assert time.monotonic() < deadline, f"gave up waiting for {what}: {self._states()}"
            await asyncio.sleep(0.01)

    def _states(self) -> object:
        return [(c.address, c.connected, c.reason, c.values[-5:]) for c in self.recorder.channels.values()][:10]

    def _handle(self, channel: Recording) -> int:
        return next(handle for handle, held in self.recorder.channels.items() if held is channel)

    def _remove(self, handles: list[int], for_good: bool) -> None:
        self.source.remove(handles, for_good=for_good)
        self.recorder.forget(handles)

    async def _poll(self) -> None:
        while True:
            self.source.poll()
            if self.storing:
                self.recorder.store()
            await asyncio.sleep(0.02)
