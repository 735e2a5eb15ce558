"""A real Prometheus on loopback."""

from contextlib import suppress
from pathlib import Path

import httpx

from tests.support.monitoring.monitoring_server import MonitoringServer

MONITORING = Path(__file__).parents[3] / "charts/gapless/monitoring"


def scraping(site):
    """The job that docs/monitoring.md gives for one machine."""
    return {"job_name": "gapless", "file_sd_configs": [{"files": [f"{site.data_dir}/metrics/*.json"]}]}


class Prometheus(MonitoringServer):
    def __init__(self, job, *, interval="1s", rules=()):
        super().__init__("prometheus")
        every = {"scrape_interval": interval, "evaluation_interval": interval}
        self._config = {"global": every, "scrape_configs": [job], "rule_files": list(map(str, rules))}

    def get(self, route, **parameters):
        reply = self._http.get(f"/api/v1/{route}", params=parameters).json()
        assert reply["status"] == "success", (parameters, reply)
        return reply["data"]

    def query(self, expression, by=None):
        """The values of the series, by one of their labels if one is named."""
        found = [(each["metric"], float(each["value"][1])) for each in self.get("query", query=expression)["result"]]
        return {labels[by]: value for labels, value in found} if by else [value for _, value in found]

    def _arguments(self, config_file):
        data = config_file.with_name("data")
        return [f"--config.file={config_file}", f"--storage.tsdb.path={data}", f"--web.listen-address={self._address}"]

    def _is_ready(self):
        with suppress(httpx.TransportError):
            return self._http.get("/-/ready").is_success
