"""Aedes, an MQTT 3.1.1 broker that shares no code with mosquitto. It forgets all when it stops."""

from tests.support.node import FILES, installed_modules
from tests.support.servers.mosquitto import Broker


class Aedes(Broker):
    def __init__(self):
        super().__init__(version="v3.1.1")
        self.command = ["node", FILES / "mqtt_broker.js", installed_modules(), str(self.port)]
