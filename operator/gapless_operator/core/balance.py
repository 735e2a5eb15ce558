"""Evens out the load within a pool, with few moves and without flapping."""

import heapq
from collections.abc import Iterator
from itertools import chain

from gapless_operator.core.model.graph import Channel, Hold, Pool, Worker
from gapless_operator.core.model.life import Stage
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.plan import move

# Balancing begins when the heaviest and the lightest worker differ by more than this part of the mean.
TOLERANCE = 0.1
_AT_REST = (Stage.ACTIVE, Stage.REFUSED)


class Balancer:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._resting: dict[str, float] = {}
        # Each pool's loads when no move would improve them. While they stay the same, it is not searched again.
        self._stuck: dict[str, tuple[list[int], float]] = {}

    def balance(self, pool: Pool, now: float) -> list[Channel]:
        """Plan one second's moves, always from the heaviest worker to the lightest. Returns the channels."""
        workers = pool.ready()
        loads = [worker.load for worker in workers]
        if len(workers) < 2 or max(loads) - min(loads) <= 1:
            pool.balancing = False
            return []
        stuck_loads, stuck_until = self._stuck.get(pool.name, ([], now))
        tolerable = max(loads) - min(loads) <= TOLERANCE * sum(loads) / len(loads)
        if (tolerable and not pool.balancing) or (stuck_loads == loads and now < stuck_until):
            return []
        self._resting = {name: until for name, until in self._resting.items() if until > now}
        moved = self._plan_moves(pool, workers, now)
        pool.balancing = bool(moved)
        self._stuck[pool.name] = ([] if moved else loads, now + 5)
        return moved

    def _plan_moves(self, pool: Pool, workers: list[Worker], now: float) -> list[Channel]:
        pool.refresh()
        donors = sorted((-worker.load, worker.session, worker) for worker in workers)
        offers: dict[Worker, Iterator[Hold]] = {}
        lightest = min(worker.load for worker in workers)
        moved: list[Channel] = []
        while donors and len(moved) < self._timing.move_budget and donors[0][2].load > lightest + 1:
            _, session, donor = heapq.heappop(donors)
            if donor not in offers:
                # The heaviest first, since they even things out in the fewest moves.
                heavy = sorted(donor.heavy, key=lambda hold: -hold.channel.weight)
                offers[donor] = chain(heavy, list(donor.holds.values()))
            for hold in offers[donor]:
                if (taker := self._taker(pool, hold)) is None:
                    continue
                if taker.load + 1 >= donor.load and len(hold.channel.holds) == 1:
                    break
                # A heavy channel must win a clear margin, or noise in its rate could send it back.
                if hold.channel.weight <= 0.75 * (donor.load - taker.load):
                    move(hold, taker)
                    moved.append(hold.channel)
                    if hold.channel.weight > 1:
                        self._resting[hold.channel.name] = now + self._timing.heavy_rest
                    heapq.heappush(donors, (-donor.load, session, donor))
                    break
        return moved

    def _taker(self, pool: Pool, hold: Hold) -> Worker | None:
        channel = hold.channel
        if channel.stage not in _AT_REST or not channel.claims or channel.name in self._resting:
            return None
        if not all(other.wanted for other in channel.holds):
            return None
        nodes = [other.worker.node for other in channel.holds if other is not hold and other.worker.node]
        holders = [other.worker for other in channel.holds]
        # If the holders share a node already, a move within it makes nothing worse.
        return pool.lightest(channel.claims[0].protocol, holders, [node for node in nodes if node != hold.worker.node])
