"""A Master and a worker: the real core and the real worker logic, with the I/O around them played in virtual time."""

from random import Random

from gapless_operator.core.master import Core
from gapless_operator.core.model.events import Heard, StreamBroke
from gapless_protos.control_pb2 import Hello, Statistics
from gapless_worker.control.connection import GREETING_SECONDS, SILENCE_SECONDS
from gapless_worker.control.link import Link
from gapless_worker.recording.batcher import Batcher
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.readings import Readings
from tests.simulation.devices import PROTOCOLS, SimulatedSources


class SimulatedProcess:
    def __init__(self, world, name):
        self.world, self.name = world, name
        self.alive = True
        self.paused_until = 0.0

    def soon(self, delay, action, *arguments):
        self.world.after(delay, self._run, action, arguments)

    def _run(self, action, arguments):
        if self.paused_until > self.world.now:
            self.soon(self.paused_until - self.world.now, action, *arguments)
        elif self.alive:
            action(*arguments)


class SimulatedMaster(SimulatedProcess):
    def __init__(self, world, epoch):
        super().__init__(world, f"master-{epoch}")
        self.core = Core(epoch, "site", world.timing, Random(world.random.random()))
        self.soon(0, self._tick)

    def handle(self, event):
        self.core.handle(event, self.world.now)

    def hear(self, session, message):
        self.handle(Heard(session, message))
        self._step()

    def die(self):
        self.alive = False
        for worker in self.world.workers.values():
            if worker.master is self and self.world.reachable(self, worker):
                worker.soon(0.01, worker.hang_up_on, self)

    def _tick(self):
        self._step()
        if self.core.deposed:
            self.die()
        self.soon(0.2, self._tick)

    def _step(self):
        for session, message in self.core.step(self.world.now):
            if worker := self.world.workers.get(session):
                self.world.send(self, worker, worker.hear, message)
        for notice in self.core.take_notices():
            self.world.observer.noticed(notice)


class SimulatedWorker(SimulatedProcess):
    def __init__(self, world, name, pool, role, node, capacity, is_of_release):
        super().__init__(world, name)
        self.pool, self.role, self.node = pool, role, node
        # One of the first release neither reports an origin nor keeps to one.
        self.is_of_release = is_of_release
        self.readings = Readings(world.clock, validates=role == "Validate")
        self.holds = Holds(world.clock, self.readings, SimulatedSources(self))
        self.batcher = Batcher(name, name, world.clock, self.readings, self.holds)
        hello = Hello(session=name, name=name, pool=pool, role=role, node=node, capacity=capacity, protocols=PROTOCOLS)
        self.link = Link(hello, self.holds, self.readings.pipeline.meter, Statistics)
        self.master = None
        self._patience = 0.0
        self.soon(world.jitter(), self._tick)

    def hear(self, message):
        with self.world.observer.watching(self, message):
            heard = self.link.receive(message)
        if heard:
            self._patience = SILENCE_SECONDS
            self._speak()

    def hang_up_on(self, master):
        if master and self.master is master:
            self.master = None
            if self.world.reachable(self, master):
                master.soon(0.01, master.handle, StreamBroke(self.name, self.link.number))

    def die(self):
        self.hang_up_on(self.master)
        self.alive = False
        self.world.observer.died(self)
        del self.world.workers[self.name]

    def _tick(self):
        for cut in self.batcher.cut():
            for callback in cut.callbacks:
                self.soon(0.2, callback)
        self._patience -= self.world.tick
        if self._patience <= 0:
            self.hang_up_on(self.master)
        if self.master is None and (master := self.world.dial()):
            self.master, self._patience = master, GREETING_SECONDS
            self.link.open()
        self._speak()
        if self.link.dismissed and not self.holds.by_name and self.master:
            self.world.send(self, self.master, self.master.hear, self.name, self.link.goodbye())
            self.master = None
            self.die()
        self.soon(self.world.tick, self._tick)

    def _speak(self):
        if self.master and (message := self.link.due(self.world.now)):
            self.world.send(self, self.master, self.master.hear, self.name, message)
