"""What tracing and metrics add to the CPU of recording 10,000 counters at 10 Hz.

Two sites record the same IOC at the same time, so that whatever else the machine does falls on both alike. One sends
its traces to Jaeger and is scraped by Prometheus, and the other is left alone. Neither server's own CPU is counted.
"""

import time
import timeit

from gapless_archive.ingest.contents import Contents
from gapless_archive.ingest.metrics import note_commit
from gapless_common.samples import Samples, new_rows
from gapless_protos.batch_pb2 import Batch
from gapless_worker.recording.batcher import CUT_SECONDS
from tests.bench import measuring
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.monitoring.jaeger import Jaeger
from tests.support.monitoring.prometheus import Prometheus, scraping
from tests.support.site import Site

SECONDS = 45
# Prometheus's usual interval, and half of the chart's.
SCRAPE_SECONDS = 15
# A worker and a Validator.
SESSIONS = 2


def counting(channels):
    """Seconds of CPU a second in ingest's counters, which cannot be turned off and so run in both sites."""
    stored = [Contents(Batch(), Samples(new_rows(int(channels * 10 * CUT_SECONDS))), set())]
    each = timeit.timeit(lambda: note_commit(stored, time.time_ns()), timer=time.process_time, number=2000) / 2000
    return each * SESSIONS / CUT_SECONDS


def run(scale):
    keep_epics_on_loopback()
    names = counter_names(int(10_000 * scale))
    with (
        Ioc(counter_database(len(names))) as ioc,
        Jaeger() as jaeger,
        Site(environment={"OTEL_SDK_DISABLED": "true"}) as plain,
        Site(environment={"OTEL_EXPORTER_OTLP_ENDPOINT": jaeger.http_endpoint}) as watched,
        Prometheus(scraping(watched), interval=f"{SCRAPE_SECONDS}s") as prometheus,
    ):
        sites = plain, watched
        for site in sites:
            site.write("counters", *measuring.subscriptions(names, ioc.endpoint))
        for site in sites:
            site.wait_active(len(names))
        watched.wait(lambda: prometheus.query("sum(up)") == [len(watched.processes()) - 2], "the first scrapes")
        time.sleep(6)
        before = [measuring.cpu(site) for site in sites]
        time.sleep(SECONDS)
        without, with_them = (measuring.cpu(site) - earlier for site, earlier in zip(sites, before, strict=True))
        assert len(jaeger.search("gapless-ingest", "store")) >= SECONDS // 10, "batches were not traced"
        assert prometheus.query("min(up)") == [1], "a process was not scraped"
    base = without.total()
    always = counting(len(names)) * SECONDS
    added = (with_them.total() - base + always) / (base - always) * 100
    return [
        Figure(f"{len(names):,} channels at 10 Hz: CPU added by tracing and metrics", added, "%", at_most=3),
        *(Figure(f"    {kind}", (with_them[kind] - without[kind]) / base * 100, "%") for kind in without),
        Figure("    counting in ingest, timed apart", always / base * 100, "%"),
        Figure("  CPU without them, all processes and both stores", base / SECONDS, "cores"),
    ]
