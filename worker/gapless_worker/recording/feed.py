"""One source and its channels. A source that raises costs its own channels for a while, and never the worker."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gapless_common.resources.source import SourceSpec
from gapless_worker.source import Sink, Source

log = logging.getLogger(__name__)

RETRY_SECONDS = 3.0


class SourceFactory(Protocol):
    def open(self, spec: SourceSpec, sink: Sink) -> Source:
        """Raises ValueError for a spec that cannot work here."""

    def close(self, source: Source) -> None: ...

    def is_resumable(self, protocol: str) -> bool: ...


@dataclass(eq=False)
class Feed:
    spec: SourceSpec
    sink: Sink
    factory: SourceFactory

    def __post_init__(self) -> None:
        self.resumable = self.factory.is_resumable(self.spec.protocol)
        self.addresses: dict[int, str] = {}
        self._origins: dict[int, str] = {}
        self._source: Source | None = None
        self._failure = ""
        self._retry_at: float | None = None

    def add(self, addresses: dict[int, str]) -> None:
        self.addresses.update(addresses)
        if self._source:
            self._call(lambda source: source.add(addresses))
        elif self._failure:
            self.sink.disconnected(list(addresses), self._failure)
        else:
            self._start()

    def keep_to(self, origins: dict[int, str]) -> None:
        """For channels that have been added, or are about to be."""
        if origins:
            self._origins.update(origins)
            self._call(lambda source: source.keep_to(origins))

    def audit(self, handles: list[int], doubted: bool) -> None:
        self._call(lambda source: source.audit(handles, doubted=doubted))

    def renew(self, handle: int, origin: str) -> None:
        self._call(lambda source: source.remove([handle], for_good=False))
        self.keep_to({handle: origin} if origin else {})
        self._call(lambda source: source.add({handle: self.addresses[handle]}))

    def quiesce(self, handles: list[int]) -> None:
        self._call(lambda source: source.quiesce(handles))

    def hand_over(self, handles: list[int], successor: SourceSpec | None) -> set[int]:
        staying: set[int] = set()
        self._call(lambda source: staying.update(source.hand_over(handles, successor)))
        return staying

    def has_caught_up(self, handle: int) -> bool:
        answers: list[bool] = []
        self._call(lambda source: answers.append(source.has_caught_up(handle)))
        return all(answers)

    def remove(self, handles: list[int], for_good: bool) -> None:
        for handle in handles:
            del self.addresses[handle]
            self._origins.pop(handle, None)
        self._call(lambda source: source.remove(handles, for_good=for_good))
        if not self.addresses:
            self._close()

    def poll(self, now: float) -> None:
        if self._source is None and self.addresses:
            self._retry_at = self._retry_at or now + RETRY_SECONDS
            if now >= self._retry_at:
                self._start()
        self._call(lambda source: source.poll())

    def _start(self) -> None:
        self._retry_at = None
        try:
            self._source = self.factory.open(self.spec, self.sink)
        except Exception as error:
            self._fail(str(error) if isinstance(error, ValueError) else self._blame(error))
        self.keep_to(dict(self._origins))
        self._call(lambda source: source.add(dict(self.addresses)))

    def _call(self, action: Callable[[Source], None]) -> None:
        if (source := self._source) is None:
            return
        try:
            action(source)
        except Exception as error:
            self._source = None
            try:
                source.remove(list(self.addresses), for_good=False)
            except Exception:
                log.exception("the %s source cannot let go of its channels", self.spec.protocol)
            self.factory.close(source)
            self._fail(self._blame(error))

    def _blame(self, error: Exception) -> str:
        log.error("the %s source failed", self.spec.protocol, exc_info=error)
        return f"the {self.spec.protocol} source failed with {type(error).__name__}; the worker's log has more"

    def _fail(self, reason: str) -> None:
        self._failure = reason
        self.sink.disconnected(list(self.addresses), reason)

    def _close(self) -> None:
        self._failure = ""
        if source := self._source:
            self._source = None
            self.factory.close(source)
