"""Workflows under `gapless up`, with real pilots and real commands."""

import csv
import io
import os
import shutil
import signal
from functools import partial
from pathlib import Path

import pytest

from tests.site import workflow_scenario as scenario
from tests.support.archive import Archive
from tests.support.commands import invoke
from tests.support.site import Site, is_alive, pool, resource

# The kernel keeps count: a command that finds no free place, or its job taken, has broken a promise.
TAKE_A_PLACE = """
exec 7> "job$GAPLESS_JOB"; flock -n 7 || echo "two attempts of job $GAPLESS_JOB" >> broken
exec 8> choosing; flock 8
for place in 1 2 3 4 none; do exec 9> "place$place"; flock -n 9 && break; done
exec 8>&-
[ $place = none ] && echo "a fifth job" >> broken
while [ -e hold ]; do sleep 0.1; done
"""
WAIT_FOR_A_FILE = """
echo $$ > pid.new; mv pid.new "$GAPLESS_WORKFLOW.pid"; echo waiting
until [ -e "$GAPLESS_WORKFLOW.go" ]; do sleep 0.1; done
"""


@pytest.fixture(scope="module")
def running():
    made = Site(masters=2, environment={"GAPLESS_PILOT_LEASE": "20s"})
    idle = [pool("default", 0), pool("validator", 0, role="Validate")]
    made.write("pools", *idle, pool("pilots", 2, role="Process", slots=4, drainTimeout="80s"))
    with made:
        yield made


@pytest.fixture
def site(running):
    running.wait(lambda: [pilot["state"] for pilot in running.workers(role="Process")] == ["Ready"] * 2, "two pilots")
    earlier = len(running.log)
    yield running
    print(running.log[earlier:])
    assert "Traceback" not in running.log[earlier:]


@pytest.fixture
def gapless(site):
    return partial(invoke, site.url)


def start(site, name, script, files=1, **step):
    """A run of a Workflow of one step."""
    step = {"name": "only", "command": ["sh", "-c", script, "{input}", "{output}"], **step}
    site.write(name, resource("Workflow", name, {"input": {"matchLabels": {"kind": name}}, "steps": [step]}))
    scenario.register(site.http, name, name, files)
    return site.wait(lambda: scenario.run_on(site.http, name), "a run")["id"]


def wait_for_state(site, run, state):
    return site.wait(lambda: (found := site.get(f"runs/{run}"))["state"] == state and found, f"the run to be {state}")


def status_of(site, workflow):
    return next(each["status"] for each in site.get("workflows")["items"] if each["name"] == workflow)


def attempts(site, run):
    [job] = site.get(f"runs/{run}/jobs")["items"]
    return site.get(f"jobs/{job['id']}/attempts")["items"]


def waiting_command(site, name, run):
    """The process ids of the command and of its pilot."""
    path = site.folder / f"{name}.pid"
    site.wait(path.exists, "the command to start")
    command = int(path.read_text())
    path.unlink()
    return command, site.pids("worker")[attempts(site, run)[-1]["pilot"]]


def test_200_files_give_each_output_once_while_pilots_and_the_leader_are_killed(site):
    site.write("reduce", resource("Workflow", "reduce", scenario.two_steps("raw", TAKE_A_PLACE)))
    scenario.register(site.http, "raw", "raw")
    hold = site.folder / "hold"

    def busy_pilot():
        jobs = site.get(f"runs/{scenario.run_on(site.http, 'raw')['id']}/jobs", state="Running")["items"]
        return next((pid for job in jobs if (pid := site.pids("worker").get(job["pilot"])) and is_alive(pid)), None)

    def kill_leader():
        old = site.wait(site.leader, "a leader")["pid"]
        os.kill(old, signal.SIGKILL)
        site.wait(lambda: (new := site.leader()) and new["pid"] != old, "a new leader")

    # First with every place taken, so that a new leader has running jobs to count, and then in full flow.
    site.wait(lambda: scenario.jobs_done(site.http, "raw") >= 10, "the first jobs")
    hold.touch()
    kill_leader()
    os.kill(site.wait(busy_pilot, "a busy pilot"), signal.SIGKILL)
    hold.unlink()
    for done, victim in [(60, "pilot"), (120, "http"), (180, "upkeep"), (230, "pilot"), (280, "leader")]:
        site.wait(lambda done=done: scenario.jobs_done(site.http, "raw") >= done, f"{done} jobs")
        if victim == "leader":
            kill_leader()
        elif pid := busy_pilot() if victim == "pilot" else site.pids(victim)[victim]:
            os.kill(pid, signal.SIGKILL)
    run = wait_for_state(site, scenario.run_on(site.http, "raw")["id"], "Succeeded")

    assert scenario.check_outputs(site.http, "raw") > 2 * scenario.FILES
    assert not (site.folder / "broken").exists(), (site.folder / "broken").read_text()
    site.wait(
        lambda: site.get(f"datasets/{run['tasks'][0]['dataset']}")["state"] == "DELETED", "the intermediates to go"
    )
    site.wait(lambda: status_of(site, "reduce")["runs"]["succeeded"] == 1, "the status")
    site.wait(lambda: len(list((site.data_dir / "jobs").rglob("*"))) == 2, "only two empty scratch folders")


