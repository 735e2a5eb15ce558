"""CERN's message load from a real IOC: 90,000 channels and 100,000 updates a second, for ten minutes."""

import os
import signal
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib.figure
import numpy as np

from tests.bench import measuring
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site, is_alive, pool

SECONDS = int(os.environ.get("BENCH_SECONDS", 600))
PLOT = Path("build/full-load.png")


class Run(NamedTuple):
    channels: int
    rate: int
    starting: float
    trace: list
    delays: np.ndarray
    held: int
    draining: float
    sent: int
    wrong: int

    def cpu(self):
        """Microseconds per update, by kind of process."""
        first, last = self.trace[0], self.trace[-1]
        updates = self.rate * last["second"]
        return {kind: (seconds - first["cpu"][kind]) / updates * 1e6 for kind, seconds in last["cpu"].items()}

    def memory(self):
        return np.array([point["memory"] for point in self.trace]) / 2**20


def watch(site, seconds):
    """Seconds from the start, CPU seconds by kind of process and memory, every ten seconds."""
    began, trace = time.monotonic(), []
    for step in range(seconds // 10 + 1):
        time.sleep(max(0, began + step * 10 - time.monotonic()))
        trace.append({"second": time.monotonic() - began, "cpu": measuring.cpu(site), "memory": measuring.memory(site)})
    return trace


def plot(trace, title):
    figure = matplotlib.figure.Figure((9, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    seconds, kinds = np.array([point["second"] for point in trace]), list(trace[0]["cpu"])
    shares = [100 * np.diff([point["cpu"][kind] for point in trace]) / np.diff(seconds) for kind in kinds]
    above.stackplot(seconds[1:], shares, labels=kinds)
    above.set(title=title, ylabel="CPU, % of one core")
    above.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True)
    below.plot(seconds, [point["memory"] / 2**20 for point in trace])
    below.set(xlabel="seconds", ylabel="memory in all, MiB", ylim=(0, 2048))
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)


def drain(site, channels):
    """Seconds from SIGTERM until a worker that holds half of the channels has exited."""
    site.write("pool", pool("default", 2))
    leaving = site.wait_balanced(2, channels)[0]
    time.sleep(5)
    began = time.monotonic()
    os.kill(leaving["pid"], signal.SIGTERM)
    site.wait(lambda: not is_alive(leaving["pid"]), "the drain")
    return leaving["channels"], time.monotonic() - began


def measure(scale, seconds):
    slow, fast = counter_names(int(88_888 * scale), "SLOW:"), counter_names(int(1_112 * scale), "FAST:")
    names, rate = slow + fast, len(slow) + 10 * len(fast)
    with Ioc(counter_database(len(slow), 1, "SLOW:") + counter_database(len(fast), 0.1, "FAST:")) as ioc:
        site = Site()
        site.write("counters", *measuring.subscriptions(names, ioc.endpoint))
        began = time.monotonic()
        with site:
            site.wait_active(len(names))
            starting = time.monotonic() - began
            first = ioc.values(names)
            time.sleep(15)
            trace = watch(site, seconds)
            delays = measuring.delays(site, slow[:: max(1, len(slow) // 100)], 30)
            held, draining = drain(site, len(names))
            sent, lost, repeated = measuring.losses(site, first, ioc.freeze(names))
    return Run(len(names), rate, starting, trace, delays, held, draining, sent, lost + repeated)


def run(scale):
    keep_epics_on_loopback()
    tenth, full = measure(scale / 10, SECONDS // 10), measure(scale, SECONDS)
    plot(full.trace, f"{full.channels:,} channels, {full.rate:,} updates a second")
    cpu, (_, middle, end) = full.cpu(), np.array_split(full.memory(), 3)
    growth = {
        "the start": full.starting / tenth.starting,
        "the drain": full.draining / tenth.draining,
        "CPU a second": sum(cpu.values()) * full.rate / (sum(tenth.cpu().values()) * tenth.rate),
        "memory": full.memory().max() / tenth.memory().max(),
    }
    return [
        Figure(f"from start to {full.channels:,} channels active", full.starting, "s", at_most=30),
        Figure(
            f"{full.rate:,} updates/s for {SECONDS} s, then scaling and a drain: updates sent", full.sent, "updates"
        ),
        Figure("  lost or repeated", full.wrong + tenth.wrong, "updates", at_most=0),
        Figure("  CPU per update, all processes and both stores, with compaction", sum(cpu.values()), "µs", at_most=2),
        *(Figure(f"    {kind}", share, "µs") for kind, share in cpu.items()),
        Figure("  memory in all, at most", full.memory().max(), "MiB", at_most=2048),
        Figure("  memory in the last third, against the middle", end.mean() / middle.mean(), "times", at_most=1.05),
        Figure("from the source's timestamp to readable, median", np.median(full.delays), "s"),
        Figure("  99th percentile", np.percentile(full.delays, 99), "s", at_most=1),
        Figure(f"draining a worker that holds {full.held:,} channels", full.draining, "s", at_most=15),
        *(Figure(f"against a tenth of the channels and rate: {name}", x, "times", 10) for name, x in growth.items()),
    ]
