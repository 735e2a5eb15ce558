"""node-opcua's OPC UA server, which shares no code with asyncua."""

import json
import os
import subprocess
import threading

import numpy as np

from tests.support.certificates import write_certificate
from tests.support.epics.ioc import reserve_port
from tests.support.node import FILES, installed_modules
from tests.support.servers.opcua_server import NAMESPACE
from tests.support.servers.source_server import SourceServer


class NodeOpcUaServer(SourceServer):
    """It sends a backlog in pages, sets the overflow bit, and tells of a deleted node. Its files go in `folder`."""

    def __init__(self, folder):
        self._port = reserve_port()
        super().__init__("opcua", f"opc.tcp://127.0.0.1:{self._port}/plant")
        self._folder = folder
        self._nodes = {}
        self._lock = threading.Lock()
        write_certificate(folder, "server")

    def new_channel(self, value):
        address = f"ns=2;s=Node{len(self._nodes)}"
        self._nodes[address] = _content(value)
        self._call("create", address, _content(value))
        return address

    def replace(self, address, value):
        """Delete the node, and make it again at once."""
        self._call("replace", address, _content(value))

    def publish(self, address, value):
        self.publish_many([address], [value])

    def publish_at(self, address, value, time_ns):
        self._call("write", [address], [_content(value)], time_ns // 10**6)

    def publish_many(self, addresses, values):
        """Each value to each node, with no chance for the server to send any in between."""
        self._call("write", addresses, list(map(_content, values)), None)

    def change_silently(self, address, value):
        self._call("writeSilently", address, _content(value))

    def set_units(self, address, units):
        self._call("setUnits", address, units)

    def set_page_size(self, updates):
        self._call("setPageSize", updates)

    def break_links(self):
        self._call("breakLinks")

    def start(self):
        environment = os.environ | {"NODE_PATH": str(installed_modules()), "XDG_CONFIG_HOME": str(self._folder)}
        ours, theirs = os.pipe()
        with (self._folder / "log").open("a") as log:
            command = ["node", FILES / "opcua_server.js", str(theirs)]
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, pass_fds=[theirs], env=environment, text=True
            )
        os.close(theirs)
        self._answers = os.fdopen(ours)
        self._call("start", self._port, str(self._folder), NAMESPACE, self._nodes)

    def stop(self):
        self.process.kill()
        self.process.communicate()
        self._answers.close()

    def _call(self, *call):
        with self._lock:
            print(json.dumps(call), file=self.process.stdin, flush=True)
            answer = self._answers.readline()
        assert answer, (self._folder / "log").read_text()
        assert not (failure := json.loads(answer)), failure


def _content(value):
    if isinstance(value, str):
        return {"type": "String", "value": value}
    numbers = [json.dumps(number) for number in np.ravel(value).tolist()]
    return {"type": "Double", "value": numbers if np.ndim(value) else numbers[0]}
