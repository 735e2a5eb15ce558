"""Cuts what has been read into numbered batches."""

import logging
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gapless_common.batch import MARGIN_NS, encode_batch
from gapless_common.samples import ROW, Samples
from gapless_protos.batch_pb2 import Batch, Description, Match
from gapless_protos.control_pb2 import Statistics
from gapless_worker.clock import STEP_NS, Clock
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.pauses import Interruption
from gapless_worker.recording.readings import BATCH_BYTES, Readings

log = logging.getLogger(__name__)

# It bounds what a killed worker loses, and most of the delay before a sample can be read.
CUT_SECONDS = 0.25
# An empty batch costs a commit. A worker that covers nothing, as a Validator usually does, sends one this seldom.
_IDLE_NS = 2 * 10**9


class Cut(NamedTuple):
    sequence: int
    frame: bytes
    # Called in order once PostgreSQL has this batch.
    callbacks: list[Callable[[], None]]


class Batcher:
    def __init__(self, session: str, worker: str, clock: Clock, readings: Readings, holds: Holds) -> None:
        self._session, self._worker = session, worker
        self._clock, self._readings, self._holds = clock, readings, holds
        self._sequence = 0
        self._counted = (clock.now(), 0, 0)
        self.statistics = Statistics()
        self.check_pause: Callable[[], Interruption] = Interruption
        # Sees each batch before it is framed, and returns what is to be called once it is stored.
        self.on_batch: Callable[[Batch, Samples], list[Callable[[], None]]] = lambda batch, samples: []

    def cut(self, *, room: bool = True, resync: bool = False) -> list[Cut]:
        """Without `room`, the samples are dropped, and the time until there is room again is a gap."""
        readings, coverage = self._readings, self._readings.coverage
        # Read first: all that arrived before this time is in the sources' buffers, however long this process stalls.
        now_ns = self._clock.now_ns()
        if rewound := now_ns < readings.watermark_ns - STEP_NS:
            log.warning("the clock was set back by %.0f s", (readings.watermark_ns - now_ns) / 1e9)
            readings.rewind(now_ns)
        stalled, paused, step_ns = self.check_pause()
        if stalled and not paused:
            readings.stalled()
        if paused:
            log.warning(
                "the machine was paused or its clock set forward, by %.0f s", (now_ns - readings.watermark_ns) / 1e9
            )
            now_ns = self._clock.now_ns()
            readings.paused(now_ns)
        readings.pipeline.times.note_cut(now_ns, step_ns)
        self._holds.poll()
        readings.audit()
        readings.doubt_arrivals()
        readings.pipeline.meter.tick(self._clock.now())
        samples = readings.pipeline.take()
        callbacks, readings.callbacks = readings.callbacks, []
        if resync or (len(samples) and not room):
            readings.pipeline.forget_values()
        if room:
            coverage.resume(now_ns)
        else:
            coverage.pause(readings.watermark_ns)
            samples, callbacks = Samples(), []
        callbacks += self._holds.after_batch
        self._holds.after_batch = []
        if resync:
            coverage.resync(now_ns)
            readings.describe_again()
        first = Batch(marks=coverage.take_marks(), rewound=rewound)
        for metadata, names in readings.described.items():
            first.descriptions.append(
                Description(channels=names, time_ns=now_ns, metadata_json=metadata.model_dump_json())
            )
        first.matches.extend(Match(wildcard=name, channels=names) for name, names in readings.matched.items())
        readings.described.clear()
        readings.matched.clear()
        idle = coverage.is_empty and not len(samples) and now_ns - readings.watermark_ns < _IDLE_NS
        if (idle or not room) and not first.ByteSize() and not callbacks:
            return []

        parts = _split(samples)
        cuts: list[Cut] = []
        for part in parts:
            batch, last = Batch() if cuts else first, len(cuts) == len(parts) - 1
            if last:
                readings.watermark_ns = max(readings.watermark_ns, now_ns - MARGIN_NS)
            self._sequence += 1
            batch.session, batch.sequence, batch.worker = self._session, self._sequence, self._worker
            batch.watermark_ns = readings.watermark_ns
            when_stored = self.on_batch(batch, part) + (callbacks if last else [])
            cuts.append(Cut(self._sequence, encode_batch(batch, part), when_stored))
        self._count(len(samples), sum(len(cut.frame) for cut in cuts))
        return cuts

    def _count(self, updates: int, size: int) -> None:
        since, updates, size = self._counted[0], self._counted[1] + updates, self._counted[2] + size
        self._counted = (since, updates, size)
        if (elapsed := self._clock.now() - since) >= 2:
            self.statistics.updates_per_second = round(updates / elapsed, 1)
            self.statistics.bytes_per_second = round(size / elapsed)
            self._counted = (self._clock.now(), 0, 0)


def _split(samples: Samples) -> list[Samples]:
    """After a stall there may be far more than one batch should hold."""
    if not samples.blobs and samples.rows.nbytes <= 2 * BATCH_BYTES:
        return [samples]
    sizes = samples.sizes() + ROW.itemsize
    numbers = (np.cumsum(sizes) - sizes) // (2 * BATCH_BYTES)
    edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(samples)]
    return [samples[start:stop] for start, stop in pairwise(edges)]
