"""A Gapless of real processes on two hosts, recording a real IOC's counters and the untidy sources."""

import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from random import Random

import httpx

from gapless.addresses import free_port
from gapless_common.resources.snapshot import Snapshot
from tests.chaos.hosts import FAR, NEAR, Disk, Hosts
from tests.chaos.sources import SOURCE_TYPES
from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.replication import ReplicatedPostgres
from tests.support.site import pool, subscription, user_environment
from tests.support.stores import Redis, start_process
from tests.support.waiting import wait_until

PERIOD = 0.1
NAMES = {1: counter_names(60, "ONE:"), 2: counter_names(60, "TWO:")}
WORKERS = {"near-1": NEAR, "near-2": NEAR, "far-1": FAR, "far-2": FAR}
MASTERS = {"master-near": NEAR, "master-far": FAR}
_MASTER_PORT = 7460


class Service:
    def __init__(self, log, wrapper, module, variables):
        self._log, self._variables = log, variables
        self._command = [*wrapper, sys.executable, "-m", *module.split()]
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            environment = user_environment(**{f"GAPLESS_{name}": str(value) for name, value in self._variables.items()})
            self.process = start_process(self._command, signal.SIGKILL, env=environment, stdout=log, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class Plant(ExitStack):
    def __init__(self, root, protocols, random):
        super().__init__()
        self.root = root
        self.services = {}
        self._protocols, self._random = protocols, random
        # When each run of the IOC began. Its counters begin again each time.
        self.ioc_starts = [time.time_ns()]

    def start(self):
        self.hosts, self.disk = Hosts(), Disk(self.root / "disk")
        self.callback(self.hosts.close)
        self.callback(self.disk.close)
        records = "".join(counter_database(len(names), PERIOD, names[0][:4]) for names in NAMES.values())
        self.ioc = self.enter_context(Ioc(records, address=NEAR))
        self.postgres = ReplicatedPostgres([self.disk.folder / "postgres-1", self.disk.folder / "postgres-2"], NEAR)
        self.callback(self._keep_store_logs)
        self.callback(self.postgres.close)
        self.sources = {p: SOURCE_TYPES[p](p, self.root, Random(self._random.random())) for p in self._protocols}
        self.channels = [channel for source in self.sources.values() for channel in source.channels]
        for source in self.sources.values():
            self.callback(source.kill)
        with ThreadPoolExecutor() as threads:
            started = [threads.submit(source.start) for source in self.sources.values()]
            self.postgres.start()
            self.redis = self.enter_context(Redis(self.disk.folder / "redis", host=NEAR))
        for each in started:
            each.result()
        self._start_services()
        self.wait_until_well()

    def _keep_store_logs(self):
        for log in self.disk.folder.glob("*/server.log"):
            shutil.copy(log, self.root / f"{log.parent.name}.log")

    def _start_services(self):
        resources = [pool("default", len(WORKERS)), pool("validators", role="Validate")]
        resources += [subscription(f"replicas-{n}", names, self.ioc.endpoint, replicas=n) for n, names in NAMES.items()]
        resources += [each for source in self.sources.values() for each in source.subscriptions()]
        specs = [each["spec"] for each in resources if each["kind"] == "Subscription"]
        self._holds = sum(spec["replicas"] * len(spec["channels"]) for spec in specs)
        entries = [{"resource": resource, "file": "", "createdNs": 0} for resource in resources]
        (snapshot := self.root / "resources.json").write_text(Snapshot(entries=entries).model_dump_json())
        (storage := self.disk.folder / "archive").mkdir()
        listen = f"127.0.0.1:{free_port()}"
        self.http = self.enter_context(httpx.Client(base_url=f"http://{listen}/api/v1", timeout=60, trust_env=False))
        for name, host in MASTERS.items():
            self._serve(name, host, "gapless_operator", SNAPSHOT=snapshot, LISTEN=f"{host}:{_MASTER_PORT}")
        for name in ("ingest-1", "ingest-2", "http", "upkeep"):
            module = f"gapless_archive {name.partition('-')[0]}"
            self._serve(name, NEAR, module, LISTEN=listen, STORAGE=storage, WINDOW_AGE="45s")
        masters = " ".join(f"{host}:{_MASTER_PORT}" for host in MASTERS.values())
        for name, host in {**WORKERS, "validator": NEAR}.items():
            role = {"POOL": "validators", "ROLE": "Validate"} if name == "validator" else {}
            spool = self.disk.folder / f"spool-{host}"
            self._serve(name, host, "gapless_worker", MASTERS=masters, NODE=host, SPOOL_DIR=spool, **role)

    def _serve(self, name, host, module, **variables):
        variables |= {"NAME": name, "DATABASE_URL": self.postgres.url, "REDIS_URL": self.redis.url}
        wrapper = self.hosts.on_far if host == FAR else []
        self.services[name] = Service(self.root / f"{name}.log", wrapper, module, variables)
        self.callback(self.services[name].kill)

    def get(self, route, **parameters):
        return self.http.get(route, params=parameters).raise_for_status().json()

    def values(self, names, **parameters):
        return self.http.post("values", json={"channel": names, **parameters}).raise_for_status().json()

    def leader(self):
        return wait_until(lambda: next((m["name"] for m in self.get("status")["masters"] if m["leader"]), None))

    def wait_until_stored(self):
        """Until the archive has all that the workers have now. Their batches are in order, so the counters show it."""
        since = time.time_ns() + 10**9
        wait_until(lambda: min(self.values(NAMES[1] + NAMES[2])["time_ns"]) > since, "the last updates", interval=0.5)

    def freeze_counters(self):
        """Returns once their last counts can be read."""
        last = self.ioc.freeze(names := NAMES[1] + NAMES[2])
        wait_until(lambda: self.values(names)["value"] == [last[name] for name in names], "the last counts")

    def wait_until_well(self):
        """Until all is as before the fault, so that faults come one at a time. No process may have died of it."""
        since, complaint = time.time_ns(), "HTTP does not answer"
        counters = NAMES[1] + NAMES[2] + [c.name for c in self.channels if c.signal == "counter"]

        def well():
            nonlocal complaint
            dead = [name for name, service in self.services.items() if service.process.poll() is not None]
            assert not dead, f"{', '.join(dead)} died"
            with suppress(httpx.HTTPError):
                complaint = self._complaint(since, counters)
            return not complaint

        try:
            wait_until(well, "Gapless to recover", timeout=180, interval=0.5)
        except AssertionError as error:
            raise AssertionError(f"{error}: {complaint}") from None

    def _complaint(self, since, counters):
        status = self.get("status")
        pids = {self.services[name].process.pid for name in [*MASTERS, *WORKERS, "validator"]}
        if {process["pid"] for process in status["masters"] + status["workers"]} != pids:
            return "not every Master and worker is there"
        if sum(master["leader"] for master in status["masters"]) != 1:
            return "there is no one leader"
        holds = self._holds
        loads = [worker["channels"] for worker in status["workers"] if worker["role"] == "Acquire"]
        if sum(w["channels"] for w in status["workers"]) != holds or max(loads) - min(loads) > 0.2 * holds / len(loads):
            return f"the workers hold {loads}"
        for name, found in ((entry["name"], entry["status"]) for entry in status["subscriptions"]):
            if found["active"] != found["channels"] or found["degraded"] or found["disconnected"]:
                return f"the Subscription {name} has the status {found}"
        newest = zip(counters, self.values(counters)["time_ns"], strict=True)
        if old := [name for name, time_ns in newest if (time_ns or 0) < since]:
            return f"nothing new is stored of {old[:5]}"
        if any(w["unstored_bytes"] > 50_000 for w in status["workers"]):
            return "not all that was recorded is stored"
        return ""
