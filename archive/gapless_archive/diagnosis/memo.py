"""Answers that look at every channel are shared, so that many open pages cost what one does."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_LEAST_SECONDS = 1.0
# An answer is kept for this many times as long as it took, which bounds the share of time spent on it.
_REST = 10
_MOST_SECONDS = 120.0


class Memo(Generic[T]):
    """The keys must be few: none is ever dropped."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._answers: dict[Hashable, asyncio.Task[T]] = {}
        self._expiry: dict[Hashable, float] = {}

    async def get(self, key: Hashable, compute: Callable[[], Coroutine[Any, Any, T]]) -> T:
        answer = self._answers.get(key)
        if answer is None or (answer.done() and self._clock() >= self._expiry.get(key, 0)):
            answer = self._answers[key] = asyncio.create_task(self._timed(key, compute))
            # Whoever asked may have gone by the time it fails.
            answer.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(answer)

    async def _timed(self, key: Hashable, compute: Callable[[], Coroutine[Any, Any, T]]) -> T:
        began = self._clock()
        answer = await compute()
        ended = self._clock()
        self._expiry[key] = ended + min(max(_LEAST_SECONDS, _REST * (ended - began)), _MOST_SECONDS)
        return answer
