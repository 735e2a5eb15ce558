"""10,000 Subscriptions on a real API server, with three Masters, real workers and a real IOC.

It builds etcd, kube-apiserver, kubectl and helm if the cluster tests have not.
"""

import asyncio
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import orjson
import psutil
from prometheus_client.parser import text_string_to_metric_families

from gapless.addresses import LOOPBACK, free_port
from gapless_operator.kubernetes.api import Api
from gapless_operator.kubernetes.kinds import LEASE, LEASE_NAME, SUBSCRIPTION
from tests.bench.figure import Figure
from tests.cluster.drivers.chart import prepare_for_masters
from tests.cluster.drivers.kubectl import Kubectl, condition_of, resource
from tests.cluster.sandbox import tools
from tests.cluster.sandbox.control_plane import on_loopback
from tests.support.epics.ioc import Ioc, counter_database, counter_names, loopback_variables
from tests.support.stores import Postgres, Redis, start_process
from tests.support.waiting import wait_until

NAMESPACE = "bench"
_CREATORS = 8
_PATIENCE = 900


def run(scale: float) -> list[Figure]:
    count, idle_seconds = round(10_000 * scale), max(10, 30 * scale)
    with ExitStack() as stack:
        plane = stack.enter_context(on_loopback())
        client = stack.enter_context(plane.client())
        ioc = stack.enter_context(Ioc(counter_database(count, period=10)))
        kubectl = Kubectl(plane.kubeconfig, NAMESPACE, tools.program("kubectl"))
        kubectl.install_crds()
        masters = _start_gapless(stack, prepare_for_masters(plane, kubectl))

        def leader():
            lease = client.get(LEASE.path(NAMESPACE, LEASE_NAME)).json()
            return lease.get("spec", {}).get("holderIdentity", "").partition("@")[0]

        first = wait_until(leader, "a leader")
        wait_until(lambda: sum(pool["status"].get("channels") == 0 for pool in kubectl.get("gpool")) == 2, "the pools")
        measured = {
            "the API server": plane.api_server.process,
            "etcd": plane.etcd.process,
            "the leader": psutil.Process(masters[first].pid),
            "a standby": psutil.Process(masters[min(masters.keys() - {first})].pid),
        }
        cpu_before = {name: sum(process.cpu_times()[:2]) for name, process in measured.items()}
        plane.write_kubeconfig(admin := plane.folder / "admin", plane.token, NAMESPACE)
        os.environ["KUBECONFIG"] = str(admin)
        began = time.monotonic()
        created_at, ready_at = asyncio.run(_create_and_wait(client, counter_names(count), ioc.endpoint))
        cpu = {name: sum(process.cpu_times()[:2]) - cpu_before[name] for name, process in measured.items()}
        memory = measured["the leader"].memory_info().rss

        writes = _writes(client)
        time.sleep(idle_seconds)
        stopped = time.monotonic()
        masters[first].send_signal(signal.SIGTERM)
        wait_until(lambda: leader() not in ("", first), "a new leader", interval=0.02)
        takeover = time.monotonic() - stopped
        time.sleep(idle_seconds)
        idle_writes = _writes(client) - writes

    return [
        Figure(f"{count:,} Subscriptions: from the first created to all Ready", ready_at - began, "s", at_most=120),
        Figure("  of that, creating them", created_at - began, "s"),
        *(Figure(f"  CPU of {name} per Subscription", 1000 * used / count, "ms") for name, used in cpu.items()),
        Figure("  status writes per Subscription", writes / count, ""),
        Figure("  memory of the leader", memory / 2**20, "MiB"),
        Figure(f"Writes to them in {2 * idle_seconds:g} s idle, with a change of leader", idle_writes, "", at_most=0),
        Figure("From the leader's SIGTERM until a standby holds the Lease", takeover, "s", at_most=2),
    ]


def _start_gapless(stack, kubeconfig):
    """What the chart would run, as processes. Returns the Masters by name."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    stores = {"DATABASE_URL": stack.enter_context(Postgres()).url, "REDIS_URL": stack.enter_context(Redis()).url}
    environment = {**os.environ, **loopback_variables(), "KUBECONFIG": str(kubeconfig)}

    def start(*module, **settings):
        settings = {"LOG_LEVEL": "WARNING", **stores, **settings}
        variables = {f"GAPLESS_{name}": str(value) for name, value in settings.items()}
        process = start_process([sys.executable, "-m", *module], signal.SIGKILL, env=environment | variables)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    addresses = {f"master-{number}": f"{LOOPBACK}:{free_port()}" for number in range(3)}
    start("gapless_archive", "ingest")
    for number, (pool, role) in enumerate([("default", "Acquire"), ("default", "Acquire"), ("validator", "Validate")]):
        masters = " ".join(addresses.values())
        start("gapless_worker", NAME=f"worker-{number}", POOL=pool, ROLE=role, MASTERS=masters, SPOOL_DIR=folder)
    return {name: start("gapless_operator", NAME=name, LISTEN=address) for name, address in addresses.items()}


async def _create_and_wait(client, channels, endpoint):
    """When the last was created, and when all were Ready."""
    api, waiting = Api.from_environment(), enumerate(channels)

    async def create():
        for number, channel in waiting:
            spec = {"source": {"protocol": "ca", "endpoint": endpoint}, "channels": [channel]}
            await api.create(SUBSCRIPTION, resource("Subscription", f"s{number}", spec))

    watching = asyncio.create_task(asyncio.to_thread(_watch_until_ready, client, len(channels)))
    await asyncio.gather(*(create() for _ in range(_CREATORS)))
    created_at = time.monotonic()
    await api.close()
    return created_at, await watching


def _watch_until_ready(client, count):
    ready, deadline = set(), time.monotonic() + _PATIENCE
    # The server ends a watch that falls behind. A new one begins with every object as it is then.
    while (left := round(deadline - time.monotonic())) > 0:
        query = {"watch": "true", "timeoutSeconds": left}
        with client.stream("GET", SUBSCRIPTION.path(NAMESPACE), params=query, timeout=None) as events:
            for event in map(orjson.loads, events.iter_lines()):
                if event["type"] != "ERROR":
                    is_ready = condition_of(event["object"]).get("status") == "True"
                    (ready.add if is_ready else ready.discard)(event["object"]["metadata"]["name"])
                if len(ready) == count:
                    return time.monotonic()
    raise TimeoutError(f"{len(ready)} of {count} Subscriptions are Ready")


def _writes(client):
    """Requests to change a Subscription, by the server's own count, which includes those that changed nothing."""
    lines = [line for line in client.get("/metrics").text.splitlines() if line.startswith("apiserver_request_total")]
    samples = (sample for family in text_string_to_metric_families("\n".join(lines)) for sample in family.samples)
    changes = (each for each in samples if each.labels["verb"] in ("PATCH", "APPLY", "PUT"))
    return sum(each.value for each in changes if each.labels["resource"] == SUBSCRIPTION.plural)
