"""What running Jaeger and running Prometheus have in common."""

import json
import tempfile
from pathlib import Path

import httpx

from gapless.addresses import LOOPBACK, free_port
from tests.support.monitoring.monitoring_tools import program
from tests.support.stores import start_process
from tests.support.waiting import TIMEOUT, wait_until


class MonitoringServer:
    """Use it in `with`. A subclass has `_arguments(config_file)` and `_is_ready()`."""

    def __init__(self, name):
        self._name, self._config = name, {}
        self._address = f"{LOOPBACK}:{free_port()}"
        self._http = httpx.Client(base_url=f"http://{self._address}", timeout=TIMEOUT, trust_env=False)

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory(prefix=f"{self._name}-")
        config, self._log = Path(self._folder.name, "config.yaml"), Path(self._folder.name, "log")
        config.write_text(json.dumps(self._config))
        with self._log.open("wb") as output:
            self.process = start_process([program(self._name), *self._arguments(config)], stdout=output, stderr=output)
        wait_until(lambda: self.process.poll() is not None or self._is_ready(), self._name)
        assert self.process.poll() is None, self._log.read_text()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._http.close()
        self._folder.cleanup()
