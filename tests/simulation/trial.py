"""One seed: a random site, random changes and faults, and then calm until all is as the resources ask."""

from itertools import count

from gapless_operator.core.model.timing import Timing
from tests.simulation.invariants import Violation
from tests.simulation.world import World

CHANNELS = [f"c{index}" for index in range(24)]
TOPICS = [f"topic/{index}" for index in range(4)]
SERVERS = ("ioc-a", "ioc-b")
# Short enough that every wait runs out in some trial, and a small budget and step so that both are reached.
TIMING = Timing(
    suspicion=10,
    disconnect_grace=4,
    retarget=4,
    move_budget=6,
    step_size=16,
    changeover=2,
    source_patience=2,
    shortest_rest=3,
)
SETTLE_SECONDS = 120


class Trial:
    def __init__(self, seed):
        self.world = World(seed, TIMING, tick=0.5)
        self.world.jittery = True
        self.random = self.world.random
        self._numbers = count()
        self._nodes = self.random.choice([[""], ["a", "b"], ["a", "b", "c"]])
        self._sizes = {}

    def run(self):
        world, random = self.world, self.random
        # Each trial has only some kinds of fault, so that none is always hidden behind the others.
        kinds = [
            self.crash,
            self.break_stream,
            self.pause,
            self.partition,
            self.split_brain,
            self.kill_leader,
            self.ioc_outage,
            self.drift,
            self.server_outage,
            self.dead_endpoint,
        ]
        faults = [kind for kind in kinds if random.random() < 0.35]
        world.loss, world.lateness, world.repetition = (random.choice([0, 0, 0.05, 0.25]) for _ in range(3))
        world.planned_only = not (faults or world.loss or world.lateness)
        world.servers = list(SERVERS) if self.server_outage in faults or random.random() < 0.3 else []
        for pool in ("default", "validators", "special"):
            self.scale(pool)
        for name in "abm":
            self.edit(name)
        for _ in range(random.randint(5, 20)):
            world.run(random.choice([0.05, 0.3, 1, 3]))
            random.choice([self.scale, self.edit, self.edit, self.drain, self.delete, *faults])()
        world.run(random.uniform(0, 5))
        self._settle()

    def _settle(self):
        world = self.world
        world.loss = world.lateness = world.repetition = 0
        world.cut_off.clear()
        world.down.clear()
        world.dead_endpoints.clear()
        calm = 0
        for _ in range(SETTLE_SECONDS):
            for master in world.masters[:-1]:
                master.die()
            moves = len(world.observer.log)
            world.run(1)
            if not world.leader.alive:
                world.elect()
            fault = world.observer.unsettled() or (len(world.observer.log) > moves and "channels keep moving")
            if (calm := 0 if fault else calm + 1) == 3:
                return
        raise Violation(f"after {SETTLE_SECONDS} s of calm, {fault}")

    def scale(self, pool=None):
        pool = pool or self.random.choice(list(self._sizes))
        size = self._sizes[pool] = self.random.randint(1, 4 if pool == "default" else 2)
        extra = {"validators": {"role": "Validate"}, "special": {"selector": {"matchLabels": {"pool": "special"}}}}
        self.world.apply_pool(pool, replicas=size, **extra.get(pool, {}))
        self._staff(pool)

    def edit(self, name=None):
        random = self.random
        name = name or random.choice("abcm")
        protocol, names = ("mqtt", TOPICS) if name == "m" else ("ca", CHANNELS)
        self.world.apply_subscription(
            name,
            labels=random.choice([{}, {}, {"pool": "special"}]),
            source={"protocol": protocol, "endpoint": random.choice(["here", "here", "there"])},
            channels=random.sample(names, random.randint(1, len(names))),
            replicas=random.randint(1, 2),
            transforms=random.choice([[], [], [{"onChange": {}}]]),
            suspend=random.random() < 0.05,
        )

    def delete(self):
        self.world.delete_subscription(self.random.choice("abcm"))

    def drain(self):
        if worker := self._some_worker():
            worker.link.draining = True
            self.world.after(self.random.uniform(0, 4), self._staff, worker.pool)

    def crash(self):
        for _ in range(self.random.choice([1, 1, 1, 4])):
            if worker := self._some_worker():
                worker.die()
                self.world.after(self.random.uniform(0, 6), self._staff, worker.pool)

    def pause(self):
        process = self.random.choice([*self.world.workers.values(), self.world.leader])
        process.paused_until = self.world.now + self.random.uniform(0.5, 10)

    def partition(self):
        world = self.world
        world.cut_off = {process for process in (*world.workers.values(), *world.masters) if self.random.random() < 0.4}
        world.after(self.random.uniform(1, 15), world.cut_off.clear)

    def split_brain(self):
        self.partition()
        self.world.after(self.random.uniform(1, 25), self.world.leader.die)
        self.world.elect()
        # Workers that dial again may find either leader.
        for _ in range(self.random.randint(0, 12)):
            self.world.after(self.random.uniform(0, 20), self.break_stream)

    def break_stream(self):
        if worker := self._some_worker():
            worker.hang_up_on(worker.master)

    def kill_leader(self):
        self.world.leader.die()
        self.world.after(self.random.uniform(0, 6), self.world.elect)

    def ioc_outage(self):
        names = set(self.random.sample(CHANNELS + TOPICS, 10))
        self.world.down |= names
        self.world.after(self.random.uniform(0.5, 12), self.world.down.difference_update, names)

    def server_outage(self):
        """The other server has the same names."""
        if len(servers := self.world.servers) > 1:
            self.world.after(self.random.uniform(0.5, 12), servers.append, servers.pop(self.random.randrange(2)))

    def dead_endpoint(self):
        """Edits that lead there cannot work, for a while."""
        world = self.world
        world.dead_endpoints.add(endpoint := self.random.choice(["here", "there"]))
        world.after(self.random.uniform(1, 25), world.dead_endpoints.discard, endpoint)

    def drift(self):
        """A worker drops a channel by itself, and does not say so."""
        if (worker := self._some_worker()) and worker.holds.by_name:
            name = self.random.choice(list(worker.holds.by_name))
            self.world.drift_expected = True
            self.world.observer.excuse([name])
            worker.holds.stop([name], "stopped")
            worker.holds.changed.pop(name)

    def _some_worker(self):
        return self.random.choice(list(self.world.workers.values())) if self.world.workers else None

    def _staff(self, pool):
        """What a Deployment does."""
        workers = [worker for worker in self.world.workers.values() if worker.pool == pool and not worker.link.draining]
        for _ in range(self._sizes[pool] - len(workers)):
            self.world.start_worker(f"{pool}-{next(self._numbers)}", pool, self.random.choice(self._nodes))
        for worker in workers[self._sizes[pool] :]:
            worker.link.draining = True


def run(seed):
    trial = Trial(seed)
    try:
        trial.run()
    except (Exception, Violation) as error:
        error.add_note(f"at {trial.world.now:.2f} s; replay it with: python -m tests.simulation --seed {seed}")
        raise
