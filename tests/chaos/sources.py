"""A real server for each protocol, and the Subscriptions to its untidy channels."""

import getpass
import os
import signal
import sys
import time
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path
from typing import NamedTuple

from tests.chaos.hosts import SOURCES
from tests.chaos.signals import signals_of
from tests.support.epics.ioc import reserve_port
from tests.support.servers.mosquitto import mosquitto_tool
from tests.support.site import resource
from tests.support.stores import start_process
from tests.support.waiting import TIMEOUT

AUDIT_PERIOD = 2


class Channel(NamedTuple):
    # In the archive, and in the journal.
    name: str
    signal: str
    protocol: str
    replicas: int


class Source:
    """Each signal is recorded twice, with one holder and with two."""

    program = None
    replicas = (1, 2)

    def __init__(self, protocol, folder, random):
        self.protocol, self.folder, self._random = protocol, folder, random
        self.port, self.signals = reserve_port(), signals_of(protocol)
        self.channels = [
            Channel(f"{protocol}-{replicas}:{self.address(each)}", each.name, protocol, replicas)
            for replicas in self.replicas
            for each in self.signals
        ]
        # From when to when the server was stopped.
        self.stalls = []
        self._process = None

    @property
    def pid(self):
        return self._process.pid

    def address(self, signal):
        return signal.name

    def settings(self):
        return {"endpoint": f"{SOURCES}:{self.port}"}

    def subscriptions(self):
        addresses = list(map(self.address, self.signals))
        return [self._subscription(f"{self.protocol}-{n}", n, addresses, self.settings()) for n in self.replicas]

    def start(self):
        self._orders, theirs = Pipe()
        command = [sys.executable, "-m", f"tests.chaos.servers.{self.program}", str(theirs.fileno())]
        with theirs, (self.folder / f"{self.protocol}.log").open("ab") as log:
            options = {"pass_fds": [theirs.fileno()], "cwd": Path(__file__).parents[2], "stdout": log, "stderr": log}
            self._process = start_process(command, signal.SIGKILL, **options)
        self.order("start", self.protocol, SOURCES, self.port, self.folder, self._random.random())

    def order(self, method, *arguments):
        self._orders.send((method, arguments, {}))
        assert self._orders.poll(2 * TIMEOUT), f"the {self.protocol} server does not answer"
        failure, _ = self._orders.recv()
        assert not failure, failure

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    @contextmanager
    def stalled(self):
        began = time.time()
        os.kill(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self.pid, signal.SIGCONT)
            self.stalls.append((began, time.time()))

    def _subscription(self, name, replicas, channels, settings):
        source = {"protocol": self.protocol, "prefix": f"{self.protocol}-{replicas}:", **settings}
        spec = {"source": source, "replicas": replicas, "audit": {"period": f"{AUDIT_PERIOD}s"}, "channels": channels}
        return resource("Subscription", name, spec)


class Epics(Source):
    program = "epics"

    def address(self, signal):
        return {"limit": "limit.HIHI", "severity": "severity.SEVR"}.get(signal.name, signal.name)


class OpcUa(Source):
    program = "opcua"

    def address(self, signal):
        return f"ns=2;s={signal.name}"

    def settings(self):
        return {"endpoint": f"opc.tcp://{SOURCES}:{self.port}/plant"}


class Tango(Source):
    program = "tango"

    def address(self, signal):
        return f"chaos/plant/1/{signal.name}"

    def settings(self):
        return super().settings() | {"tango": {"database": False, "pollPeriod": "250ms"}}


class Mqtt(Source):
    """The faults hit mosquitto, and the publisher keeps the journal. Topics with a time are under a wildcard."""

    program = "mqtt"
    replicas = (1,)
    _broker = None

    @property
    def pid(self):
        return self._broker.pid

    def address(self, signal):
        return f"{'stamped' if signal.clock else 'plain'}/{signal.name}"

    def subscriptions(self):
        endpoint = {"endpoint": f"mqtt://{SOURCES}:{self.port}"}
        paths = {"mqtt": {"valuePath": "value", "timePath": "time"}}
        plain = [self.address(each) for each in self.signals if not each.clock]
        return [
            self._subscription("mqtt-stamped", 1, ["stamped/#"], endpoint | paths),
            self._subscription("mqtt-plain", 1, plain, endpoint),
        ]

    def start(self):
        self.start_broker()
        super().start()

    def start_broker(self):
        (settings := self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.port} {SOURCES}\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {self.folder}/\n"
        )
        with (self.folder / "mosquitto.log").open("ab") as log:
            command = [mosquitto_tool("mosquitto"), "-c", settings]
            self._broker = start_process(command, signal.SIGKILL, stdout=log, stderr=log)

    def stop_broker(self, *, forget):
        """It either saves its sessions and retained messages, or is killed and has none."""
        self._broker.send_signal(signal.SIGKILL if forget else signal.SIGTERM)
        self._broker.wait()
        if forget:
            (self.folder / "mosquitto.db").unlink(missing_ok=True)

    def kill(self):
        super().kill()
        if self._broker:
            self.stop_broker(forget=True)


SOURCE_TYPES = {"ca": Epics, "pva": Epics, "mqtt": Mqtt, "opcua": OpcUa, "tango": Tango}
