"""The chart, installed as a user would, with an IOC whose counters it records."""

import base64
import json
import re
from contextlib import contextmanager, suppress

import httpx

from tests.cluster.drivers.chart import CHART
from tests.cluster.drivers.kubectl import Refused, condition_of, resource, until
from tests.cluster.sandbox import REPOSITORY
from tests.support.epics.ioc import counter_names
from tests.support.waiting import wait_until

# The example records the first five. Tests that add a Subscription take counters from SPARE.
_COUNTERS = counter_names(100, "DEMO:COUNTER:")
SINGLE, DOUBLE, SPARE = _COUNTERS[5:45], _COUNTERS[45:65], _COUNTERS[65:]
_NO_BROADCASTS = [
    *({"name": f"EPICS_{name}_AUTO_ADDR_LIST", "value": "NO"} for name in ("CA", "PVA")),
    *({"name": f"EPICS_{name}_ADDR_LIST", "value": "127.0.0.1"} for name in ("CA", "PVA")),
]
# A pod's processes share a PID namespace, so this reaches only the one in the pod where it runs.
_KILL = """import psutil, sys
(process,) = (each for each in psutil.process_iter() if each.cmdline()[1:] == ["-m", sys.argv[1]])
process.kill()"""


def subscription(name, channels, labels=None, source=None, **spec):
    source = {"protocol": "ca", "nameServers": ["demo-ioc:5064"], **(source or {})}
    return resource("Subscription", name, {"source": source, "channels": channels, **spec}, labels)


class Installation:
    def __init__(self, kubectl, image):
        self.kubectl, self.image = kubectl, image
        self.notes = ""
        repository, _, tag = image.rpartition(":")
        self._values = {"image": {"repository": repository, "tag": tag}, "env": _NO_BROADCASTS}
        # Of each counter: the time and value up to which it has been found whole.
        self._checked = {}

    def install(self, **values):
        """Install, or upgrade with the values so far and these. `settle` waits for the outcome."""
        self._values.update(values)
        self.notes = self.kubectl.helm("upgrade --install --values=- gapless", CHART, text=json.dumps(self._values))

    def start_recording(self):
        example = (REPOSITORY / "examples/kubernetes/counters.yaml").read_text()
        self.kubectl.wait_for_crds()
        self.kubectl("apply --filename=-", text=re.sub("image: .*", f"image: {self.image}", example))
        self.kubectl.apply(subscription("single", SINGLE), subscription("double", DOUBLE, replicas=2))
        self.settle()
        self.count_from_now()

    def settle(self):
        """Wait until every rollout is over, the old pods are gone, and the counters have all their holders."""
        pending = []

        def settled():
            objects = self.kubectl.get("deployments,statefulsets,pods,gpool,gsub")
            pending[:] = [f"{each['kind']}/{each['metadata']['name']}" for each in objects if not _is_settled(each)]
            pending.extend(_behind_the_chart(objects, self.kubectl.get("configmap/gapless-release")))
            return not pending

        until(settled, pending)

    def pods(self, selector="app.kubernetes.io/name=gapless"):
        """By name, those that are running and not stopping."""
        pods = self.kubectl.get(f"pods --field-selector=status.phase=Running --selector={selector}")
        return {pod["metadata"]["name"]: pod for pod in pods if "deletionTimestamp" not in pod["metadata"]}

    def workers(self, pool="default"):
        return self.pods(f"gapless.dev/pool={pool}")

    def leader(self):
        """The name of the pod that holds the Lease."""
        return self.kubectl.get("lease/gapless")["spec"].get("holderIdentity", "").partition("@")[0]

    def kill(self, pod, module):
        """The container may end before the command can report, so the restart is what shows that it worked."""

        def restarts():
            return self.kubectl.get(f"pod/{pod}")["status"]["containerStatuses"][0]["restartCount"]

        before = restarts()
        self.kubectl(f"exec {pod} -- sh -c", '(sleep 1; python -c "$0" "$1") >/dev/null 2>&1 &', _KILL, module)
        until(lambda: restarts() > before, f"{pod} to be killed")

    def secret(self, name):
        return {key: base64.b64decode(value) for key, value in self.kubectl.get(f"secret/{name}")["data"].items()}

    @contextmanager
    def http(self, token="read-token"):
        """A client of the archive, with the token of that name."""
        headers = {"Authorization": f"Bearer {self.secret('gapless-tokens')[token].decode()}"} if token else {}
        with (
            self.kubectl.forward("service/gapless-archive", 8460) as port,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=90, trust_env=False) as client,
        ):
            yield client

    def read(self, path, **parameters):
        with self.http() as client:
            return client.get(path, params=parameters).raise_for_status().json()

    def count_from_now(self):
        """Forget the past, such as a time when nothing was meant to be recorded."""
        self._checked = dict.fromkeys([*_COUNTERS[:5], *SINGLE, *DOUBLE], (self.time_at_ioc(), None))
        self.check_counters()

    @contextmanager
    def losing_nothing(self):
        """Settles after the block, then checks the counters from the previous check to beyond the block's end."""
        self.settle()
        try:
            yield
            self.settle()
            self.check_counters()
        except BaseException:
            # One test's loss must not fail the next.
            self._checked = dict.fromkeys(self._checked, (self.time_at_ioc(), None))
            raise

    def check_counters(self):
        end = self.time_at_ioc()
        with self.http() as client:
            for name, (start, last) in self._checked.items():
                self._checked[name] = _check_counter(client, name, start, last, end)

    def describe(self):
        """For the report of a test that has failed."""
        parts = []
        with suppress(Refused):
            parts.append(self.kubectl("get gapless,pods,pvc --output=wide"))
            parts.append("\n".join(self.kubectl("events").splitlines()[-40:]))
            logs = "logs --selector=app.kubernetes.io/name=gapless --all-containers --prefix --ignore-errors --tail=25"
            parts.append(self.kubectl(logs))
        return "\n\n".join(parts)

    def time_at_ioc(self):
        return int(self.kubectl("exec deployment/demo-ioc -- date +%s%N"))


