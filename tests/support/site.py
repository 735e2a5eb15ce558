"""A whole Gapless, run by `gapless up` as a user would.

with Ioc(counter_database(100)) as ioc, Site() as site:
    names = counter_names(100)
    site.write("counters", subscription("counters", names, ioc.endpoint))
    site.wait_active(100)
    first = ioc.values(names)
    ...
    tally = site.tally(first, ioc.freeze(names))
    assert tally.whole, tally
"""

import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

from gapless import Client, RequestError
from gapless.addresses import LOOPBACK, free_port
from gapless.stores.store import Store
from tests.support.counters import Tally
from tests.support.epics.ioc import loopback_variables
from tests.support.stores import start_process
from tests.support.waiting import TIMEOUT, wait_until

GAPLESS = [str(Path(sys.executable).with_name("gapless"))]
_CHANNELS_PER_READ = 1000


def resource(kind, name, spec, labels=None):
    metadata = {"name": name, **({"labels": labels} if labels else {})}
    return {"apiVersion": "gapless.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}


def subscription(name, channels, endpoint="", *, protocol="ca", labels=None, **spec):
    """Further fields of the spec go by their names in YAML."""
    source = {"protocol": protocol, "endpoint": endpoint}
    return resource("Subscription", name, {"source": source, **spec, "channels": list(channels)}, labels)


def pool(name, replicas=1, *, labels=None, **spec):
    return resource("WorkerPool", name, {"replicas": replicas, **spec}, labels)


def as_yaml(*resources):
    return yaml.dump_all(resources, Dumper=yaml.CSafeDumper, sort_keys=False, allow_unicode=True)


def user_environment(**variables):
    """This process's, but with EPICS kept on loopback and no setting of the developer's own Gapless."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GAPLESS_")}
    return inherited | loopback_variables() | variables


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Site:
    def __init__(self, root=None, *, masters=1, arguments=(), environment=None, gapless=GAPLESS, token=None, port=None):
        """Without a root it uses a temporary one, which `close` removes. `token` is sent with each request."""
        self._temporary = root is None
        self.root = Path(root or tempfile.mkdtemp(prefix="gapless-site-"))
        self.folder, self.data_dir = self.root / "resources", self.root / "data"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.arguments = ["--masters", str(masters), *arguments]
        self.environment = user_environment(**environment or {})
        self.gapless = gapless
        self.process = None
        self._token = token
        self._log = self.root / "up.log"
        self._log.touch()
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=TIMEOUT, trust_env=False, verify=False)

    # Running it.

    def start(self, *, wait=True):
        earlier = len(self.log)
        command = [*self.gapless, "up", self.folder, "--data-dir", self.data_dir, "--port", str(self.port)]
        with self._log.open("ab") as output:
            self.process = start_process(
                [*command, *self.arguments], env=self.environment, stdout=output, stderr=output, cwd=self.root
            )
        if wait:
            self.wait(lambda: "Gapless is ready" in self.log[earlier:], "Gapless to be ready")
        return self

    def stop(self, number=signal.SIGINT):
        """As a terminal does it, to the whole process group. Returns the exit status."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)
            self.process.send_signal(signal.SIGCONT)
        return self.process.wait(2 * TIMEOUT)

    def kill(self):
        """`kill -9` of `gapless up` alone."""
        self.process.kill()
        self.process.wait()

    def close(self):
        """Ends every process at once. Call `stop` first for an orderly end."""
        if self.process:
            started = self.processes()
            self.kill()
            for entry in started:
                with suppress(psutil.Error):
                    process = psutil.Process(entry["pid"])
                    if process.create_time() == entry["created"]:
                        # PostgreSQL's way to quit at once, which frees its shared memory.
                        process.send_signal(signal.SIGQUIT if entry["kind"] == "postgres" else signal.SIGKILL)
                        for member in [process, *process.children(recursive=True)]:
                            member.resume()
            wait_until(lambda: not any(is_alive(entry["pid"]) for entry in started), "the site to end", interval=0.02)
            self.process = None
        self.http.close()
        if self._temporary:
            shutil.rmtree(self.root, ignore_errors=True)

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    @property
    def log(self):
        """All that `gapless up` and its children have printed."""
        return self._log.read_text(errors="replace")

    def run(self, *arguments, **variables):
        """Another `gapless` command, aimed at this site."""
        environment = self.environment | {"GAPLESS_URL": self.url} | variables
        command = [*self.gapless, *map(str, arguments)]
        return subprocess.run(command, env=environment, cwd=self.root, capture_output=True, text=True, timeout=TIMEOUT)

    # Its resources.

    def write(self, name, *resources):
        """Save NAME.yaml in one step."""
        unfinished = self.folder / ".unfinished"
        unfinished.write_text(as_yaml(*resources))
        return unfinished.replace(self.folder / f"{name}.yaml")

    def remove(self, name):
        (self.folder / f"{name}.yaml").unlink()

    # Its processes.

    def processes(self):
        """The name, kind and pid of each child of `gapless up`. It works while HTTP or PostgreSQL is down."""
        return self._run_state().get("processes", [])

    def pids(self, kind):
        """By name. The kinds are postgres, redis, master, ingest, http, upkeep and worker."""
        return {entry["name"]: entry["pid"] for entry in self.processes() if entry["kind"] == kind}

    def store_url(self, kind):
        """Of postgres or redis."""
        state = self._run_state()
        return Store(kind, self.data_dir / kind, LOOPBACK, state["ports"][kind], state["password"]).url

    def master_address(self):
        """Of the first Master, for a worker that a test starts itself."""
        return f"{LOOPBACK}:{self._run_state()['ports']['master-1']}"

    def _run_state(self):
        path = self.data_dir / "run.json"
        return json.loads(path.read_text()) if path.exists() else {}

    # What it says.

    def get(self, route, **parameters):
        """The JSON of /api/v1/ROUTE. Write `from_` for `from`."""
        reply = self.http.get(f"/api/v1/{route}", params={k.rstrip("_"): v for k, v in parameters.items()})
        return reply.raise_for_status().json()

    def status(self):
        return self.get("status")

    def workers(self, pool=None, role="Acquire"):
        return [w for w in self.status()["workers"] if w["role"] == role and pool in (None, w["pool"])]

    def leader(self):
        return next((master for master in self.status()["masters"] if master["leader"]), None)

    def subscription_status(self, name):
        return next((s["status"] for s in self.status()["subscriptions"] if s["name"] == name), {})

    def channel(self, name):
        """Its state, reason and holders, or {} if the archive does not know it."""
        return self._if_known("channel", channel=name)

    def values(self, channel, **parameters):
        """[] if the archive does not know it."""
        return self._if_known("data", channel=channel, **parameters).get("value", [])

    def _if_known(self, route, **parameters):
        try:
            return self.get(route, **parameters)
        except httpx.HTTPStatusError as error:
            if error.response.status_code != 404:
                raise
            return {}

    def gaps(self, channel, **parameters):
        return self.get("gaps", channel=channel, **parameters)["gaps"]

    def closed_gaps(self, channel):
        """Once none is open. A worker or an archive that is short of CPU shows as an open gap, for a moment."""

        def closed():
            gaps = self.gaps(channel)
            return all(gap["to_ns"] for gap in gaps) and [gaps]

        return self.wait(closed, f"{channel} to be covered")[0]

    # Waiting and checking.

    def wait(self, condition, what="the condition", timeout=TIMEOUT):
        """`wait_until`, through times when HTTP is away. A failure shows the end of the log."""

        def attempt():
            assert self.process.poll() is None, f"gapless up exited with {self.process.returncode}"
            try:
                return condition()
            except httpx.TransportError:
                return None
            except RequestError as error:
                if error.status not in (None, 503):
                    raise
                return None
            except httpx.HTTPStatusError as error:
                if error.response.status_code != 503:
                    raise
                return None

        try:
            return wait_until(attempt, what, timeout)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log[-6000:]}") from None

    def wait_active(self, count):
        """Until that many channels are active and none is being validated."""

        def reached():
            channels = self.status()["channels"]
            return (channels["active"], channels["validating"]) == (count, 0)

        self.wait(reached, f"{count} active channels")

    def wait_balanced(self, workers, holds, pool=None):
        """Until there are that many ready workers, and each has a fair part of that many holds. Returns them."""

        def reached():
            found = self.workers(pool)
            # The status can still list a worker that has just ended.
            loads = [worker["channels"] for worker in found if worker["state"] == "Ready" and is_alive(worker["pid"])]
            even = len(found) == len(loads) == workers and sum(loads) == holds and min(loads) >= holds // workers * 0.7
            return even and found

        return self.wait(reached, f"{workers} workers to share {holds} channels")

    def tally(self, first, last, timeout=TIMEOUT):
        """Judge counters from their `first` to their `last` counts, each by name, once the last can be read."""
        tally = Tally()
        pending = dict(last)

        def judge_those_that_are_complete():
            while names := list(itertools.islice(pending, _CHANNELS_PER_READ)):
                with Client(self.url, self._token) as client:
                    tables = client.read_many(names)
                for name in names:
                    if not len(values := tables[name]["value"]) or values.max() < pending[name]:
                        return False
                    tally.add(name, values, int(first[name]), int(pending.pop(name)))
            return True

        self.wait(judge_those_that_are_complete, "the last counts to be readable", timeout)
        return tally


@pytest.fixture
def site():
    """One that is not yet started, so that a test can write its resources first."""
    made = Site()
    yield made
    print(made.log)
    made.close()
