"""An OPC UA server, by asyncua."""

import asyncio
import threading
from datetime import UTC, datetime

from asyncua import Server, ua

from tests.chaos.servers.device import Device


class OpcUaServer(Device):
    def serve(self):
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._server = Server()
        self._server.set_endpoint(f"opc.tcp://{self.host}:{self.port}/plant")
        self._server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self._run(self._server.init())
        self._run(self._server.register_namespace("urn:gapless:chaos"))
        self._absent = set(self.signals)
        self.publish_all()
        self._run(self._server.start())

    def step(self, signal):
        if signal.name == "changing":
            self.change_kind()
        super().step(signal)

    def send(self, signal, value, stamp):
        self._run(
            self._write(signal, ua.DataValue(ua.Variant(value), SourceTimestamp=datetime.fromtimestamp(stamp, UTC)))
        )

    def reinitialise(self):
        """Each node is deleted and made again at once, as when a controller is given a new program."""
        with self.lock:
            signals = [signal for signal in self.signals if not signal.states]
            self._run(self._server.delete_nodes([self._server.get_node(self._id(signal)) for signal in signals]))
            self._absent = set(signals)
            self.publish_all()

    def close_sessions(self):
        """The connections stay."""
        for connection in list(self._server.bserver.clients):
            if session := connection.processor.session:
                self._run(session.close_session())

    def silence(self):
        """As for the IOC."""
        with self.lock:
            for signal in (signal for signal in self.signals if not signal.states):
                self._loop.call_soon_threadsafe(self._mute, signal)
                self.publish(signal)

    def _mute(self, signal):
        async def ignore(*_):
            pass

        callbacks = self._attribute(signal).datachange_callbacks
        callbacks.update(dict.fromkeys(callbacks, ignore))

    async def _write(self, signal, value):
        if signal in self._absent:
            self._absent.remove(signal)
            any_type = ua.NodeId(ua.ObjectIds.BaseDataType)
            await self._server.nodes.objects.add_variable(self._id(signal), signal.name, value.Value, datatype=any_type)
        # asyncua refuses a value of another type than the one before, whatever the node's own type allows.
        self._attribute(signal).value = None
        await self._server.write_attribute_value(self._id(signal), value)

    def _attribute(self, signal):
        return self._server.iserver.aspace[self._id(signal)].attributes[ua.AttributeIds.Value]

    def _id(self, signal):
        return ua.NodeId(signal.name, 2)

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


if __name__ == "__main__":
    OpcUaServer().take_orders()
