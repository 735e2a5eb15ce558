"""What the chart gives Prometheus, Grafana and a collector of traces."""

import json
import subprocess

import pytest
import yaml

from tests.cluster.drivers.chart import CHART, pods_in, render
from tests.support.monitoring.monitoring_tools import program

pytestmark = pytest.mark.sandbox

SCRAPERS = [{"namespaceSelector": {"matchLabels": {"name": "monitoring"}}}]


@pytest.fixture(scope="module")
def objects():
    return render(
        "ring",
        monitoring={"podMonitor": True, "rules": True, "dashboards": True, "labels": {"release": "stack"}},
        tracing={"endpoint": "http://tempo:4317", "protocol": "grpc", "headersSecret": "otlp"},
        networkPolicy={"metricsFrom": SCRAPERS},
    )


def variables_of(container):
    return {each["name"]: each.get("value") or each.get("valueFrom") for each in container["env"]}


def test_the_rules_watch_their_own_namespace_and_the_dashboards_are_whole(objects, tmp_path):
    rules = objects["PrometheusRule/gapless"]["spec"]
    (tmp_path / "rules.yaml").write_text(json.dumps(rules))
    subprocess.run([program("promtool"), "check", "rules", tmp_path / "rules.yaml"], check=True)
    assert all('namespace="ring"' in rule["expr"] for group in rules["groups"] for rule in group["rules"])
    dashboards = objects["ConfigMap/gapless-dashboards"]
    assert dashboards["data"] == {path.name: path.read_text() for path in (CHART / "monitoring/dashboards").iterdir()}
    assert dashboards["metadata"]["labels"].items() >= {"grafana_dashboard": "1", "release": "stack"}.items()


def test_prometheus_finds_and_may_reach_a_port_of_each_container(objects):
    (endpoint,) = objects["PodMonitor/gapless"]["spec"]["podMetricsEndpoints"]
    assert endpoint["relabelings"] == yaml.safe_load((CHART / "monitoring/relabelings.yaml").read_text())
    kept = endpoint["relabelings"][0]["regex"].split("|")
    for component in ("operator", "archive"):
        _, opened = objects[f"NetworkPolicy/gapless-{component}"]["spec"]["ingress"]
        assert opened["from"] == SCRAPERS
        for container in pods_in(objects)[component]["spec"]["containers"]:
            (port,) = (each["containerPort"] for each in container["ports"] if each["name"] in kept)
            assert variables_of(container)["GAPLESS_PROBE_ADDRESS"] == f"0.0.0.0:{port}"
            assert {"port": port} in opened["ports"]


def test_every_process_is_told_of_the_collector_and_no_subscription_can_have_its_secret(objects):
    pods = pods_in(objects)
    for name in ("operator", "archive", "Acquire", "Validate", "Process"):
        for variables in map(variables_of, pods[name]["spec"]["containers"]):
            assert variables["OTEL_EXPORTER_OTLP_ENDPOINT"] == "http://tempo:4317"
            assert variables["OTEL_EXPORTER_OTLP_PROTOCOL"] == "grpc"
            assert variables["OTEL_EXPORTER_OTLP_HEADERS"] == {"secretKeyRef": {"name": "otlp", "key": "headers"}}
    assert "otlp" in json.loads(objects["ConfigMap/gapless-release"]["data"]["ownSecrets"])
