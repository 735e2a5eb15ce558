"""A real Prometheus scrapes a real Gapless, and answers the queries of the dashboards and the alerts."""

import json
import math
import os
import re
import signal
import subprocess

import httpx
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from gapless.addresses import LOOPBACK, free_port
from tests.site import workflow_scenario as scenario
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.monitoring.monitoring_tools import program
from tests.support.monitoring.prometheus import MONITORING, Prometheus, scraping
from tests.support.site import Site, resource, subscription
from tests.support.stores import signal_tree
from tests.support.waiting import TIMEOUT

NAMES = counter_names(20)
TOKEN = "the-token"
DOCS = MONITORING.parents[2] / "docs"


@pytest.fixture(scope="module")
def ioc():
    with Ioc(counter_database(len(NAMES))) as server:
        yield server


@pytest.fixture(scope="module")
def gapless(ioc):
    """All the while, its collector of traces is dead."""
    variables = {
        "GAPLESS_ADMIN_TOKEN": TOKEN,
        "GAPLESS_READ_TOKEN": "another",
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{LOOPBACK}:{free_port()}",
        "OTEL_EXPORTER_OTLP_TIMEOUT": "1",
    }
    site = Site(environment=variables, token=TOKEN)
    site.write("workflow", resource("Workflow", "failing", scenario.two_steps("raw", before="exit 3")))
    with site:
        # Not before the Validator is there: after a slow start, the worker would be given the channels instead.
        site.write("counters", subscription("counters", [*NAMES, "NO:SUCH"], ioc.endpoint))
        scenario.register(site.http, "input", "raw", files=1)
        site.wait_active(len(NAMES))
        yield site


@pytest.fixture(scope="module")
def prometheus(gapless):
    with Prometheus(scraping(gapless), rules=[MONITORING / "alerts.yaml"]) as server:
        yield server


@pytest.fixture
def expect(gapless, prometheus):
    def wait_for(expression, expected, by=None):
        try:
            gapless.wait(lambda: prometheus.query(expression, by) == expected)
        except AssertionError:
            assert prometheus.query(expression, by) == expected, expression

    return wait_for


def scrape_all(site):
    targets = [json.loads(path.read_text())[0] for path in (site.data_dir / "metrics").glob("*.json")]
    with httpx.Client(timeout=TIMEOUT, trust_env=False) as http:
        return {t["labels"]["instance"]: http.get(f"http://{t['targets'][0]}/metrics").text for t in targets}


def test_every_process_is_found_and_scraped(gapless, expect):
    names = {entry["name"] for entry in gapless.processes()} - {"postgres", "redis"}
    expect("up", dict.fromkeys(names, 1), by="instance")
    kinds = {"master": 1, "worker": 2, "pilot": 1, "ingest": 1, "http": 1, "upkeep": 1}
    expect("count by (component) (gapless_process_info)", kinds, by="component")


def test_the_archives_own_port_serves_them_to_those_who_may_read(gapless):
    assert 'gapless_process_info{component="http"} 1.0' in gapless.http.get("/metrics").text
    assert httpx.get(f"{gapless.url}/metrics", trust_env=False).status_code == 401


def test_the_figures_are_those_of_the_site(gapless, ioc, expect):
    expect("gapless_channels", {"Active": 20, "Validating": 0, "Waiting": 1, "Suspended": 0}, by="state")
    expect("gapless_open_gaps > 0", {"source disconnected": 1}, by="cause")
    expect("gapless_moves_total > 0", {"validator": 20}, by="pool")
    expect("sum(gapless_worker_channels)", [21])
    expect("gapless_runs > 0", {"Parked": 1}, by="state")
    expect("gapless_jobs > 0", {"Parked": 1}, by="state")
    expect("gapless_pilot_attempts_total > 0", {"Failed": 1}, by="outcome")
    expect("gapless_files > 0", {"stored": 1}, by="state")
    expect("gapless_file_bytes > 0", {"stored": 1}, by="state")
    expect("sum(gapless_sample_delay_seconds_count) > bool 0", [1])
    expect('sum(gapless_spans_total{outcome="dropped"}) > bool 0', [1])
    ioc.freeze(NAMES)
    try:
        expect("sum(gapless_ingest_samples_total) - sum(gapless_worker_samples_total > 20)", [0])
    finally:
        ioc.thaw()


