"""What the audit adds to the CPU of recording, with the counters of `full_load`, and with setpoints that never change.

Two sites record the same IOC at the same time, one of them with the audit off. Only the workers' CPU is compared, since
the other processes know nothing of an audit that agrees. Looking for quiet channels goes on in both sites, so it is
timed apart.
"""

import time
import timeit
from types import SimpleNamespace

from gapless_common.resources.subscription import Audit, SourceSpec
from gapless_worker.clock import Clock
from gapless_worker.pipeline.runs import LastSamples
from gapless_worker.recording.audit import Auditor
from gapless_worker.recording.batcher import CUT_SECONDS
from tests.bench import measuring
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site

SECONDS = 90


def looking(channels):
    """Seconds of CPU a second, to find that none of these channels is quiet."""
    clock, last, cuts = Clock(), LastSamples(), iter(range(10**9))
    last.cover(channels)
    last.rows["other_time"] = clock.now_ns()
    clock.now = lambda: next(cuts) * CUT_SECONDS
    auditor = Auditor(clock, last)
    auditor.open(list(range(channels)), SimpleNamespace(spec=SourceSpec(protocol="ca")))
    auditor.configure(list(range(channels)), Audit())
    return timeit.timeit(auditor.ask, timer=time.process_time, number=400) / 400 / CUT_SECONDS


def added(database, names):
    """Cores that the audit adds, and cores without it."""
    with Ioc(database) as ioc, Site() as plain, Site() as audited:
        for site, enabled in (plain, False), (audited, True):
            site.write("channels", *measuring.subscriptions(names, ioc.endpoint, audit={"enabled": enabled}))
            site.wait_active(len(names))
        time.sleep(Audit().period + 5)
        before = measuring.cpu(plain), measuring.cpu(audited)
        time.sleep(SECONDS)
        without, with_it = measuring.cpu(plain), measuring.cpu(audited)
    without.subtract(before[0])
    with_it.subtract(before[1])
    return (with_it["worker"] - without["worker"]) / SECONDS, without.total() / SECONDS


def run(scale):
    keep_epics_on_loopback()
    slow, fast = counter_names(int(88_888 * scale), "SLOW:"), counter_names(int(1_112 * scale), "FAST:")
    counters = counter_database(len(slow), 1, "SLOW:") + counter_database(len(fast), 0.1, "FAST:")
    on_counters, base = added(counters, slow + fast)
    setpoints = counter_names(int(9_000 * scale), "SET:")
    on_setpoints, _ = added(
        "".join(f'record(ao, "{name}") {{ field(PINI, "YES") }}\n' for name in setpoints), setpoints
    )
    always = looking(len(slow + fast))
    return [
        Figure(f"{len(slow + fast):,} counters: CPU added by the audit", (on_counters + always) / base * 100, "%", 2),
        Figure("    the difference between the workers", on_counters / base * 100, "%"),
        Figure("    looking for quiet channels, timed apart", always / base * 100, "%"),
        Figure("  CPU without it, all processes and both stores", base, "cores"),
        Figure(f"{len(setpoints):,} setpoints on one IOC: CPU added by the audit", on_setpoints * 100, "% of a core"),
    ]
