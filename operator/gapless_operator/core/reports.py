"""Takes in what a worker says that it holds. The worker is right, and any difference is then repaired."""

import sys

from gapless_operator.core.changes import Changes
from gapless_operator.core.claims import Claims
from gapless_operator.core.model.graph import Channel, Worker, weigh
from gapless_operator.core.work_queue import WorkQueue
from gapless_protos.control_pb2 import GONE, LEAVING, Holding


class Reports:
    def __init__(self, claims: Claims, queue: WorkQueue, changes: Changes) -> None:
        self._claims, self._queue, self._changes = claims, queue, changes

    def take(self, worker: Worker, holding: Holding) -> None:
        recipe, throttled, state, reason = holding.recipe, holding.throttled, holding.state, holding.reason
        origin, remarks = sys.intern(holding.origin), tuple(sorted(holding.remarks.items()))
        news = recipe, throttled, state, reason, origin, remarks
        updates, size = holding.updates, holding.bytes
        for name in holding.channels:
            if worker.link.awaits(name):
                continue
            if worker.unconfirmed:
                worker.unconfirmed.discard(name)
            if state == GONE:
                self._forget(worker, name)
                continue
            hold = worker.holds.get(name) or worker.attach(self._claims.channel(name))
            if (hold.recipe, hold.throttled, hold.state, hold.reason, hold.origin, hold.remarks) != news:
                worker.set_recipe(hold, recipe)
                hold.throttled, hold.state, hold.reason, hold.stopping = throttled, state, reason, state == LEAVING
                hold.origin, hold.remarks = origin, remarks
                if hold.stopping:
                    worker.want(hold, False)
                self._queue.add(hold.channel)
            if updates >= 0 and not hold.stopping:
                self._measure(hold.channel, updates, size)

    def end_inventory(self, worker: Worker) -> None:
        for name in sorted(worker.unconfirmed or ()):
            self._forget(worker, name)
        worker.unconfirmed = None

    def _forget(self, worker: Worker, name: str) -> None:
        if hold := worker.holds.get(name):
            worker.detach(hold)
            self._queue.add(hold.channel)

    def _measure(self, channel: Channel, updates: float, size: float) -> None:
        if (updates, size) == (channel.updates, channel.bytes):
            return
        channel.updates, channel.bytes = updates, size
        self._changes.measured(channel)
        if (weight := weigh(updates, size)) != channel.weight:
            wanted = [hold for hold in channel.holds if hold.wanted]
            for hold in wanted:
                hold.worker.want(hold, False)
            channel.weight = weight
            for hold in wanted:
                hold.worker.want(hold, True)
