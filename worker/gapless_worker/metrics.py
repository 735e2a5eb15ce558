"""A worker's metrics. They are counted once a batch, or read when Prometheus asks."""

import time

from prometheus_client import Counter, Metric
from prometheus_client.core import CounterMetricFamily

from gapless_common.batch import Cause
from gapless_common.samples import Samples
from gapless_common.telemetry.metrics import gauge, gauge_by
from gapless_protos.batch_pb2 import Batch
from gapless_worker.control.link import Link
from gapless_worker.delivery.outbox import Outbox
from gapless_worker.delivery.sender import Sender
from gapless_worker.recording.audit import Auditor
from gapless_worker.recording.holds import Holds
from gapless_worker.settings import WorkerSettings


class WorkerMetrics:
    def __init__(
        self, settings: WorkerSettings, auditor: Auditor, holds: Holds, link: Link, outbox: Outbox, sender: Sender
    ) -> None:
        self._settings, self._holds, self._link, self._outbox, self._sender = settings, holds, link, outbox, sender
        self._samples = Counter("gapless_worker_samples_total", "Samples put into batches.", registry=None)
        self._bytes = Counter("gapless_worker_batch_bytes_total", "The size of those batches.", registry=None)
        self._closes = Counter(
            "gapless_worker_coverage_ends_total", "Times that it ceased to cover a channel.", ["cause"], registry=None
        )
        # Prometheus sees no increase in a series that appears with its first count.
        for cause in set(Cause) - {Cause.WORKER_LOST, Cause.BATCH_LOST, Cause.EXPIRED, Cause.DATA_LOST}:
            self._closes.labels(cause)
        self._auditor = auditor

    def count(self, batch: Batch, samples: Samples) -> None:
        self._samples.inc(len(samples))
        for mark in batch.marks:
            if mark.cause:
                self._closes.labels(mark.cause).inc(len(mark.channels))

    def count_frame(self, frame: bytes) -> None:
        self._bytes.inc(len(frame))

    def gauges(self) -> list[Metric]:
        settings, outbox, unstored = self._settings, self._outbox, self._sender.unstored_bytes
        waited = time.monotonic() - outbox.entries[0].added if outbox.entries else 0
        return [
            *(family for counter in (self._samples, self._bytes, self._closes) for family in counter.collect()),
            CounterMetricFamily("gapless_worker_audit_reads_total", "Reads of quiet channels.", self._auditor.reads),
            CounterMetricFamily(
                "gapless_worker_audit_failures_total", "Subscriptions that a read found silent.", self._auditor.failures
            ),
            gauge_by(
                "gapless_worker_info", "Its pool and role.", ["pool", "role"], {(settings.pool, settings.role): 1}
            ),
            gauge("gapless_worker_channels", "Channels that it holds.", len(self._holds.by_name)),
            gauge("gapless_worker_capacity_channels", "The most that it takes.", settings.capacity),
            gauge("gapless_worker_registered", "1 while the leader knows what it holds.", self._link.registered),
            gauge("gapless_worker_draining", "1 while it hands its channels over.", self._link.draining),
            gauge("gapless_worker_unstored_bytes", "Batches that PostgreSQL does not have yet.", unstored),
            gauge("gapless_worker_unstored_age_seconds", "How long its oldest batch has waited.", waited),
            gauge("gapless_worker_spool_bytes", "Its batches on disk.", outbox.spooled_bytes),
            gauge("gapless_worker_spool_limit_bytes", "The most that it keeps on disk.", settings.spool_size),
            gauge("gapless_worker_dropping", "1 while memory and spool are full.", outbox.is_full),
        ]