def test_a_failing_job_is_parked_with_its_log_and_can_be_rerun(site, gapless):
    script = r'[ "$(cat "$0")" = 0 ] || [ -e mended ] || { printf "\033[31m[bold]no calibration\n"; exit 3; }'
    run = start(site, "fails", script, files=2, retries=1)
    assert "exit code 3" in gapless("runs", "watch", run, code=1).output
    [parked] = gapless("runs", "jobs", run, "--state", "Parked", "--json").json()
    assert (parked["attempts"], parked["exit_code"], parked["input"]) == (2, 3, "datasets/fails/1")
    assert gapless("runs", "logs", run, "--job", parked["id"]).output.count("\\x1b[31m[bold]no calibration\n") == 2
    site.wait(lambda: "exit code 3" in gapless("workflows").output, "the status")

    (site.folder / "mended").touch()
    assert gapless("runs", "rerun", run, "--watch", "--json").json()["state"] == "Succeeded"
    assert [job["attempts"] for job in gapless("runs", "jobs", run, "--json").json()] == [1, 3]
    again = gapless("runs", "submit", "fails", "fails", "--watch", "--json").json()
    assert [each["id"] for each in gapless("runs", "list", "--workflow", "fails", "--json").json()] == [
        run,
        again["id"],
    ]
    assert "no Workflow absent" in gapless("runs", "submit", "absent", "fails", code=1).errors


@pytest.mark.parametrize(
    ("name", "script", "step", "reason"),
    [
        ("slow", "sleep 300", {"timeout": "200ms"}, "timeout of 0.2 s"),
        ("link", 'ln -s "$0" "$1/link"', {}, "not a regular file"),
        ("absent-program", "", {"command": ["no-such-program"]}, "cannot run 'no-such-program'"),
    ],
)
def test_a_parked_run_says_why(site, name, script, step, reason):
    assert reason in wait_for_state(site, start(site, name, script, retries=0, **step), "Parked")["message"]


def test_a_damaged_input_is_not_processed(site):
    scenario.register(site.http, "rotten", "rotten", files=1, close=False)
    (site.data_dir / "archive/datasets/rotten/0").write_bytes(b"?")
    assert "damaged" in wait_for_state(site, start(site, "rotten", "true", files=0, retries=0), "Parked")["message"]


def test_cancelling_ends_the_command(site, gapless):
    run = start(site, "cancelled", WAIT_FOR_A_FILE)
    command, _ = waiting_command(site, "cancelled", run)
    site.wait(lambda: "waiting" in gapless("runs", "logs", run).output, "the log of a running job")
    [attempt] = attempts(site, run)
    assert site.http.get(f"/api/v1/attempts/{attempt['id']}/inputs").status_code == 410
    gapless("runs", "cancel", run)
    wait_for_state(site, run, "Cancelled")
    assert not is_alive(command)


def test_a_stopping_pilot_hands_its_job_back_and_a_draining_one_finishes_it(site):
    run = start(site, "drained", WAIT_FOR_A_FILE, retries=0)
    command, pilot = waiting_command(site, "drained", run)
    os.kill(pilot, signal.SIGINT)
    _, successor = waiting_command(site, "drained", run)
    assert not is_alive(command)
    os.kill(successor, signal.SIGTERM)
    site.wait(lambda: "Draining" in [each["state"] for each in site.workers(role="Process")], "the drain to show")
    (site.folder / "drained.go").touch()
    wait_for_state(site, run, "Succeeded")
    assert [attempt["state"] for attempt in attempts(site, run)] == ["Stopped", "Succeeded"]
    site.wait(lambda: not is_alive(successor), "the pilot to exit")


def test_a_frozen_pilots_command_is_dead_before_its_job_runs_again(site):
    run = start(site, "frozen", WAIT_FOR_A_FILE, retries=0)
    command, pilot = waiting_command(site, "frozen", run)
    os.kill(pilot, signal.SIGSTOP)
    try:
        waiting_command(site, "frozen", run)
        assert not is_alive(command)
    finally:
        os.kill(pilot, signal.SIGCONT)
    (site.folder / "frozen.go").touch()
    wait_for_state(site, run, "Succeeded")
    assert [attempt["state"] for attempt in attempts(site, run)] == ["Lost", "Succeeded"]


async def test_the_example_finds_the_excursion_in_archived_samples(site, gapless):
    shutil.copytree(Path(__file__).parents[2] / "examples/workflow", site.folder, dirs_exist_ok=True)
    site.wait(lambda: "excursions" in gapless("workflows").output, "the Workflow")
    archive = await Archive.open(site.store_url("postgres"), str(site.data_dir / "archive"))
    times = [1_700_000_000 * 10**9 + number for number in range(100)]
    await archive.record("calm", times, [float(number % 2) for number in range(100)])
    await archive.record("spiky", times, [50.0 if number == 7 else 0.0 for number in range(100)])
    archive.close()
    gapless("compact")
    [run] = gapless("runs", "list", "--workflow", "excursions", "--json").json()
    output = gapless("runs", "watch", run["id"], "--json").json()["output"]
    [file] = site.get("files", dataset=output)["items"]
    [row] = csv.DictReader(io.StringIO(site.http.get(f"/api/v1/files/{file['id']}/content").text))
    assert (row["channel"], row["samples"], row["first_ns"], row["highest"]) == ("spiky", "1", str(times[7]), "50")
