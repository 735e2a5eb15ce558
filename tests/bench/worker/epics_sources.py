"""What Channel Access and pvAccess cost a worker, against a real IOC, before anything is done with the samples."""

import asyncio
import gc
import time

import numpy as np
import psutil
import uvloop

from gapless_common.resources.source import SourceSpec
from gapless_worker.source import SourceContext
from gapless_worker.sources.registry import load_source
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback

SECONDS = 4
# One record in five of each. The outputs follow a counter that is not subscribed to.
MIXED_TYPES = ("ao", "longout", "bo", "mbbo", "stringout")


class Tally:
    """A sink that only counts."""

    def __init__(self):
        self.channels = self.updates = self.bytes = self.lags = 0

    def connected(self, handles, *, resumed=False):
        self.channels += len(handles)

    def disconnected(self, handles, reason, since_ns=None):
        pass

    def lagged(self, handles, from_ns, to_ns):
        self.lags += 1

    def describe(self, handle, metadata):
        pass

    def deliver(self, samples):
        self.updates += len(samples)
        self.bytes += sum(map(len, samples.blobs))

    def deliver_one(self, handle, update):
        self.updates += 1
        self.bytes += update.value.nbytes if isinstance(update.value, np.ndarray) else 0


def mixed_database(count):
    follow = 'field(SCAN, ".1 second") field(OMSL, "closed_loop") field(DOL, "TOGGLE")'
    records = (f'record({MIXED_TYPES[i % 5]}, "{name}") {{ {follow} }}' for i, name in enumerate(counter_names(count)))
    return 'record(calc, "TOGGLE") { field(SCAN, ".1 second") field(CALC, "!VAL") }\n' + "\n".join(records)


def waveform_database(count):
    fields = 'field(SCAN, ".1 second") field(FTVL, "DOUBLE") field(NELM, "125000") field(INP, "ORIGIN")'
    origin = 'record(waveform, "ORIGIN") { field(FTVL, "DOUBLE") field(NELM, "125000") }'
    return origin + "".join(f'\nrecord(waveform, "{name}") {{ {fields} }}' for name in counter_names(count))


async def measure(ioc, count, seconds):
    tally, process = Tally(), psutil.Process()
    addresses = dict(enumerate(counter_names(count)))
    source = load_source(ioc.protocol)(SourceContext(SourceSpec(protocol=ioc.protocol, endpoint=ioc.endpoint), tally))
    began, began_cpu, memory = time.monotonic(), time.process_time(), process.memory_info().rss
    source.add(addresses)
    async with asyncio.timeout(60):
        while tally.channels < count:
            await asyncio.sleep(0.05)
            source.poll()
    result = {
        "connect": time.monotonic() - began,
        "set-up": (time.process_time() - began_cpu) / count * 1e6,
        "memory": (process.memory_info().rss - memory) / count,
    }
    if seconds:
        await asyncio.sleep(0.5)
        source.poll()
        tally.updates = tally.bytes = 0
        began, began_cpu = time.monotonic(), time.process_time()
        while time.monotonic() - began < seconds:
            await asyncio.sleep(0.25)
            source.poll()
        elapsed, cpu = time.monotonic() - began, time.process_time() - began_cpu
        result |= {
            "rate": tally.updates / elapsed,
            "cpu": cpu / tally.updates * 1e6,
            "MB/s": tally.bytes / elapsed / 1e6,
        }
    source.remove(list(addresses), for_good=True)
    await source.close()
    return result


def against(protocol, database, count, seconds=SECONDS):
    with Ioc(database, protocol=protocol) as ioc:
        if "ORIGIN" in database:
            ioc.ramp("ORIGIN", 125_000)
        return uvloop.run(measure(ioc, count, seconds))


def run(scale: float) -> list[Figure]:
    keep_epics_on_loopback()
    # As in a worker.
    gc.set_threshold(50_000, 20, 100)
    many, counters, waveforms, few = (max(1, round(size * scale)) for size in (90_000, 10_000, 10, 1000))
    start = against("ca", counter_database(many, 10), many, 0)
    doubles = against("ca", counter_database(counters), counters)
    mixed = against("ca", mixed_database(counters), counters)
    arrays = against("ca", waveform_database(waveforms), waveforms)
    figures = [
        Figure(f"Channel Access: connecting {many:,} channels", start["connect"], "s", at_most=10),
        Figure("Channel Access: CPU to connect a channel", start["set-up"], "µs"),
        Figure("Channel Access: memory for a channel", start["memory"], "bytes"),
        Figure(f"Channel Access: received from {counters:,} doubles at 10 Hz", doubles["rate"], "updates/s"),
        Figure("Channel Access: CPU per update, doubles", doubles["cpu"], "µs", at_most=0.5),
        Figure("Channel Access: CPU per update, mixed types with a fifth strings", mixed["cpu"], "µs", at_most=0.5),
        Figure("Channel Access: received as waveforms of 1 MB", arrays["MB/s"], "MB/s", at_least=99),
        Figure("Channel Access: CPU per waveform of 1 MB", arrays["cpu"], "µs"),
    ]
    pva = against("pva", counter_database(few), few)
    return [
        *figures,
        Figure(f"pvAccess: received from {few:,} doubles at 10 Hz", pva["rate"], "updates/s"),
        Figure("pvAccess: CPU per update", pva["cpu"], "µs"),
        Figure("pvAccess: CPU to connect a channel", pva["set-up"], "µs"),
    ]
