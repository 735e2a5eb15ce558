"""A worker's part of a change's trace, and the trace of a batch now and then.

    the Master's order ─► connect ─► first sample ─► store (in ingest)
                                            batch ─► store

A start is one span however many channels it names, and is looked at only when a batch is cut.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from opentelemetry.trace import Span

from gapless_common.batch import MAX_TRACES
from gapless_common.samples import Samples, channel_key
from gapless_common.telemetry import tracing
from gapless_protos.batch_pb2 import Batch
from gapless_protos.control_pb2 import Start
from gapless_worker.recording.holds import Holds

# A start whose channels stay silent is followed for this long.
_PATIENCE_SECONDS = 60.0


@dataclass(eq=False)
class _Followed:
    connect: Span
    names: list[str]
    # The first this many names are known to have connected or failed.
    answered: int
    # Emptied by the first sample.
    keys: set[int]
    deadline: float


class Traces:
    def __init__(self, holds: Holds, batch_every: float) -> None:
        self._holds, self._batch_every = holds, batch_every
        self._followed: list[_Followed] = []
        self._batch_due = 0.0

    def follow_start(self, start: Start) -> None:
        # One of a batch's traces may be its own.
        if not start.traceparent or len(self._followed) >= MAX_TRACES - 1:
            return
        span = tracing.begin_span("connect", start.traceparent, channels=len(start.channels))
        if span.is_recording():
            names = list(start.channels)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            self._followed.append(_Followed(span, names, 0, set(map(channel_key, names)), deadline))

    def follow_batch(self, batch: Batch, samples: Samples) -> list[Callable[[], None]]:
        """Put into the batch the traces that follow it. Returns what ends their spans."""
        now = time.monotonic()
        spans = self._first_samples(samples)
        for followed in self._followed:
            if followed.connect.is_recording() and (self._all_answered(followed) or now >= followed.deadline):
                self._end_connect(followed)
        self._followed = [f for f in self._followed if f.connect.is_recording() or (f.keys and now < f.deadline)]
        if len(samples) and now >= self._batch_due:
            self._batch_due = now + self._batch_every
            spans.append(tracing.begin_trace("batch", sequence=batch.sequence, samples=len(samples)))
        spans = [span for span in spans if span.is_recording()]
        batch.traceparents.extend(map(tracing.traceparent, spans))
        return [span.end for span in spans]

    def _first_samples(self, samples: Samples) -> list[Span]:
        if not (waiting := [followed for followed in self._followed if followed.keys]):
            return []
        present = set(np.unique(samples.rows["channel"]).tolist())
        arrived = [f for f in waiting if not f.keys.isdisjoint(present) or self._wildcard_matched(f, present)]
        for followed in arrived:
            followed.keys.clear()
        return [tracing.begin_span("first sample", followed.connect) for followed in arrived]

    def _wildcard_matched(self, followed: _Followed, present: set[int]) -> bool:
        """Only the first name is asked, since asking all would cost a look-up for each channel and batch."""
        hold = self._holds.by_name.get(followed.names[0])
        matches = hold.reading.family()[1:] if hold and hold.reading else []
        return any(channel_key(match.name) in present for match in matches)

    def _all_answered(self, followed: _Followed) -> bool:
        while followed.answered < len(followed.names):
            hold = self._holds.by_name.get(followed.names[followed.answered])
            if hold and hold.reading and not (hold.reading.connected or hold.reading.reason):
                return False
            followed.answered += 1
        return True

    def _end_connect(self, followed: _Followed) -> None:
        readings = [hold.reading for hold in map(self._holds.by_name.get, followed.names) if hold and hold.reading]
        down = [reading for reading in readings if not reading.connected]
        tracing.describe(followed.connect, connected=len(readings) - len(down))
        example = f"{down[0].name}: {down[0].reason or 'no answer'}" if down else ""
        tracing.end(followed.connect, example and f"{len(down)} did not connect; {example}")
