"""asyncua's OPC UA server, in a process of its own."""

from datetime import UTC, datetime, timedelta

from tests.support.epics.ioc import reserve_port
from tests.support.servers.remote import Remote
from tests.support.servers.source_server import SourceServer

NAMESPACE = "urn:gapless:test"


class OpcUaServer(SourceServer):
    """With `keys`, a folder with server.crt and server.key, it also signs and encrypts, and knows one user.

    `queue_size` and `message_bytes` are the most that it allows.
    """

    def __init__(self, keys=None, *, queue_size=None, message_bytes=None):
        super().__init__("opcua", f"opc.tcp://127.0.0.1:{reserve_port()}/plant")
        self._keys = keys
        self._limits = queue_size, message_bytes
        # What it has when it next starts. The first namespace is ns=2.
        self.namespaces = [NAMESPACE]
        self.nodes = {}

    def new_channel(self, value, kind=None, **properties):
        address = f"ns=2;s=Node{len(self.nodes)}"
        self.nodes[address] = value, kind, properties
        self.create(address)
        return address

    def create(self, address):
        self.process.call("create", address, *self.nodes[address])

    def delete(self, address):
        self.process.call("delete", address)

    def publish(self, address, value, **details):
        """`details`: `status`, and the source's `time`, which may be None."""
        self.process.call("write", [address], [value], **details)

    def publish_at(self, address, value, time_ns):
        self.publish(address, value, time=datetime.fromtimestamp(0, UTC) + timedelta(microseconds=time_ns // 1000))

    def change_silently(self, address, value):
        self.process.call("write_silently", address, value)

    def publish_many(self, addresses, values):
        """Each value to each node, with no chance for the server to send any in between."""
        self.process.call("write", addresses, values)

    def start(self):
        self.process = Remote("tests.support.servers.opcua_main")
        self.process.call("start", self.source["endpoint"], self._keys, self.nodes, self.namespaces, *self._limits)

    def stop(self):
        self.process.kill()