def test_they_keep_to_prometheuss_conventions_name_no_channel_and_are_documented(gapless, expect):
    gapless.values(NAMES[0])
    gapless.http.get("/api/v1/datasets/input").raise_for_status()
    gapless.http.get("/nowhere/COUNTER:1")
    expect("count(gapless_open_gaps) > bool 0", [1])
    pages = scrape_all(gapless)
    for page in pages.values():
        lint = subprocess.run([program("promtool"), "check", "metrics"], input=page, capture_output=True, text=True)
        assert lint.returncode == 0, lint.stdout + lint.stderr
        assert "COUNTER" not in page and "NO:SUCH" not in page and "datasets/input" not in page
    served = {family.name for page in pages.values() for family in text_string_to_metric_families(page)}
    documented = re.findall(r"`(gapless_\w+?)(?:_total)?[`{]", (DOCS / "monitoring.md").read_text())
    assert {name for name in served if name.startswith("gapless_")} == set(documented)


def test_every_panel_of_every_dashboard_has_data(gapless, prometheus):
    assert gapless.run("compact", GAPLESS_TOKEN=TOKEN).returncode == 0
    queries = {
        target["expr"].replace("$namespace", ".*").replace("$__rate_interval", "2m")
        for path in (MONITORING / "dashboards").iterdir()
        for panel in json.loads(path.read_text())["panels"]
        for target in panel["targets"]
        if panel["datasource"]["type"] == "prometheus"
    }
    assert len(queries) > 40

    def all_have_data():
        gapless.values(NAMES[0])
        queries.difference_update([q for q in queries if not all(map(math.isnan, prometheus.query(q)))])
        return not queries

    try:
        gapless.wait(all_have_data)
    finally:
        assert queries == set()


def test_every_series_that_an_alert_reads_is_there_and_only_the_true_alert_is_raised(prometheus, expect):
    groups = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"]
    selectors = {found for group in groups for r in group["rules"] for found in re.findall(r"\w+\{.*?\}", r["expr"])}
    for selector in selectors:
        expect(f"count({selector}) > bool 0", [1])
    # How full this machine's disk is, and whether a scrape is answered within a second, is not Gapless's doing.
    expect('count by (alertname) (ALERTS{alertname!~".*(Filling|Down)"})', {"GaplessRunsParked": 1}, by="alertname")


def test_with_ingest_away_batches_are_seen_to_wait_and_none_is_lost(gapless, ioc, expect):
    first, ingest = ioc.values(NAMES), gapless.pids("ingest")["ingest"]
    signal_tree(ingest, signal.SIGSTOP)
    try:
        expect("min(gapless_worker_spool_bytes * gapless_worker_unstored_bytes) > bool 0", [1])
        expect("min(gapless_worker_unstored_age_seconds) > bool 2", [1])
        expect('gapless_open_gaps{cause="worker lost"}', [20])
    finally:
        signal_tree(ingest, signal.SIGCONT)
    expect('gapless_open_gaps{cause="worker lost"}', [0])
    tally = gapless.tally(first, ioc.freeze(NAMES))
    ioc.thaw()
    assert tally.whole, tally


def test_a_lost_worker_raises_its_alert_and_leaves_the_targets(gapless, expect):
    (worker,) = gapless.workers()
    expect('gapless_master_events_total{reason="WorkerLost"}', [0])
    os.kill(worker["pid"], signal.SIGKILL)
    expect('ALERTS{alertname="GaplessWorkersLost"}', {"firing": 1}, by="alertstate")
    target = gapless.data_dir / "metrics" / f"{worker['name']}.json"
    gapless.wait(lambda: not target.exists(), "its target to be withdrawn")
