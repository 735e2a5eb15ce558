"""The MQTT broker in NATS. It sends an unacknowledged message again after a wait, and not first on reconnecting."""

import os
import shutil

from tests.support.epics.ioc import reserve_port
from tests.support.servers.mosquitto import Broker


class Nats(Broker):
    def __init__(self):
        super().__init__(version="v3.1.1")
        program = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
        assert program, "nats-server is missing: run scripts/install-test-tools"
        self.command = [program, "-c", self.folder / "conf"]
        (self.folder / "conf").write_text(
            f'server_name: test\nlisten: "127.0.0.1:{reserve_port()}"\n'
            f'jetstream {{store_dir: "{self.folder}/state"}}\n'
            f'mqtt {{listen: "127.0.0.1:{self.port}", ack_wait: "10s"}}\n'
        )
