"""The Master's core alone, with workers that confirm whatever they are told."""

import gc
import time
from random import Random

import psutil

from gapless_common.control.holds import fingerprint
from gapless_common.memory import tune_memory
from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.subscription import Subscription
from gapless_operator.core.master import Core
from gapless_operator.core.model.events import Heard, PoolApplied, StreamBroke, SubscriptionApplied, Synced
from gapless_operator.core.model.timing import Timing
from gapless_protos.control_pb2 import FLOWING, FromWorker, Hello, Holding, Protocol, Report
from tests.bench.figure import Figure

PER_SUBSCRIPTION = 5_000


class Fleet:
    def __init__(self, workers):
        self.core, self.now = Core(1, "site", Timing(), Random(0)), 0.0
        # Each worker's number of reports, last command and digest.
        self.workers = {f"worker-{index}": [0, 0, 0] for index in range(workers)}
        self.handle(PoolApplied(WorkerPool(metadata={"name": "default"}, spec={"replicas": workers})))
        self.handle(Synced())
        for name in self.workers:
            hello = Hello(session=name, name=name, pool="default", capacity=10**6, protocols=[Protocol(name="ca")])
            self.handle(Heard(name, FromWorker(link=1, hello=hello)))
            self.report(name)

    def handle(self, event):
        self.core.handle(event, self.now)

    def report(self, name, command=None):
        state, holdings = self.workers[name], []
        for start in command.starts if command else ():
            state[1] = command.number
            holdings.append(Holding(channels=start.channels, recipe=start.recipe, state=FLOWING, updates=-1))
            for channel in start.channels:
                state[2] ^= fingerprint(channel, start.recipe)
        state[0] += 1
        report = Report(number=state[0], applied=state[1], holdings=holdings, complete=True, digest=state[2])
        self.handle(Heard(name, FromWorker(link=1, report=report)))

    def commands(self):
        return [(name, message.command) for name, message in self.core.step(self.now) if message.HasField("command")]

    def settle(self):
        while (commands := self.commands()) or self.core.busy:
            for name, command in commands:
                self.report(name, command)
            self.core.changes.take_placements(10**6)


def measure(channels, workers):
    """Seconds to place them all, seconds to replan a lost worker, and the process's memory."""
    fleet, began = Fleet(workers), time.process_time()
    for first in range(0, channels, PER_SUBSCRIPTION):
        names = [
            f"SR:C{n % 97:02}:DEVICE{n:07}:READBACK" for n in range(first, min(channels, first + PER_SUBSCRIPTION))
        ]
        subscription = Subscription(
            metadata={"name": f"s{first}"}, spec={"source": {"protocol": "ca"}, "channels": names}
        )
        fleet.handle(SubscriptionApplied(subscription, first))
        fleet.settle()
    placing = time.process_time() - began
    assert fleet.core.changes.tally["Active"] == channels
    replanning = []
    for lost in list(fleet.workers)[:5]:
        orphans = len(fleet.core.roster.workers[lost].holds)
        fleet.handle(StreamBroke(lost, 1))
        fleet.now += Timing.broken_stream
        began = time.perf_counter()
        commands = fleet.commands()
        replanning.append(time.perf_counter() - began)
        assert sum(len(start.channels) for _, command in commands for start in command.starts) == orphans
        for name, command in commands:
            fleet.report(name, command)
        fleet.settle()
    return placing, sorted(replanning)[2], psutil.Process().memory_info().rss


def run(scale):
    tune_memory()
    channels, before = int(1_000_000 * scale), psutil.Process().memory_info().rss
    small_placing, _, small_memory = measure(channels // 10, 200)
    gc.collect()
    placing, replanning, memory = measure(channels, 200)
    return [
        Figure(f"{channels:,} channels on 200 workers: a lost worker replanned", replanning * 1e3, "ms", at_most=100),
        Figure("  memory of the whole process", memory / 2**20, "MiB", at_most=1024),
        Figure("  CPU to place them all", placing, "s"),
        Figure("  that CPU, against a tenth of the channels", placing / small_placing, "times"),
        Figure("  its memory, against the same", (memory - before) / (small_memory - before), "times"),
    ]
