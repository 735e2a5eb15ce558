"""A real Jaeger on loopback, with its traces in memory."""

from dataclasses import dataclass, field

from gapless.addresses import LOOPBACK, free_port
from tests.support.monitoring.monitoring_server import MonitoringServer


@dataclass
class Span:
    trace_id: str
    name: str
    # Without `gapless-`.
    service: str
    # Its attributes and those of its resource.
    tags: dict
    children: list["Span"] = field(default_factory=list)

    def tree(self):
        """`service: name` of each span, indented under its parent. Siblings that are alike stand once."""
        branches = sorted({child.tree() for child in self.children})
        return "\n".join([f"{self.service}: {self.name}", *(f"  {line}" for b in branches for line in b.splitlines())])

    def walk(self):
        yield self
        for child in self.children:
            yield from child.walk()

    def all(self, name):
        return [span for span in self.walk() if span.name == name]


class Jaeger(MonitoringServer):
    def __init__(self):
        super().__init__("jaeger")
        addresses = {name: f"{LOOPBACK}:{free_port()}" for name in ("grpc", "http", "query_grpc")}
        self.grpc_endpoint, self.http_endpoint = (f"http://{addresses[name]}" for name in ("grpc", "http"))
        self._config = _config(query=self._address, **addresses)

    def trace(self, trace_id):
        """Its root, with all the spans that are joined to it so far. None until the root has ended."""
        found = self._http.get(f"/api/traces/{trace_id}").json()["data"]
        return _root(found[0]) if found else None

    def span_names(self, trace_id):
        """For a trace whose root is in no process here."""
        found = self._http.get(f"/api/traces/{trace_id}").json()["data"]
        return [span["operationName"] for span in found[0]["spans"]] if found else []

    def search(self, service, operation):
        """The roots of the traces that have such a span."""
        found = self._http.get("/api/traces", params={"service": service, "operation": operation, "limit": 1000})
        return [root for root in map(_root, found.raise_for_status().json()["data"] or []) if root]

    def _arguments(self, config_file):
        return ["--config", config_file]

    def _is_ready(self):
        return "Everything is ready" in self._log.read_text()


def _config(**addresses):
    at = {name: {"endpoint": address} for name, address in addresses.items()}
    return {
        "service": {
            "extensions": ["jaeger_storage", "jaeger_query"],
            "pipelines": {"traces": {"receivers": ["otlp"], "exporters": ["jaeger_storage_exporter"]}},
            # Its own metrics would take a fixed port.
            "telemetry": {"metrics": {"level": "none"}},
        },
        "extensions": {
            "jaeger_storage": {"backends": {"kept": {"memory": {"max_traces": 10_000}}}},
            "jaeger_query": {"storage": {"traces": "kept"}, "http": at["query"], "grpc": at["query_grpc"]},
        },
        "receivers": {"otlp": {"protocols": {"grpc": at["grpc"], "http": at["http"]}}},
        "exporters": {"jaeger_storage_exporter": {"trace_storage": "kept"}},
    }


def _root(trace):
    spans, root = {}, None
    for each in trace["spans"]:
        process = trace["processes"][each["processID"]]
        tags = {tag["key"]: tag["value"] for tag in (*process["tags"], *each["tags"])}
        service = process["serviceName"].removeprefix("gapless-")
        spans[each["spanID"]] = Span(trace["traceID"].zfill(32), each["operationName"], service, tags)
    for each in trace["spans"]:
        if not each["references"]:
            root = spans[each["spanID"]]
        elif parent := spans.get(each["references"][0]["spanID"]):
            parent.children.append(spans[each["spanID"]])
    return root
