"""The alert rules, by promtool: each is silent on a healthy site, and fires on its own fault alone."""

import json
import re
import subprocess

import yaml

from tests.support.monitoring.monitoring_tools import program
from tests.support.monitoring.prometheus import MONITORING

RULES = MONITORING / "alerts.yaml"
ALERTS = [rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
MINUTES = 15

# A series, and its value all the while.
HEALTHY = {
    "up{}": 1,
    "gapless_master_leader{}": 1,
    'gapless_channels{state="Active"}': 990,
    'gapless_channels{state="Waiting"}': 10,
    'gapless_channels{state="Suspended"}': 5000,
    'gapless_pool_desired_workers{pool="ring"}': 3,
    'gapless_pool_workers{pool="ring", state="Ready"}': 3,
    'gapless_pool_workers{pool="ring", state="Draining"}': 1,
    'gapless_master_events_total{reason="WorkerLost"}': 4,
    "gapless_worker_dropping{}": 0,
    "gapless_worker_spool_bytes{}": 100,
    "gapless_worker_spool_limit_bytes{}": 1000,
    "gapless_worker_unstored_age_seconds{}": 0.3,
    'gapless_worker_coverage_ends_total{cause="worker lagged"}': 7,
    'gapless_open_gaps{cause="source disconnected"}': 10,
    'gapless_open_gaps{cause="worker lost"}': 0,
    "gapless_batch_skips_total{}": 2,
    "gapless_postgres_up{}": 1,
    'gapless_redis_up{redis="1"}': 1,
    "gapless_uncompacted_age_seconds{}": 600,
    'gapless_storage_ready{storage="archive"}': 1,
    'gapless_storage_free_bytes{storage="archive"}': 200,
    'gapless_storage_size_bytes{storage="archive"}': 1000,
    'gapless_files{storage="archive", state="stored"}': 50,
    'gapless_files{storage="archive", state="damaged"}': 0,
    "gapless_dead_letters{}": 0,
    'gapless_runs{workflow="reduce", state="Parked"}': 0,
}
# For each alert: a series, the value that it takes, and the minutes after which the alert fires.
FAULTS = {
    "GaplessDroppingSamples": ("gapless_worker_dropping{}", 1, 0),
    "GaplessSpoolFilling": ("gapless_worker_spool_bytes{}", 600, 0),
    "GaplessBatchesNotStored": ("gapless_worker_unstored_age_seconds{}", 90, 1),
    "GaplessBatchesLost": ("gapless_batch_skips_total{}", 3, 0),
    "GaplessWorkerLagging": ('gapless_worker_coverage_ends_total{cause="worker lagged"}', 8, 0),
    "GaplessChannelsUnrecorded": ('gapless_open_gaps{cause="worker lost"}', 5, 3),
    "GaplessSourcesDisconnected": ('gapless_open_gaps{cause="source disconnected"}', 101, 10),
    "GaplessNoLeader": ("gapless_master_leader{}", 0, 1),
    "GaplessPoolShort": ('gapless_pool_workers{pool="ring", state="Ready"}', 2, 5),
    "GaplessWorkersLost": ('gapless_master_events_total{reason="WorkerLost"}', 5, 0),
    "GaplessProcessDown": ("up{}", 0, 3),
    "GaplessAbsent": ("up{}", "stale", 3),
    "GaplessPostgresDown": ("gapless_postgres_up{}", 0, 1),
    "GaplessRedisDown": ('gapless_redis_up{redis="1"}', 0, 1),
    "GaplessCompactionBehind": ("gapless_uncompacted_age_seconds{}", 4000, 10),
    "GaplessStorageUnusable": ('gapless_storage_ready{storage="archive"}', 0, 2),
    "GaplessStorageFilling": ('gapless_storage_free_bytes{storage="archive"}', 90, 10),
    "GaplessFilesDamaged": ('gapless_files{storage="archive", state="damaged"}', 1, 0),
    "GaplessDeadLetters": ("gapless_dead_letters{}", 1, 0),
    "GaplessRunsParked": ('gapless_runs{workflow="reduce", state="Parked"}', 1, 10),
}


def case(name, changed, firing):
    """The series of `changed` take their values at MINUTES. `firing` has the alerts that fire at some minutes."""
    series = [
        {
            "series": selector.replace("{", '{job="gapless", namespace="ring", instance="one", '),
            "values": " ".join([str(value)] * MINUTES + [str(changed.get(selector, value))] * MINUTES),
        }
        for selector, value in HEALTHY.items()
    ]
    checks = [
        {
            "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{minute}m",
            "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts],
        }
        for minute, alerts in firing.items()
    ]
    return {"name": name, "interval": "1m", "input_series": series, "promql_expr_test": checks}


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def run_cases(tmp_path, cases):
    path = tmp_path / "cases.yaml"
    path.write_text(json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "1m", "tests": cases}))
    return promtool("test", "rules", path)


def test_the_rules_are_well_formed():
    status, output = promtool("check", "rules", "--lint-fatal", RULES)
    assert status == 0, output


def test_each_alert_fires_on_its_fault_alone_and_no_sooner_than_it_should(tmp_path):
    assert list(FAULTS) == ALERTS
    cases = [
        case(alert, {series: value}, {MINUTES + wait - 1: [], MINUTES + wait: [alert]})
        for alert, (series, value, wait) in FAULTS.items()
    ]
    no_master = case("no Master", {"gapless_master_leader{}": "stale"}, {MINUTES + 1: ["GaplessNoLeader"]})
    status, output = run_cases(tmp_path, [*cases, no_master, case("healthy", {}, {2 * MINUTES - 1: []})])
    assert status == 0, output


def test_promtool_notices_an_alert_that_does_not_fire(tmp_path):
    status, output = run_cases(tmp_path, [case("healthy", {}, {MINUTES: ["GaplessNoLeader"]})])
    assert status == 1 and "GaplessNoLeader" in output


def test_each_alert_has_its_section_in_the_manual():
    manual = (MONITORING.parents[2] / "docs/operations.md").read_text()
    assert re.findall(r"^### (Gapless\w+)\n\n\S", manual, re.MULTILINE) == ALERTS


def test_every_selector_is_one_that_the_chart_narrows_to_its_namespace():
    expressions = [rule["expr"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
    assert set(re.findall(r"\b(?:gapless_\w+|up\b)(.{14})", " ".join(expressions))) == {'{job="gapless"'}
