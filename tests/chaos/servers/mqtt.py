"""A publisher of retained messages at QoS 1. It sends none twice, so that any repeat is another's doing."""

import json
import time
from contextlib import suppress

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.chaos.servers.device import Device


class Publisher(Device):
    def serve(self):
        self._connect()

    def step(self, signal):
        if signal.name == "changing":
            self.change_kind()
        try:
            self._wait_for(lambda: True)
            super().step(signal)
        except ConnectionError:
            self._connect()

    def send(self, signal, value, stamp):
        topic, payload = ("stamped", {"value": value, "time": stamp}) if stamp else ("plain", value)
        message = self._client.publish(f"{topic}/{signal.name}", json.dumps(payload), qos=1, retain=True)
        if message.rc:
            raise ConnectionError
        self._wait_for(message.is_published)

    def _connect(self):
        """With a new client, which has nothing to send again. The broker may have forgotten the retained values."""
        while True:
            with suppress(OSError):
                self._client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
                self._client.connect(self.host, self.port, keepalive=600)
                self._wait_for(self._client.is_connected)
                return self.publish_all()
            time.sleep(0.1)

    def _wait_for(self, condition):
        timeout = 0
        while not self._client.loop(timeout):
            if condition():
                return
            timeout = 1
        raise ConnectionError


if __name__ == "__main__":
    Publisher().take_orders()
