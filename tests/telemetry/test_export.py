"""The standard OTEL_* variables, and collectors that are dead."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from gapless.addresses import LOOPBACK, free_port
from tests.support.monitoring.jaeger import Jaeger
from tests.support.site import user_environment
from tests.support.waiting import TIMEOUT, wait_until

COMMAND = [sys.executable, "-P", Path(__file__).with_name("traced_process.py")]
PROTOCOLS = ["http/protobuf", "grpc"]


def environment(**variables):
    return {k: v for k, v in user_environment().items() if not k.startswith("OTEL_")} | variables


def run(**variables):
    done = subprocess.run(COMMAND, env=environment(**variables), capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[0]), done.stderr


def start(log, **variables):
    """It runs until its input is closed."""
    variables = environment(OTEL_BSP_SCHEDULE_DELAY="50", **variables)
    with log.open("w") as errors:
        return subprocess.Popen(
            [*COMMAND, "wait"], env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
        )


@pytest.fixture(scope="module")
def jaeger():
    with Jaeger() as server:
        yield server


@pytest.fixture
def silent():
    """A collector that lets clients connect, and never answers."""
    with socket.create_server((LOOPBACK, 0)) as server:
        server.settimeout(TIMEOUT)
        yield server


def url_of(server):
    return f"http://{LOOPBACK}:{server.getsockname()[1]}"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_standard_variables_say_where_spans_go_and_whose_they_are(jaeger, protocol, tmp_path):
    with start(
        tmp_path / "log",
        OTEL_EXPORTER_OTLP_ENDPOINT=jaeger.grpc_endpoint if protocol == "grpc" else jaeger.http_endpoint,
        OTEL_EXPORTER_OTLP_PROTOCOL=protocol,
        OTEL_SERVICE_NAME="ring",
        OTEL_RESOURCE_ATTRIBUTES="site=north,service.namespace=own",
    ) as process:
        trace_id = json.loads(process.stdout.readline())["trace_id"]
        root = wait_until(lambda: jaeger.trace(trace_id), "the trace")
    assert root.tree() == "ring: errand\n  ring: part"
    assert [root.tags[key] for key in ("site", "service.namespace", "service.instance.id")] == [
        "north",
        "own",
        "someone",
    ]
    assert (tmp_path / "log").read_text().endswith(f"someone: under way [trace {trace_id}]\n")


@pytest.mark.parametrize("switch", [None, {"OTEL_SDK_DISABLED": "True"}, {"OTEL_TRACES_EXPORTER": "none"}])
def test_unless_asked_it_loads_no_sdk_and_shows_no_trace_id(switch, silent):
    said, log = run(**{"OTEL_EXPORTER_OTLP_ENDPOINT": url_of(silent), **switch} if switch else {})
    assert said == {"trace_id": "", "sdk": False}
    assert log.endswith("under way\n")


def test_a_trace_that_is_not_sampled_shows_no_id(silent):
    said, log = run(OTEL_EXPORTER_OTLP_ENDPOINT=url_of(silent), OTEL_TRACES_SAMPLER="always_off")
    assert said == {"trace_id": "", "sdk": True}
    assert log.endswith("under way\n")


def test_headers_are_sent_and_never_logged(silent, tmp_path):
    headers = "authorization=Bearer%20right,s3cret without a name"
    with start(tmp_path / "log", OTEL_EXPORTER_OTLP_ENDPOINT=url_of(silent), OTEL_EXPORTER_OTLP_HEADERS=headers):
        connection, _ = silent.accept()
        with connection, connection.makefile("rb") as request:
            head = b"".join(iter(request.readline, b"\r\n"))
    assert head.startswith(b"POST /v1/traces ")
    assert b"authorization: bearer right\r\n" in head.lower()
    assert "s3cret" not in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("name", "value"), [("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"), ("OTEL_TRACES_EXPORTER", "zipkin")]
)
def test_a_wrong_variable_is_named_and_stops_nothing(name, value, silent):
    said, log = run(OTEL_EXPORTER_OTLP_ENDPOINT=url_of(silent), **{name: value})
    assert f"no traces are sent: {name} is {value!r}" in log
    assert said["trace_id"] == ""


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_collector_that_hangs_does_not_hold_up_the_exit(protocol, silent, tmp_path):
    """The exporter would wait for an hour."""
    variables = {"OTEL_EXPORTER_OTLP_PROTOCOL": protocol, "OTEL_EXPORTER_OTLP_TIMEOUT": "3600"}
    with start(tmp_path / "log", OTEL_EXPORTER_OTLP_ENDPOINT=url_of(silent), **variables) as process:
        connection, _ = silent.accept()
        with connection:
            process.stdin.close()
            assert process.wait(TIMEOUT) == 0


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_collector_that_is_gone_costs_one_line_of_the_log(protocol, tmp_path):
    log = tmp_path / "log"
    variables = {"OTEL_EXPORTER_OTLP_PROTOCOL": protocol, "OTEL_EXPORTER_OTLP_TIMEOUT": "0.2"}
    with start(log, OTEL_EXPORTER_OTLP_ENDPOINT=f"http://{LOOPBACK}:{free_port()}", **variables) as process:
        wait_until(lambda: "takes no traces" in log.read_text(), "the warning")
    assert process.returncode == 0
    assert len(log.read_text().splitlines()) == 2, log.read_text()
