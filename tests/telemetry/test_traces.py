"""The trees of spans that a real Jaeger gets from a real Gapless."""

import json
import os
import signal
from dataclasses import replace
from textwrap import dedent

import pytest

from tests.site import workflow_scenario as scenario
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.monitoring.jaeger import Jaeger
from tests.support.site import Site, is_alive, pool, resource, subscription
from tests.support.waiting import wait_until

NAMES = counter_names(60)
RECORDED = """
    worker: connect
      worker: first sample
        ingest: store"""


@pytest.fixture(scope="module")
def jaeger():
    with Jaeger() as server:
        yield server


@pytest.fixture(scope="module")
def ioc():
    with Ioc(counter_database(len(NAMES))) as server:
        yield server


@pytest.fixture(scope="module")
def gapless(jaeger, ioc):
    variables = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": jaeger.http_endpoint,
        "OTEL_BSP_SCHEDULE_DELAY": "200",
        "GAPLESS_LOG_FORMAT": "json",
        "GAPLESS_TRACE_BATCH_EVERY": "2",
    }
    with Site(masters=2, environment=variables) as site:
        # Of one recipe, so that their channels would share an order if they were not traced apart.
        halves = subscription("odd", NAMES[1::2], ioc.endpoint), subscription("even", NAMES[::2], ioc.endpoint)
        site.write("counters", *halves)
        site.wait_active(len(NAMES))
        yield site


def assert_tree(find, expected):
    """Wait until one of the traces that `find` gives has that tree, and return it."""
    expected = dedent(expected).strip()
    try:
        return wait_until(lambda: next((root for root in find() if root and root.tree() == expected), None))
    except AssertionError:
        pytest.fail("\n\n".join(["no trace is", expected, "among", *{root.tree() for root in find() if root}]))


def under(order):
    """An order of the Master's, with all that follows from it."""
    return f"\n  master: {order}{RECORDED}"


def logged(site, trace_id):
    entries = [json.loads(line) for line in site.log.splitlines() if line.startswith("{")]
    return [entry["message"] for entry in entries if entry.get("trace_id") == trace_id]


def trace_id_of(site, name):
    return site.wait(lambda: site.subscription_status(name).get("trace_id"), "a trace ID")


@pytest.mark.parametrize("name", ["odd", "even"])
def test_one_trace_follows_a_subscription_from_applied_to_stored(gapless, jaeger, name):
    trace_id = trace_id_of(gapless, name)
    root = assert_tree(lambda: [jaeger.trace(trace_id)], "master: apply" + under("assign") + under("validate"))
    assert (root.tags["gapless.subscription"], root.tags["gapless.channels"]) == (name, 30)
    for order, holder in (("validate", "validator"), ("assign", "default")):
        spans = root.all(order)
        assert sum(span.tags["gapless.channels"] for span in spans) == 30
        for span in spans:
            (connect,) = span.children
            assert connect.tags["service.instance.id"] == span.tags["gapless.worker"]
            assert span.tags["gapless.pool"].startswith(holder)
    assert len(list(root.walk())) < 30, "there is no span for each channel"
    assert logged(gapless, trace_id) == [f"Subscription {name} is applied, with 30 channels"]


def test_the_trace_of_an_edit_says_why_a_channel_is_missing(gapless, jaeger, ioc):
    gapless.write("typo", subscription("typo", ["NO:SUCH"], ioc.endpoint))
    trace_id = trace_id_of(gapless, "typo")
    root = assert_tree(lambda: [jaeger.trace(trace_id)], "master: apply\n  master: validate\n    worker: connect")
    reason = gapless.wait(lambda: gapless.channel("NO:SUCH").get("reason"))
    assert root.all("validate")[0].tags["otel.status_description"] == f"1 failed; NO:SUCH: {reason}"
    assert root.tags["gapless.waiting"] == 1
    gapless.write("typo", subscription("typo", ["NO:SUCH"], ioc.endpoint, suspend=True))
    gapless.wait(lambda: trace_id_of(gapless, "typo") != trace_id, "the next edit's trace")


def test_a_channel_that_connects_late_is_still_in_the_trace_of_its_edit(gapless, jaeger):
    with Ioc(counter_database(1, prefix="EARLY:")) as late:
        gapless.write("late", subscription("late", ["LATE:0"], late.endpoint))
        trace_id = trace_id_of(gapless, "late")
        assert wait_until(lambda: jaeger.trace(trace_id), "the edit's span to end").tags["gapless.waiting"] == 1
        late.restart(counter_database(1, prefix="LATE:"))
        wait_until(lambda: under("assign") in jaeger.trace(trace_id).tree(), "its assignment")
        gapless.write("late", subscription("late", ["LATE:0"], late.endpoint, suspend=True))
        gapless.wait_balanced(1, len(NAMES))


def test_a_batch_is_followed_to_postgresql_now_and_then(gapless, jaeger):
    def find():
        return jaeger.search("gapless-worker", "batch")

    root = assert_tree(find, "worker: batch\n  ingest: store")
    (store,) = root.children
    assert root.tags["gapless.samples"] == store.tags["gapless.samples"] > 0
    assert root.tags["gapless.sequence"] == store.tags["gapless.sequence"]

    def of_the_worker():
        return [r.tags["gapless.sequence"] for r in find() if r.tags["service.instance.id"].startswith("default")]

    numbers = wait_until(lambda: len(found := of_the_worker()) >= 4 and found, "several traced batches")
    assert max(numbers) - min(numbers) >= len(numbers), "not every batch is traced"


