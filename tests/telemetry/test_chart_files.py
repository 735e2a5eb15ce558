"""The chart's dashboards, and how its PodMonitor finds processes."""

import json
import re
import subprocess

import httpx
import yaml

from gapless.addresses import LOOPBACK, free_port
from gapless_common.telemetry.probes import spread_port
from tests.support.monitoring.prometheus import MONITORING, Prometheus
from tests.support.waiting import TIMEOUT, wait_until
from tests.telemetry.test_export import start

REPOSITORY = MONITORING.parents[2]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_the_dashboards_are_current(tmp_path):
    subprocess.run([REPOSITORY / "scripts/generate-dashboards", tmp_path], check=True)
    assert contents(tmp_path) == contents(MONITORING / "dashboards")


def test_the_dashboard_of_traces_asks_for_spans_that_the_manual_lists():
    panels = json.loads((MONITORING / "dashboards/gapless-traces.json").read_text())["panels"]
    names = set(re.findall(r'\bname = "(.*?)"', " ".join(panel["targets"][0]["query"] for panel in panels)))
    roots = re.findall(r"^\| `([a-z]+)`", (REPOSITORY / "docs/tracing.md").read_text(), re.MULTILINE)
    assert len(names) > 5 and names <= set(roots)


def test_prometheus_makes_one_target_of_each_process_in_a_pod():
    """It is given the labels that Kubernetes' discovery would give, and a scheme under which it dials none."""
    ports = {name: free_port() for name in ("grpc", "probe", "http", "metrics", "ingest", "upkeep")}
    # Their ports' numbers have one, two and three digits.
    on_node = [next(n for i in range(10**5) if spread_port(0, n := f"node-{i}") in r) for r in ([7], [42], [815])]
    found = [
        *(("operator-1", "master", port) for port in ("grpc", "probe")),
        *(("archive-1", "http", port) for port in ("http", "metrics")),
        *(("archive-1", name, name) for name in ("ingest", "upkeep")),
        ("worker-1", "worker", "probe"),
        *((pod, "worker", "") for pod in on_node),
    ]
    groups = [
        {
            "targets": [f"{LOOPBACK}:{ports[port]}" if port else LOOPBACK],
            "labels": {
                "__meta_kubernetes_pod_name": pod,
                "__meta_kubernetes_pod_ip": LOOPBACK,
                "__meta_kubernetes_pod_container_name": container,
                "__meta_kubernetes_pod_container_port_name": port,
            },
        }
        for pod, container, port in found
    ]
    text = (MONITORING / "relabelings.yaml").read_text()
    rules = yaml.safe_load(text.replace("sourceLabels", "source_labels").replace("targetLabel", "target_label"))
    never_dial = {"target_label": "__scheme__", "replacement": "none"}
    job = {"job_name": "pods", "static_configs": groups, "relabel_configs": [*rules, never_dial]}
    with Prometheus(job) as prometheus:
        targets = wait_until(lambda: prometheus.get("targets")["activeTargets"], "targets")
    assert {target["labels"]["job"] for target in targets} == {"gapless"}
    assert sorted((t["labels"]["instance"], httpx.URL(t["scrapeUrl"]).port) for t in targets) == sorted(
        [
            ("operator-1", ports["probe"]),
            ("archive-1/http", ports["metrics"]),
            ("archive-1/ingest", ports["ingest"]),
            ("archive-1/upkeep", ports["upkeep"]),
            ("worker-1", ports["probe"]),
            *zip(on_node, (29007, 29042, 29815), strict=True),
        ]
    )


def test_beside_a_unix_socket_a_process_listens_on_the_port_of_its_name(tmp_path):
    port = free_port()
    variables = {
        "GAPLESS_PROBE_ADDRESS": str(tmp_path / "probe"),
        "GAPLESS_METRICS_PORTS_FROM": f"{LOOPBACK}:{port - spread_port(0, 'someone')}",
    }
    with start(tmp_path / "first", **variables) as first:
        first.stdout.readline()
        page = httpx.get(f"http://{LOOPBACK}:{port}/metrics", timeout=TIMEOUT, trust_env=False).text
        with start(tmp_path / "second", **variables) as second:
            second.stdout.readline()
    assert 'gapless_process_info{component="worker"} 1.0' in page
    assert second.returncode == 0
    assert f"metrics are not served, since port {port} cannot be had" in (tmp_path / "second").read_text()
