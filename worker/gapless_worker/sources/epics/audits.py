"""The audits that take more than one exchange with a server: at most one for each channel."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from contextlib import suppress

# The worker waits no longer for an answer.
_MOST_SECONDS = 30.0


class Audits:
    def __init__(self) -> None:
        self._tasks: dict[int, asyncio.Task[None]] = {}

    def start(self, handle: int, audit: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            with suppress(TimeoutError):
                async with asyncio.timeout(_MOST_SECONDS):
                    await audit()

        self.drop(handle)
        self._tasks[handle] = asyncio.create_task(run())
        self._tasks[handle].add_done_callback(functools.partial(self._on_done, handle))

    def drop(self, handle: int) -> None:
        if task := self._tasks.pop(handle, None):
            task.cancel()

    def _on_done(self, handle: int, task: asyncio.Task[None]) -> None:
        if self._tasks.get(handle) is task:
            del self._tasks[handle]
