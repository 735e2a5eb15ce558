"""A real Tango device server in a process of its own, and a database for it."""

import itertools
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import tango

from tests.support.epics.ioc import reserve_port
from tests.support.servers.remote import Remote
from tests.support.servers.source_server import SourceServer
from tests.support.stores import start_process
from tests.support.waiting import wait_until

DEVICE = "test/plant/1"


def keep_tango_on_loopback():
    """For this process and those that it starts. A client's ORB may listen too."""
    os.environ["ORBendPoint"] = "giop:tcp:127.0.0.1:"  # noqa: SIM112
    os.environ.pop("TANGO_HOST", None)


@contextmanager
def tango_database(folder):
    """PyTango's own, on SQLite, with the device defined in it. Yields its HOST:PORT."""

    def connect():
        with suppress(tango.DevFailed):
            return tango.Database("127.0.0.1", port)

    keep_tango_on_loopback()
    port, device = reserve_port(), tango.DbDevInfo()
    device.name, device._class, device.server = DEVICE, "Plant", "Plant/test"
    command = [sys.executable, "-m", "tango.databaseds.database", "--host", "127.0.0.1", "--port", str(port), "2"]
    process = start_process(
        command,
        signal.SIGKILL,
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
    )
    with process:
        try:
            assert any("Ready" in line for line in process.stdout)
            wait_until(connect, "the Tango database").add_device(device)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


class TangoServer(SourceServer):
    def __init__(self, database=None):
        keep_tango_on_loopback()
        self.port = reserve_port()
        super().__init__("tango", database or f"127.0.0.1:{self.port}", database=bool(database))
        self._database = database
        self._attributes = {}
        self._numbers = itertools.count()

    def new_channel(self, value, events=("archive",), **properties):
        name = f"Reading{next(self._numbers)}"
        self._attributes[name] = value, events, properties
        self.process.call("create", name, *self._attributes[name])
        return f"{DEVICE}/{name}"

    def publish(self, address, value, **details):
        """`details`: a `quality`, a `stamp`, and which `events` to push. An exception as value makes reading fail."""
        self.publish_many([address], [value], **details)

    def publish_at(self, address, value, time_ns):
        self.publish(address, value, stamp=time_ns / 1e9)

    def change_silently(self, address, value):
        self.publish(address, value, events=())

    def publish_many(self, addresses, values, **details):
        self.process.call("write", list(map(_attribute, addresses)), values, **details)

    @contextmanager
    def hanging(self):
        """Reading any attribute blocks meanwhile."""
        self.process.call("let_read", False)
        try:
            yield
        finally:
            self.process.call("let_read", True)

    def redeclare(self, address, *declaration):
        """By `Init`. A declaration is a value, its events and its properties; without one the attribute goes."""
        del self._attributes[name := _attribute(address)]
        self._attributes |= {name: declaration} if declaration else {}
        self.process.call("redeclare", name, *declaration)
        self._proxy(DEVICE).Init()

    def administer(self, command, *argument):
        return self._proxy("dserver/Plant/test").command_inout(command, *argument)

    def poll(self, address, milliseconds=50):
        """Returns once the server has polled it."""
        self.administer("AddObjPolling", ([milliseconds], [DEVICE, "attribute", name := _attribute(address)]))
        wait_until(
            lambda: any(f"= {name}\n" in s and "since" in s for s in self.administer("DevPollStatus", DEVICE)),
            "the first poll",
        )

    def stop_polling(self, address):
        self.administer("RemObjPolling", [DEVICE, "attribute", _attribute(address)])

    def start(self):
        self.process = Remote("tests.support.servers.tango_main")
        self.process.call("start", self.port, self._attributes, self._database)
        # For ten minutes after its machine boots, cppTango 10.3 announces a new attribute though nobody has subscribed,
        # and crashes for want of the socket that the first subscription makes.
        self.administer("ZmqEventSubscriptionChange", [DEVICE, "", "subscribe", "intr_change", "6"])

    def stop(self):
        self.process.kill()

    def _proxy(self, device):
        place = f"{self._database}/{device}" if self._database else f"127.0.0.1:{self.port}/{device}#dbase=no"
        proxy = tango.DeviceProxy(f"tango://{place}")
        proxy.set_timeout_millis(60_000)
        return proxy


class PollingTangoServer(TangoServer):
    """Its device pushes nothing. Events come from the server's polling, by thresholds."""

    # It would notice any change at its next poll.
    change_silently = property()

    def __init__(self):
        super().__init__()
        self._polled = []

    def new_channel(self, value, **properties):
        least = {"archive_abs_change": 0.001} if np.asarray(value).dtype.kind == "f" else {}
        self._polled.append(address := super().new_channel(value, (), **properties or least))
        self.poll(address)
        return address

    def start(self):
        super().start()
        for address in self._polled:
            self.poll(address)


def _attribute(address):
    return address.rpartition("/")[2]
