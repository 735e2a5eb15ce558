"""The faults of Gapless. Each does its harm, waits, and undoes what a site's own machinery would undo."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tests.chaos.hosts import SOURCES
from tests.chaos.plant import MASTERS, WORKERS

# With one holder, the longest hole that a worker's death and a worker's freeze may cost, in seconds.
AFTER_KILL, AFTER_FREEZE = 2.0, 7.0


@dataclass(frozen=True)
class Fault:
    name: str
    inflict: Callable
    # The longest hole that it may leave in a channel with one holder. None: any, so long as it is declared.
    hole: float | None = 0.0
    weight: float = 1.0

    @property
    def moves_channels(self):
        return self.hole != 0 or self.inflict is partition


def victim(plant, random, kind):
    if kind in ("PostgreSQL", "Redis"):
        return plant.redis if kind == "Redis" else plant.postgres.primary
    names = {
        "a worker": list(WORKERS),
        "the Validator": ["validator"],
        "the leader": [leader := plant.leader()],
        "a standby": [name for name in MASTERS if name != leader],
        "ingest": ["ingest-1", "ingest-2"],
    }
    return plant.services[random.choice(names.get(kind, [kind]))]


def kill(kind, plant, random, down=None):
    process = victim(plant, random, kind)
    process.kill()
    time.sleep(down or random.choice([0.5, 3, 7]))
    process.start()


def freeze(kind, plant, random):
    process = victim(plant, random, kind)
    process.freeze()
    time.sleep(random.choice([2, 6, 12]))
    process.thaw()


def freeze_for_good(plant, random):
    """A worker that thaws finds the missing updates in its socket. This one never does."""
    process = victim(plant, random, "a worker")
    process.freeze()
    time.sleep(9)
    process.kill()
    process.start()


def partition(plant, random):
    """Both hosts reach the sources. In half the cases both reach the stores too."""
    stores = [plant.postgres.primary.port, plant.redis.port] if random.random() < 0.5 else []
    with plant.hosts.partitioned([plant.ioc.port, *stores], SOURCES):
        time.sleep(random.choice([8, 16]))


def cut_off(plant, random):
    with plant.hosts.partitioned():
        time.sleep(random.choice([8, 16]))


def empty_redis(plant, random):
    """With ingest held up first, so that there are batches in it to lose."""
    ingest = [plant.services[name] for name in ("ingest-1", "ingest-2")]
    for service in ingest:
        service.freeze()
    time.sleep(1)
    plant.redis.empty()
    for service in ingest:
        service.thaw()


def promote_standby(plant, random):
    plant.postgres.primary.kill()
    plant.postgres.promote()
    plant.wait_until_well()
    plant.postgres.rebuild_standby()


def fill_disk(plant, random):
    """It holds both PostgreSQL servers, Redis, the spools and the Parquet files."""
    with plant.disk.full():
        time.sleep(12)
    plant.postgres.revive()


def restart_ioc(plant, random):
    plant.ioc.kill()
    time.sleep(random.choice([0.5, 4]))
    plant.ioc_starts.append(time.time_ns())
    plant.ioc.start()


KINDS = ["the Validator", "the leader", "a standby", "ingest", "http", "upkeep", "PostgreSQL", "Redis"]
LONG_OUTAGE = Fault("PostgreSQL down for 2 minutes", partial(kill, "PostgreSQL", down=120), weight=0)
FAULTS = [
    Fault("kill -9 a worker", partial(kill, "a worker"), AFTER_KILL, weight=6),
    Fault("SIGSTOP a worker", partial(freeze, "a worker"), AFTER_FREEZE, weight=3),
    Fault("SIGSTOP a worker for good", freeze_for_good, AFTER_FREEZE, weight=3),
    Fault("partition, a Master and workers on each side", partition, weight=2),
    Fault("a host cut off from everything", cut_off, None),
    Fault("Redis emptied", empty_redis),
    Fault("PostgreSQL standby promoted", promote_standby),
    Fault("disk full", fill_disk),
    Fault("IOC restart", restart_ioc),
    *(Fault(f"kill -9 {kind}", partial(kill, kind)) for kind in KINDS),
    *(Fault(f"SIGSTOP {kind}", partial(freeze, kind)) for kind in KINDS),
    LONG_OUTAGE,
]
