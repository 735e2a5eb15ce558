"""Runs a source inside a worker's own logic, and keeps the samples and marks that it would publish."""

import asyncio
import secrets
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from gapless_common.batch import decode_batch
from gapless_common.resources.source import SourceSpec
from gapless_common.resources.subscription import Recipe
from gapless_common.samples import Flag
from gapless_common.values import python_values
from gapless_protos.batch_pb2 import Mark
from gapless_worker.clock import Clock
from gapless_worker.conformance.holder import TIMEOUT_SECONDS
from gapless_worker.conformance.server import Server
from gapless_worker.recording.batcher import Batcher
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.readings import Reading, Readings
from gapless_worker.source import Sink, Source, SourceContext
from gapless_worker.sources.registry import load_source


class Filed(NamedTuple):
    value: object
    time_ns: int
    other_time_ns: int
    severity: int
    status: int
    flags: Flag


class Trial:
    """One channel, audited twice a second. Use it in `async with`."""

    def __init__(self, server: Server, source: type[Source] | None, address: str, origin: str = "") -> None:
        self._server, self._kind = server, source or load_source(server.spec.protocol)
        self._name, self._origin, self._site = server.spec.prefix + address, origin, secrets.token_hex(8)
        self._readings = Readings(clock := Clock(), validates=False)
        self._holds = Holds(clock, self._readings, self)
        self._batcher = Batcher("trial", "trial", clock, self._readings, self._holds)
        self._closing: list[asyncio.Task[None]] = []
        self.auditor = self._readings.auditor
        self.samples: list[Filed] = []
        self.marks: list[Mark] = []

    @property
    def reading(self) -> Reading:
        reading = self._holds.by_name[self._name].reading
        assert reading
        return reading

    @property
    def values(self) -> list[object]:
        return [sample.value for sample in self.samples]

    @property
    def causes(self) -> list[str]:
        """Why coverage has ended, each time that it did."""
        first = next((number for number, mark in enumerate(self.marks) if not mark.cause), len(self.marks))
        return [mark.cause for mark in self.marks[first:] if mark.cause]

    async def __aenter__(self) -> Self:
        recipe = Recipe.model_validate({"source": self._server.spec, "audit": {"period": 0.5}})
        self._holds.start([self._name], recipe.recipe_id(), recipe, False, self._origin)
        await self.until(lambda: self.samples, "the present value")
        return self

    async def __aexit__(self, *_: object) -> None:
        self._holds.stop_all_now()
        await self.until(lambda: not self._holds.by_name, "the source to let go")
        await asyncio.gather(*self._closing)

    async def until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not condition():
            assert time.monotonic() < deadline, f"gave up waiting for {what}: {self.samples[-5:]} {self.marks[-3:]}"
            await asyncio.sleep(0.02)
            self._cut()

    def open(self, spec: SourceSpec, sink: Sink) -> Source:
        return self._kind(SourceContext(spec, sink, self._server.secret_dir, self._site))

    def close(self, source: Source) -> None:
        self._closing.append(asyncio.create_task(source.close()))

    def is_resumable(self, protocol: str) -> bool:
        return self._kind.resumable

    def _cut(self) -> None:
        for cut in self._batcher.cut():
            batch, samples = decode_batch(cut.frame)
            self.marks += batch.marks
            rows = samples.rows[["time", "other_time", "severity", "status", "flags"]].tolist()
            for value, (time_ns, other_ns, severity, status, flags) in zip(python_values(samples), rows, strict=True):
                self.samples.append(Filed(value, time_ns, other_ns, severity, status, Flag(flags)))
            for callback in cut.callbacks:
                callback()
