"""The control system of the simulation: channels that are up or down, and a source that reads them."""

import numpy as np

from gapless_common.samples import Samples, ValueType, new_rows
from gapless_protos.control_pb2 import Protocol
from gapless_worker.source import Source, SourceContext
from tests.simulation.invariants import require

PROTOCOLS = [
    Protocol(name="ca"),
    Protocol(name="mqtt", resumable=True),
    Protocol(name="tango", unavailable="no pytango"),
]


class SimulatedSource(Source):
    def __init__(self, context, worker):
        super().__init__(context)
        self.worker, self.world = worker, worker.world
        self.resumable = context.spec.protocol == "mqtt"
        self.names = {}
        self.connect_at = {}
        self.connected = set()
        # The server that each channel is read from, and the one that it is to keep to.
        self.servers, self.kept_to = {}, {}
        self.polled_at = self.world.now

    def add(self, addresses):
        self.names.update(addresses)
        self.connect_at.update({handle: self.world.now + self.world.connect_time() for handle in addresses})

    def keep_to(self, origins):
        if not self.worker.is_of_release:
            self.kept_to.update(origins)

    def remove(self, handles, *, for_good):
        for handle in handles:
            require(handle in self.names, "a channel was removed from a source that does not have it")
            name = self.names.pop(handle)
            self.connect_at.pop(handle, None)
            self.servers.pop(handle, None)
            self.kept_to.pop(handle, None)
            if handle in self.connected:
                self.connected.remove(handle)
                self.world.observer.stopped_reading(self, name)

    def poll(self):
        world = self.world
        lost = self.connected if self._is_dead() else [h for h in self.connected if self.names[h] in world.down]
        for handle in list(lost):
            self.connected.remove(handle)
            self.connect_at[handle] = world.now
            world.observer.was_cut_off(self, self.names[handle])
        for handle in [handle for handle, time in self.connect_at.items() if time <= world.now]:
            name = self.names[handle]
            if name in world.down or (self.worker.name, name) in world.unreachable or self._is_dead():
                self.connect_at[handle] = world.now + world.connect_time()
                self.sink.disconnected([handle], "not found")
            else:
                del self.connect_at[handle]
                self.connected.add(handle)
                world.observer.began_reading(self, name)
                self.sink.connected([handle])
        if world.servers:
            self._choose_servers()
        if world.rates:
            self._deliver()
        self.polled_at = world.now

    def server_of(self, name):
        return next((server for handle, server in self.servers.items() if self.names[handle] == name), None)

    def _is_dead(self):
        return self.spec.endpoint in self.world.dead_endpoints

    def _choose_servers(self):
        """Every server has every name. Left to itself, each worker has its own favourite."""
        world, worker = self.world, self.worker
        answering = [server for server in world.servers if (worker.name, server) not in world.unreachable]
        favourite = answering[ord(worker.name[-1]) % len(answering)]
        for handle in sorted(self.connected):
            choices = self.kept_to.get(handle), self.servers.get(handle), favourite
            if (server := next(each for each in choices if each in answering)) != self.servers.get(handle):
                self.servers[handle] = server
                world.observer.log.append((worker.name, f"takes from {server}:", self.names[handle]))
                if not worker.is_of_release:
                    self.sink.served_by([handle], server)

    def _deliver(self):
        for handle in sorted(self.connected):
            if rate := self.world.rates.get(self.names[handle]):
                counts = np.arange(int(self.polled_at * rate), int(self.world.now * rate))
                rows = new_rows(len(counts))
                rows["channel"], rows["type"], rows["value"] = handle, ValueType.INT64, counts
                rows["time"] = self.world.ORIGIN_NS + counts * 10**9 // rate
                self.sink.deliver(Samples(rows))

    async def close(self):
        pass


class SimulatedSources:
    def __init__(self, worker):
        self.worker = worker

    def open(self, spec, sink):
        return SimulatedSource(SourceContext(spec, sink), self.worker)

    def close(self, source):
        require(not source.names, "a source was closed with channels on it")

    def is_resumable(self, protocol):
        return protocol == "mqtt"
