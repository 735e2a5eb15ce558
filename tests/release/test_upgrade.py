"""A site that a release recorded is opened by the present code, and the release's programs work with that."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, closing
from fnmatch import fnmatchcase
from math import nan
from pathlib import Path

import numpy as np
import psutil
import pytest

from gapless_archive.api.appliance.raw_reader import read_raw
from gapless_archive.model.kinds import kinds_of
from gapless_common.values import python_values
from tests.release.comparison import differences
from tests.release.recording import CHANNELS, DATABASE, PLUGIN, SPOOLED, Recording
from tests.release.releases import OWN_CODE, RELEASES, ROOT
from tests.site import workflow_scenario as scenario
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.servers.mosquitto import Mosquitto
from tests.support.site import Site, pool, resource, subscription, user_environment
from tests.support.stores import start_process

# The first test also installs the release, and records the site.
pytestmark = pytest.mark.timeout(1200)

SAMPLES = ["native", "appliance"]
ROUTES = [*SAMPLES, "catalog", "state"]
PROGRAMS = ["client", "command"]
PACKAGES = ["gapless", "gapless_archive", "gapless_common", "gapless_operator", "gapless_protos", "gapless_worker"]
STORES = ("postgres", "redis")
# Reads that a release answered wrongly. Each has a test of the right answer here.
MIXED = ["changing", "null", "text nan", "mixed"]
CORRECTED = [
    *(f"GET /retrieval/data/getData.{form}?pv={name}&*" for name in MIXED for form in ("raw", "json", "qw")),
    "GET /api/v1/values?channel=odd times&format=*",
    "GET /api/v1/channel?channel=odd times",
]


class Upgrade:
    """`site` runs the present code on what the release recorded, and `answers` are the release's own."""

    def __init__(self, release, root, stack):
        self.release = release
        self.ioc = stack.enter_context(Ioc(DATABASE))
        self.broker = stack.enter_context(Mosquitto())
        plugin = {"PYTHONPATH": str(PLUGIN)}
        self.site = stack.enter_context(closing(Site(root, gapless=release.gapless, environment=OWN_CODE | plugin)))
        recording = Recording(self.site, self.ioc, self.broker)
        self.site.start()
        self.range = {"start_ns": recording.start_ns, "stop_ns": recording.fill()}
        self.code = code_run_by(entry["pid"] for entry in self.site.processes() if entry["kind"] not in STORES)
        self.answers = self.read(release.python, ROUTES), self.read(release.python, PROGRAMS)
        self.spooled_ns = recording.crash_with_a_spool()

        self.site = stack.enter_context(Site(root, port=self.site.port, environment=plugin))
        self.site.wait(lambda: self.site.channel("spooled")["last_ns"] >= self.spooled_ns, "the spool to be stored")
        self.site.wait_active(len(CHANNELS) + 1)

    def read(self, python, kinds):
        order = {"url": self.site.url, "kinds": kinds, "channels": CHANNELS, **self.range}
        command = [python, "-P", Path(__file__).with_name("reads.py")]
        environment = user_environment(**OWN_CODE)
        done = subprocess.run(command, input=json.dumps(order), env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def start_worker(self, pool_name, role):
        """One of the release, as a pod that has not yet been replaced."""
        site, name = self.site, f"released-{pool_name}"
        variables = {
            "GAPLESS_NAME": name,
            "GAPLESS_POOL": pool_name,
            "GAPLESS_ROLE": role,
            "GAPLESS_MASTERS": site.master_address(),
            "GAPLESS_REDIS_URL": site.store_url("redis"),
            "GAPLESS_ARCHIVE_URL": site.url,
            "GAPLESS_SPOOL_DIR": str(site.root / name),
        }
        command = [self.release.python, "-P", "-m", "gapless_worker"]
        return start_process(command, signal.SIGKILL, env=site.environment | OWN_CODE | variables, cwd=site.folder)


def code_run_by(pids):
    """The files from which these processes import Gapless, as their own interpreters and environments say."""
    probe = f"from importlib.util import find_spec\nfor name in {PACKAGES}: print(find_spec(name).origin)"
    origins = set()
    for process in map(psutil.Process, pids):
        command = [*process.cmdline()[: process.cmdline().index("-m")], "-c", probe]
        origins.update(subprocess.check_output(command, env=process.environ(), cwd=process.cwd(), text=True).split())
    return {Path(origin) for origin in origins}


def assert_same(released, present, but=()):
    kept = {name: answer for name, answer in released.items() if not any(fnmatchcase(name, glob) for glob in but)}
    found = differences(kept, present)
    assert not found, f"{len(found)} differences:\n" + "\n".join(found)


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def upgraded(request, tmp_path_factory):
    with ExitStack() as stack:
        yield Upgrade(request.param.install(), tmp_path_factory.mktemp("site"), stack)


@pytest.fixture
def upgrade(upgraded):
    yield upgraded
    print(upgraded.site.log)
    assert "Traceback" not in upgraded.site.log


def test_the_release_recorded_with_its_own_code_and_the_present_code_reads(upgrade):
    assert len(upgrade.code) == len(PACKAGES)
    assert all(file.is_relative_to(upgrade.release.folder) for file in upgrade.code)
    present = code_run_by(entry["pid"] for entry in upgrade.site.processes() if entry["kind"] not in STORES)
    assert len(present) == len(PACKAGES)
    assert all(file.is_relative_to(ROOT) for file in present)


def test_every_route_gives_the_same_answer(upgrade):
    assert_same(upgrade.answers[0], upgrade.read(sys.executable, ROUTES), but=CORRECTED)


def test_a_reply_of_the_appliances_has_one_type_and_no_false_zero(upgrade):
    expected = {"changing": [1, 2.5, 3, 4], "null": [5, nan, 7], "text nan": [5, nan, 7]}
    expected["mixed"] = [[5], [nan], [nan], [0, 1], [nan], [7]]
    for name in MIXED:
        samples = read_raw(upgrade.site.http.get("/retrieval/data/getData.raw", params={"pv": name}).content).samples
        assert len(set(kinds_of(samples))) == 1
        np.testing.assert_equal(python_values(samples)[-len(expected[name]) :], expected[name])
        for form in ("json", "qw"):
            [reply] = upgrade.site.http.get(f"/retrieval/data/getData.{form}", params={"pv": name}).json()
            np.testing.assert_equal([np.float64(each["val"]) for each in reply["data"]], python_values(samples))


def test_the_newest_value_is_the_last_that_was_sent(upgrade):
    """The release stored the one before it under its arrival, and so as the newer."""
    upgrade.site.wait(lambda: upgrade.site.get("values", channel="odd times")["value"] == [5], "the value in force")


def test_the_spool_of_the_release_is_stored(upgrade):
    found = upgrade.site.get("data", channel="spooled")
    assert found["value"] == [SPOOLED] * 3
    assert found["time_ns"][-1] == upgrade.spooled_ns


def test_the_client_and_command_of_the_release_get_the_same_from_the_present_archive(upgrade):
    assert_same(upgrade.answers[1], upgrade.read(upgrade.release.python, PROGRAMS))


def test_the_present_client_and_command_give_the_same(upgrade):
    # A table is for people, and may be laid out anew.
    assert_same(upgrade.answers[1], upgrade.read(sys.executable, PROGRAMS), but=["gapless * -o table"])


def test_the_samples_are_the_same_once_the_present_code_has_compacted_them(upgrade):
    site = upgrade.site
    for arguments in (["compact"], ["verify"]):
        done = subprocess.run(
            [*upgrade.release.gapless, *arguments, "--url", site.url], env=site.environment | OWN_CODE
        )
        assert done.returncode == 0
    site.wait(lambda: not list((site.data_dir / "archive/_deposits").glob("*.blocks")), "the deposits to go")
    present = upgrade.read(sys.executable, SAMPLES)
    assert_same({name: upgrade.answers[0][name] for name in present}, present, but=CORRECTED)


def test_workers_of_the_release_serve_the_present_master_and_hand_over_without_loss(upgrade):
    site, broker, names = upgrade.site, upgrade.broker, counter_names(20, "ROLLING:")
    roles = {"default": "Acquire", "validator": "Validate", "pilots": "Process"}
    with ExitStack() as stack:
        ioc = stack.enter_context(Ioc(counter_database(20, prefix="ROLLING:")))
        site.remove("recorded")
        site.write("pools", *(pool(name, 0, role=role) for name, role in roles.items()))
        old = {name: upgrade.start_worker(name, role) for name, role in roles.items()}
        for worker in old.values():
            stack.callback(worker.wait)
            stack.callback(worker.kill)
        site.wait(
            lambda: {worker["name"] for worker in site.status()["workers"]} == {f"released-{name}" for name in roles},
            "only the release's workers to be left",
        )
        assert code_run_by(worker.pid for worker in old.values()) == upgrade.code

        broker.send("rolling", "0", retain=True)
        site.write(
            "rolling",
            subscription("rolling", names, ioc.endpoint),
            subscription("messages", ["rolling"], broker.spec.endpoint, protocol="mqtt"),
            resource("Workflow", "rolling", scenario.two_steps("rolling")),
        )
        scenario.register(site.http, "rolling", "rolling", files=2)
        site.wait_active(len(names) + 1)
        first, sent = ioc.values(names), []

        def held_by_one(prefix):
            """Publishes all the while."""
            sent.append(len(sent) + 1)
            broker.send("rolling", str(sent[-1]))
            holders = [channel["holders"] for channel in site.get("channels", regex="(?i)rolling.*")["channels"]]
            return all(len(each) == 1 and each[0].startswith(prefix) for each in holders)

        site.wait(lambda: held_by_one("released") and len(site.values("rolling")) > 5, "the release to record")
        site.wait(lambda: scenario.run_on(site.http, "rolling")["state"] == "Succeeded", "the release's pilot")
        scenario.check_outputs(site.http, "rolling", files=2)

        site.write("pools", *(pool(name, int(name == "default"), role=role) for name, role in roles.items()))
        site.wait(lambda: len(site.workers()) == 2, "a worker of the present code")
        os.kill(old["default"].pid, signal.SIGTERM)
        site.wait(lambda: held_by_one("default") and old["default"].poll() is not None, "the handover")
        assert old["default"].returncode == 0
        handed_over = len(sent)
        site.wait(lambda: held_by_one("default") and len(sent) > handed_over + 5, "more updates")

        tally = site.tally(first | {"rolling": 1}, ioc.freeze(names) | {"rolling": sent[-1]})
        assert tally.whole, tally
        for name in [*names, "rolling"]:
            begun = site.get("data", channel=name)["time_ns"][1]
            causes = {gap["cause"] for gap in site.closed_gaps(name) if gap["from_ns"] > begun}
            # A loaded machine may make a worker lag. The release leaves an MQTT session before its successor comes.
            assert causes - {"worker lagged"} <= ({"unverified"} if name == "rolling" else set()), name
