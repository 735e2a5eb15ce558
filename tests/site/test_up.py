"""How `gapless up` starts, keeps going and stops. The tests share one data folder, and each leaves it running."""

import os
import signal
import time
from contextlib import closing

import grpc
import httpx
import psutil
import pytest

from gapless.addresses import free_port
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.site import Site, is_alive, subscription
from tests.support.waiting import TIMEOUT

NAMES = counter_names(20)
TOKEN = "a-token-that-must-not-show"


@pytest.fixture(scope="module")
def ioc():
    with Ioc(counter_database(len(NAMES))) as ioc:
        yield ioc


@pytest.fixture(scope="module")
def running(ioc):
    with Site(environment={"GAPLESS_READ_TOKEN": TOKEN}, token=TOKEN) as site:
        site.write("counters", subscription("counters", NAMES, ioc.endpoint))
        yield site


@pytest.fixture
def site(running):
    yield running
    print(running.log[-12_000:])


def recording(site, ioc):
    """Counts that have been stored by a worker that now holds all the channels."""
    site.wait_balanced(1, len(NAMES))
    site.wait_active(len(NAMES))
    counts = ioc.values(NAMES)
    for name, count in counts.items():
        site.wait(lambda n=name, c=count: max(site.values(n), default=0) > c, f"{name} to be recorded")
    return {name: count + 1 for name, count in ioc.values(NAMES).items()}


def later(ioc):
    return {name: count + 5 for name, count in ioc.values(NAMES).items()}


def test_a_second_up_on_the_same_data_folder_or_port_is_refused(site, tmp_path):
    same_folder = site.run("up", site.folder, "--data-dir", site.data_dir, "--port", free_port())
    assert (
        same_folder.returncode,
        f"in use by another `gapless up` (pid {site.process.pid})" in same_folder.stderr,
    ) == (1, True)
    same_port = site.run("up", site.folder, "--data-dir", tmp_path, "--port", site.port)
    assert (same_port.returncode, f"port {site.port} is already in use" in same_port.stderr) == (1, True)
    site.wait(site.leader, "the first to lead on")


def test_an_address_beyond_loopback_needs_a_token(site, tmp_path):
    done = site.run("up", site.folder, "--data-dir", tmp_path / "data", "--host", "0.0.0.0", GAPLESS_READ_TOKEN="")
    assert (done.returncode, "needs a token" in done.stderr, (tmp_path / "data").exists()) == (1, True, False)


def test_secrets_are_needed_and_never_shown(site):
    assert httpx.get(f"{site.url}/api/v1/status", trust_env=False).status_code == 401
    assert "GAPLESS_TOKEN" in site.run("status").stderr
    shown = site.run("status", "--json", GAPLESS_TOKEN=TOKEN).stdout
    processes = [psutil.Process(entry["pid"]) for entry in site.processes()]
    public = " ".join([shown, site.log, *(word for process in processes for word in process.cmdline())])
    assert "master-1" in shown
    assert TOKEN not in public
    assert httpx.URL(site.store_url("redis")).password not in public
    assert (site.data_dir / "run.json").stat().st_mode & 0o077 == 0
    listening = {c.laddr.ip for p in processes for c in p.net_connections("tcp") if c.status == psutil.CONN_LISTEN}
    assert listening <= {"127.0.0.1", "::ffff:127.0.0.1"}


def test_with_a_token_the_master_refuses_a_worker_without_the_key(site):
    address = psutil.Process(site.wait(site.leader)["pid"]).environ()["GAPLESS_LISTEN"]
    with (
        grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel,
        pytest.raises(grpc.RpcError) as refusal,
    ):
        channel.unary_unary("/any/Method")(b"", timeout=TIMEOUT)
    # Had the connection been accepted, the method would be unimplemented.
    assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
    assert (site.data_dir / "tls").stat().st_mode & 0o077 == 0


def test_every_kind_of_process_is_restarted_and_only_a_worker_costs_samples(site, ioc):
    first = recording(site, ioc)
    killed = {entry["pid"] for entry in site.processes() if entry["kind"] != "worker"}
    for pid in killed:
        os.kill(pid, signal.SIGKILL)
    site.wait(lambda: len({e["pid"] for e in site.processes() if e["kind"] != "worker"} - killed) == len(killed))
    site.wait(lambda: (leader := site.leader()) and leader["pid"] not in killed, "a new leader")
    tally = site.tally(first, later(ioc))
    assert tally.whole, tally

    [worker] = site.wait_balanced(1, len(NAMES))
    os.kill(worker["pid"], signal.SIGKILL)
    site.wait(lambda: [w["pid"] != worker["pid"] for w in site.workers()] == [True], "another worker")
    recording(site, ioc)
    assert f"{worker['name']} was killed by signal 9" in site.log


def test_ctrl_c_stores_everything_and_a_broken_file_runs_on_after_the_restart(site, ioc):
    first = recording(site, ioc)
    (site.folder / "counters.yaml").write_text("kind: [")
    site.wait(lambda: site.status()["problems"])
    children = psutil.Process(site.process.pid).children(recursive=True)
    earlier = len(site.log)
    # The IOC goes on counting, so a value that the stop loses is not sent again at the next start.
    sent = {name: count - 1 for name, count in ioc.values(NAMES).items()}
    assert site.stop(signal.SIGINT) == 0
    down = time.time_ns()
    assert [child for child in children if child.is_running()] == []
    assert [word for word in ("Traceback", "WARNING", "ERROR") if word in site.log[earlier:]] == [], site.log[earlier:]

    site.start()
    recording(site, ioc)
    tally = site.tally({name: min(first[name], sent[name]) for name in NAMES}, sent)
    assert tally.whole, tally
    assert [gap["cause"] for gap in site.gaps(NAMES[0]) if gap["from_ns"] < down < (gap["to_ns"] or 0)] == ["stopped"]
    assert site.status()["problems"][0]["file"] == "counters.yaml"


def test_after_kill_9_the_next_up_has_all_the_data_and_no_orphan_is_left(site, ioc):
    recording(site, ioc)
    stored = {name: site.values(name) for name in NAMES}
    orphans = [entry["pid"] for entry in site.processes()]
    # One that is frozen cannot even act on its parent's death.
    os.kill(site.pids("redis")["redis"], signal.SIGSTOP)
    site.kill()
    site.start()
    recording(site, ioc)
    assert {name: site.values(name)[: len(values)] for name, values in stored.items()} == stored
    site.wait(lambda: not any(map(is_alive, orphans)), "the orphans to end")
    assert len(site.wait(lambda: site.status()["masters"])) == 1


def test_a_process_that_cannot_start_ends_the_start(tmp_path):
    with closing(Site(tmp_path)) as site:
        (site.data_dir / "postgres/data").mkdir(parents=True)
        (site.data_dir / "postgres/data/PG_VERSION").write_text("9.6\n")
        done = site.run("up", site.folder, "--data-dir", site.data_dir, "--port", site.port)
        assert (done.returncode, "gapless: postgres does not start" in done.stderr) == (1, True), done.stderr
        assert site.processes() == []


def test_ctrl_c_during_the_start_is_quiet(tmp_path):
    with closing(Site(tmp_path).start(wait=False)) as site:
        site.wait(lambda: site.pids("worker"))
        assert (site.stop(), site.processes(), "Traceback" in site.log) == (0, [], False), site.log
