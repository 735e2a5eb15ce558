"""A real MQTT broker for tests and benchmarks, with a publisher."""

import getpass
import itertools
import json
import os
import shutil
import signal
import socket
import tempfile
from pathlib import Path

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.epics.ioc import reserve_port
from tests.support.servers.source_server import SourceServer
from tests.support.stores import start_process
from tests.support.waiting import TIMEOUT, wait_until


def mosquitto_tool(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    assert path, f"{name} is missing: apt-get install mosquitto"
    return path


class Broker(SourceServer):
    """A subclass gives the `command` that serves `port` and keeps its sessions in the `folder` "state"."""

    def __init__(self, **options):
        self.port = reserve_port()
        super().__init__("mqtt", f"mqtt://127.0.0.1:{self.port}", **options)
        self._temporary = tempfile.TemporaryDirectory(prefix="broker-")
        self.folder = Path(self._temporary.name)
        self._topics = itertools.count()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def new_topic(self):
        return f"plant/{next(self._topics)}"

    def new_channel(self, value):
        topic = self.new_topic()
        self.publish(topic, value)
        return topic

    def publish(self, address, value):
        self.send(address, json.dumps(value.tolist() if isinstance(value, np.ndarray) else value), retain=True)

    def send(self, topic, *payloads, qos=1, retain=False):
        """Returns once the broker has them all."""
        for sent in [self._publisher.publish(topic, payload, qos, retain) for payload in payloads]:
            sent.wait_for_publish(TIMEOUT)
            assert sent.is_published()

    def start(self):
        (self.folder / "state").mkdir(exist_ok=True)
        with (self.folder / "log").open("a") as log:
            self.process = start_process(self.command, stdout=log, stderr=log)
        wait_until(self._listens, "the broker", interval=0.02)
        self._publisher = Client(CallbackAPIVersion.VERSION2)
        self._publisher.connect("127.0.0.1", self.port, keepalive=600)
        self._publisher.loop_start()
        wait_until(self._publisher.is_connected, "the publisher", interval=0.01)

    def stop(self, *, forget=False, crash=False):
        """Unless it is to `crash`, in order, so that it saves its sessions. It may then `forget` them."""
        self._publisher.disconnect()
        self._publisher.loop_stop()
        self.process.send_signal(signal.SIGKILL if crash else signal.SIGTERM)
        self.process.wait()
        if forget:
            shutil.rmtree(self.folder / "state")

    def __exit__(self, *_):
        self.stop()
        self._temporary.cleanup()

    def _listens(self):
        assert self.process.poll() is None, self.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Mosquitto(Broker):
    """Anyone may use `port`. `configuration` may add settings, and listeners with their own rules."""

    def __init__(self, configuration="", **options):
        super().__init__(**options)
        self.command = [mosquitto_tool("mosquitto"), "-c", self.folder / "conf"]
        (self.folder / "conf").write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {self.folder}/state/\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{configuration}\n"
        )