def _check_counter(client, name, start, last, end):
    """It must count on from `last` at `start` to beyond `end`. Returns its newest time and value."""
    seconds, nanoseconds = divmod(start, 10**9)
    newest, breaks = [], []

    def read():
        reply = client.get("/api/v1/data", params={"channel": name, "from": f"{seconds}.{nanoseconds:09}"})
        if reply.is_success and (data := reply.json())["time_ns"]:
            values = data["value"]
            before = [(values[0] if last is None else last) - 1, *values]
            breaks[:] = [(a, b) for a, b in zip(before, values, strict=False) if b != a + 1]
            newest[:] = data["time_ns"][-1], values[-1]
        return newest and newest[0] > end

    until(read, f"new samples of {name}")
    # While a channel moves, its new holder's batch may be stored before the old one's last.
    if breaks:
        gaps = client.get("/api/v1/gaps", params={"channel": name}).json()
        wait_until(
            lambda: read() and not breaks, f"{name} to be whole: it steps {breaks[:10]}, with {gaps}", interval=1
        )
    return tuple(newest)


def _is_settled(each):
    kind, metadata, status = each["kind"], each["metadata"], each.get("status", {})
    if "deletionTimestamp" in metadata:
        return False
    if kind in ("Deployment", "StatefulSet"):
        counts = {status.get(name, 0) for name in ("replicas", "updatedReplicas", "readyReplicas")}
        return status.get("observedGeneration") == metadata["generation"] and counts == {each["spec"]["replicas"]}
    if kind == "WorkerPool":
        return condition_of(each).get("status") == "True"
    if kind == "Subscription" and "demo-ioc:5064" in each["spec"]["source"].get("nameServers", ()):
        return (condition_of(each).get("status"), condition_of(each, "Degraded").get("status")) == ("True", "False")
    return True


def _behind_the_chart(objects, release):
    """Pools that the operator has yet to create, or to roll, after an install or an upgrade."""
    template = json.loads(release["data"]["pods"])["Acquire"]
    wanted = template["metadata"].get("annotations", {}).items(), template["spec"]["containers"][0]["image"]
    deployments = {each["metadata"]["name"]: each for each in objects if each["kind"] == "Deployment"}
    for pool in json.loads(release["data"]["pools"]):
        pod = deployments.get(f"gapless-worker-{pool}", {}).get("spec", {}).get("template")
        annotations = pod and pod["metadata"].get("annotations", {}).items()
        if not pod or not wanted[0] <= annotations or wanted[1] != pod["spec"]["containers"][0]["image"]:
            yield f"the Deployment of {pool}"
