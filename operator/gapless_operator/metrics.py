"""A Master's metrics. Only the leader has those of channels and pools."""

import collections

from prometheus_client import Counter, Metric

from gapless_common.batch import Cause
from gapless_common.telemetry.metrics import gauge, gauge_by
from gapless_operator.core.master import Core
from gapless_operator.core.model.graph import Worker
from gapless_operator.core.model.status import Notice
from gapless_operator.resources import Resources
from gapless_protos.control_pb2 import Command

_STATES = ("Active", "Validating", "Waiting", "Suspended")
_TROUBLES = ("disconnected", "degraded", "quarantined", "ambiguous")
_WORKER_STATES = ("Joining", "Ready", "Draining", "Lost")

_MOVES = Counter("gapless_moves_total", "Channels that have left a pool's worker for another.", ["pool"])
_EVENTS = Counter("gapless_master_events_total", "What the leader has announced.", ["reason"])
# Prometheus sees no increase in a series that appears with its first count.
for _reason in ("LeaderChanged", "WorkerLost", "Drained", "Quarantined", "SuspectsItself", "Ambiguous", "SourceFails"):
    _EVENTS.labels(_reason)


def count_moves(worker: Worker, command: Command) -> None:
    _MOVES.labels(worker.pool.name).inc(sum(len(stop.channels) for stop in command.stops if stop.cause == Cause.MOVED))


def count_notice(notice: Notice) -> None:
    _EVENTS.labels(notice.reason).inc()


def gauges(core: Core | None, resources: Resources) -> list[Metric]:
    leading = gauge("gapless_master_leader", "1 on the Master that leads.", core is not None)
    # Until it has heard from its workers, a new leader would count every channel as lost.
    if core is None or not core.settled:
        return [leading]
    tally, pools = core.changes.tally, core.roster.pools.values()
    workers = collections.Counter((worker.pool.name, worker.state) for worker in core.roster.workers.values())
    for pool in pools:
        _MOVES.labels(pool.name)
    return [
        leading,
        gauge("gapless_master_epoch", "It rises with each change of leader.", core.epoch),
        gauge("gapless_resource_problems", "Faults in the folder of resources.", len(resources.problems)),
        gauge_by("gapless_channels", "Channels by state.", ["state"], {(state,): tally[state] for state in _STATES}),
        gauge_by(
            "gapless_troubled_channels",
            "Active channels that are in trouble.",
            ["trouble"],
            {(trouble,): tally[trouble] for trouble in _TROUBLES},
        ),
        gauge_by(
            "gapless_pool_workers",
            "A pool's workers by state.",
            ["pool", "state"],
            {(pool.name, state): workers[pool.name, state] for pool in pools for state in _WORKER_STATES},
        ),
        gauge_by(
            "gapless_pool_desired_workers",
            "How many workers a pool asks for.",
            ["pool"],
            {(pool.name,): pool.replicas for pool in pools},
        ),
    ]