def test_a_compaction_and_a_read_are_traced(gapless, jaeger):
    gapless.wait(lambda: gapless.values(NAMES[0]), "samples")
    assert gapless.run("compact").returncode == 0
    root = wait_until(lambda: jaeger.search("gapless-upkeep", "compact"), "a compaction's trace")[0]
    assert {"fetch blocks", "write file", "commit"} <= {span.name for span in root.children}
    assert {"notes", "summaries"} < {span.tags["gapless.kind"] for span in root.all("write file")}

    def read():
        gapless.values(NAMES[0])
        return jaeger.search("gapless-http", "GET /api/v1/data")

    root = assert_tree(read, "http: GET /api/v1/data\n  http: fetch blocks\n  http: read file")
    assert root.tags["http.response.status_code"] == 200
    assert not jaeger.search("gapless-http", "GET /readyz")


def test_a_read_joins_its_callers_trace(gapless, jaeger):
    trace_id = "5" * 32
    gapless.http.get("/api/v1/status", headers={"traceparent": f"00-{trace_id}-{'7' * 16}-01"}).raise_for_status()
    assert wait_until(lambda: jaeger.span_names(trace_id)) == ["GET /api/v1/status"]
    assert gapless.http.get("/api/v1/status", headers={"traceparent": "nonsense"}).status_code == 200


def test_a_workflow_run_is_traced_to_its_commands(gapless, jaeger):
    spec = scenario.two_steps("raw", before='echo "$TRACEPARENT"')
    gapless.write("workflow", resource("Workflow", "reduce", spec))
    scenario.register(gapless.http, "input", "raw", files=2)
    run = gapless.wait(lambda: (run := scenario.run_on(gapless.http, "input")) and run["output"] and run, "the run")
    expected = """
        upkeep: run
          pilot: attempt
            pilot: command
            pilot: deliver outputs
            pilot: fetch inputs
          upkeep: advance"""
    assert_tree(lambda: [jaeger.trace(run["trace_id"])], expected)

    def attempts():
        return sorted(span.tags["gapless.step"] for span in jaeger.trace(run["trace_id"]).all("attempt"))

    wait_until(lambda: attempts() == ["filter", "filter", "summarise", "summarise"], "a span for each attempt")
    job = gapless.get(f"runs/{run['id']}/jobs")["items"][0]
    assert run["trace_id"] in gapless.http.get(f"/api/v1/jobs/{job['id']}/attempts").text
    assert logged(gapless, run["trace_id"]) == [f"run {run['id']} of reduce: succeeded"]
    gapless.wait(lambda: gapless.get("workflows")["items"][0]["status"]["trace_id"] == run["trace_id"], "its status")


def test_a_drain_is_traced_to_the_successors_first_sample(gapless, jaeger):
    (worker,) = gapless.wait_balanced(1, len(NAMES))
    os.kill(worker["pid"], signal.SIGTERM)
    handed = under("assign").replace("\n", "\n  ")
    root = assert_tree(
        lambda: jaeger.search("gapless-worker", "drain"), f"worker: drain\n  master: hand over{handed}\n  worker: flush"
    )
    assert (root.tags["service.instance.id"], root.tags["gapless.channels"]) == (worker["name"], len(NAMES))
    gapless.wait(lambda: not is_alive(worker["pid"]), "the worker to exit")
    (successor,) = gapless.wait_balanced(1, len(NAMES))
    assert {span.tags["service.instance.id"] for span in root.all("connect")} == {successor["name"]}
    assert logged(gapless, root.trace_id) == [f"draining: {len(NAMES)} channels are to be handed over"]


def test_the_recovery_from_a_lost_worker_is_traced(gapless, jaeger):
    gapless.write("pool", pool("default", 2))
    victim, _ = gapless.wait_balanced(2, len(NAMES))
    os.kill(victim["pid"], signal.SIGKILL)
    root = assert_tree(lambda: jaeger.search("gapless-master", "recover"), "master: recover" + under("assign"))
    assert sum(span.tags["gapless.channels"] for span in root.all("assign")) >= victim["channels"]
    assert logged(gapless, root.trace_id)[0].startswith(f"{victim['name']} is lost")


def test_a_takeover_is_traced_and_is_no_edit(gapless, jaeger):
    gapless.write("pool", pool("default", 2))
    gapless.wait_balanced(2, len(NAMES))
    before, status = trace_id_of(gapless, "odd"), gapless.status()
    os.kill(gapless.wait(gapless.leader)["pid"], signal.SIGTERM)

    def find():
        return [r for r in jaeger.search("gapless-master", "takeover") if r.tags["gapless.epoch"] > status["epoch"]]

    def without_repairs():
        """A move that was under way is finished by the new leader."""
        return [replace(root, children=[span for span in root.children if span.name != "assign"]) for root in find()]

    root = assert_tree(without_repairs, "master: takeover\n  master: register\n  master: take epoch")
    assert {span.tags["gapless.worker"] for span in root.all("register")} >= {w["name"] for w in status["workers"]}
    assert f"leads, in epoch {root.tags['gapless.epoch']}" in logged(gapless, root.trace_id)[0]
    # Statuses are stored in order, so once this one is there the new leader has stored that of `odd`.
    gapless.write("later", subscription("later", ["LATER"], suspend=True))
    trace_id_of(gapless, "later")
    assert trace_id_of(gapless, "odd") == before
