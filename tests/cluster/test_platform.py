"""The Master's Kubernetes side against a real API server, with the chart's Role and with the test as its core."""

import asyncio
import itertools
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gapless_operator.core.model.status import (
    Explained,
    JobCounts,
    Notice,
    PoolStatus,
    RunCounts,
    SubscriptionStatus,
    WorkflowStatus,
)
from gapless_operator.kubernetes.api import Api
from gapless_operator.kubernetes.lease import LeaseLock
from gapless_operator.kubernetes.platform import KubernetesPlatform
from gapless_operator.lock import LockState, LockUnavailable
from gapless_operator.resources import Resources
from tests.cluster.drivers.chart import prepare_for_masters, render
from tests.cluster.drivers.kubectl import Kubectl, condition_of, resource
from tests.cluster.sandbox import tools
from tests.support.waiting import eventually

RECORDING = SubscriptionStatus(1, "default", False, 1, 1, 0, 0, 0, 0, 0, 0, (), ())
_numbers = itertools.count()


def subscription(name, labels=None, secret=None, **spec):
    source = {"protocol": "ca", **({"secret": secret} if secret else {})}
    return resource("Subscription", name, {"source": source, "channels": [name.upper()], **spec}, labels)


@pytest.fixture
def kubectl(control_plane, monkeypatch):
    kubectl = Kubectl(control_plane.kubeconfig, f"test-{next(_numbers)}", tools.program("kubectl"))
    monkeypatch.setenv("KUBECONFIG", str(prepare_for_masters(control_plane, kubectl)))
    return kubectl


@asynccontextmanager
async def master(leading=True):
    platform, resources = KubernetesPlatform(SimpleNamespace(name="master-1")), Resources()
    running = asyncio.create_task(platform.run(resources))
    try:
        await eventually(lambda: resources.synced or running.done(), "the first sweep")
        platform.lead(leading)
        yield platform, resources
    finally:
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running


async def found(kubectl, what, condition=bool):
    """The object KIND/NAME, once it exists and meets the condition."""
    kind, name = what.split("/")

    async def look():
        listed = await asyncio.to_thread(kubectl.get, f"{kind} --field-selector=metadata.name={name}")
        return next(filter(condition, listed), None)

    return await eventually(look, what, interval=0.2)


def with_reason(reason):
    return lambda each: condition_of(each).get("reason") == reason


async def test_of_two_masters_that_saw_the_same_lease_only_one_gets_it(kubectl):
    api = Api.from_environment()
    first, second = LeaseLock(api), LeaseLock(api)
    for winner, loser in ((first, second), (second, first)):
        seen = await winner.read()
        assert await loser.read() == seen
        taken = await winner.swap(seen, "winner@here")
        assert await loser.swap(seen, "loser@there") is None
        assert await loser.read() == taken == LockState("winner@here", taken.version)
        renewed = await winner.swap(taken, "winner@here")
        assert renewed.version != taken.version
        assert (await winner.swap(renewed, "")).holder == ""
    assert kubectl.get("lease/gapless")["spec"]["leaseTransitions"] == 1
    seen = await first.read()
    kubectl("delete lease/gapless")
    assert await first.swap(seen, "winner@here") is None
    await api.close()


async def test_a_standby_has_every_resource_when_it_is_synced_and_writes_nothing(kubectl):
    kubectl.apply(*(subscription(f"s{n}") for n in range(30)), resource("WorkerPool", "own", {}))
    async with master(leading=False) as (_, resources):
        assert (len(resources.subscriptions), list(resources.pools)) == (30, ["own"])
        kubectl("label gsub/s1 class=critical")
        kubectl("delete gsub/s2")
        await eventually(lambda: resources.subscriptions["s1"].subscription.metadata.labels == {"class": "critical"})
        await eventually(lambda: "s2" not in resources.subscriptions)
    assert not kubectl.get("deployments,events")
    assert {tuple(each["status"]) for each in kubectl.get("gsub,gpool")} == {("observedGeneration",)}
    assert not any("finalizers" in each["metadata"] for each in kubectl.get("gsub,gpool"))


async def test_a_deletion_that_the_watch_missed_is_found(kubectl, control_plane):
    kubectl.apply(subscription("stays"), subscription("goes"))
    async with master(leading=False) as (platform, resources):
        kubectl("delete rolebinding/gapless-operator")
        control_plane.api_server.kill()
        with pytest.raises(LockUnavailable):
            await platform.lock.read()
        await asyncio.to_thread(control_plane.start_api_server)
        kubectl("delete gsub/goes")
        # A server that starts has no history from which a watch could resume.
        control_plane.api_server.kill()
        await asyncio.to_thread(control_plane.start_api_server)
        assert set(resources.subscriptions) == {"stays", "goes"}
        kubectl.apply(render(kubectl.namespace)["RoleBinding/gapless-operator"])
        await eventually(lambda: set(resources.subscriptions) == {"stays"})


async def test_a_status_is_written_when_it_changes_and_not_again_by_the_next_leader(kubectl):
    kubectl.apply(subscription("a"), subscription("b"))
    waiting = replace(RECORDING, active=0, waiting=1, waiting_channels=(Explained("A", "not found"),))
    async with master() as (platform, _):
        platform.subscription_status("a", waiting)
        status = (await found(kubectl, "gsub/a", with_reason("Waiting")))["status"]
        assert status["waitingChannels"] == [{"channel": "A", "reason": "not found"}]
        platform.subscription_status("a", RECORDING)
        written = await found(kubectl, "gsub/a", with_reason("Recording"))
        assert "waitingChannels" not in written["status"]
        kubectl("wait --for=condition=Ready gsub/a --timeout=0")
    async with master() as (platform, _):
        for name in "ab":
            platform.subscription_status(name, RECORDING)
        await found(kubectl, "gsub/b", with_reason("Recording"))
        assert kubectl.get("gsub/a") == written
        kubectl.patch("gsub/a --subresource=status", {"status": {"conditions": []}})
        await found(kubectl, "gsub/a", with_reason("Recording"))


async def test_a_spec_that_only_the_model_refuses_is_reported_and_its_last_good_version_stays(kubectl):
    kubectl.apply(subscription("a", retention="1y"))
    async with master() as (_, resources):
        kubectl.apply(subscription("a", retention="200y1d"))
        assert "spec.retention" in condition_of(await found(kubectl, "gsub/a", with_reason("Invalid")))["message"]
        assert resources.subscriptions["a"].subscription.spec.retention == 365 * 86400
        assert [problem.file for problem in resources.problems] == ["Subscription/a"]


async def test_a_master_that_starts_after_a_bad_edit_takes_the_last_good_version_from_the_one_before(kubectl, archive):
    kubectl.apply(subscription("a", retention="1y"))
    async with master() as (platform, _):
        remembering = asyncio.create_task(platform.remember(archive.database, epoch=0))
        await eventually(lambda: archive.sql("SELECT FROM last_good WHERE name = 'a'"))
        remembering.cancel()
    kubectl.apply(subscription("a", retention="200y1d"))
    async with master(leading=False) as (platform, resources):
        await platform.recall(archive.database)
        platform.lead(True)
        assert resources.subscriptions["a"].subscription.spec.retention == 365 * 86400
        assert "last good" in condition_of(await found(kubectl, "gsub/a", with_reason("Invalid")))["message"]


async def test_a_pool_becomes_an_owned_deployment_and_budget_that_heal(kubectl):
    spec = {
        "replicas": 3,
        "hostNetwork": True,
        "nodeSelector": {"network": "controls"},
        "tolerations": [{"key": "controls", "operator": "Exists"}],
        "resources": {"requests": {"cpu": 2, "memory": "1Gi"}},
        "env": [{"name": "GAPLESS_LOG_LEVEL", "value": "DEBUG"}],
        "volumes": [{"name": "spool", "persistentVolumeClaim": {"claimName": "shared"}}],
    }
    kubectl.apply(resource("WorkerPool", "own", spec))
    async with master():
        for kind in ("pdb", "deployment"):
            made = await found(kubectl, f"{kind}/gapless-worker-own")
            assert made["metadata"]["ownerReferences"][0]["uid"] == kubectl.get("gpool/own")["metadata"]["uid"]
        pod = made["spec"]["template"]["spec"]
        assert (pod["hostNetwork"], pod["nodeSelector"]) == (True, spec["nodeSelector"])
        assert pod["tolerations"] == spec["tolerations"]
        assert pod["containers"][0]["resources"] == {"requests": {"cpu": "2", "memory": "1Gi"}}
        assert spec["env"][0] in pod["containers"][0]["env"]
        assert spec["volumes"][0] in pod["volumes"]

        kubectl("rollout restart deployment/gapless-worker-own")
        kubectl("scale deployment/gapless-worker-own --replicas=1")
        healed = await found(kubectl, "deployment/gapless-worker-own", lambda each: each["spec"]["replicas"] == 3)
        assert "kubectl.kubernetes.io/restartedAt" in healed["spec"]["template"]["metadata"]["annotations"]
        kubectl("delete pdb/gapless-worker-own")
        await found(kubectl, "pdb/gapless-worker-own")


async def test_a_pool_whose_pod_is_refused_says_why_and_holds_up_no_other(kubectl):
    kubectl.apply(
        resource("WorkerPool", "a", {"volumes": [{"name": "files", "configMap": {"naem": "x"}}]}),
        resource("WorkerPool", "b", {"volumeMounts": [{"name": "nowhere", "mountPath": "/x"}]}),
    )
    async with master() as (platform, _):
        for name, culprit in (("a", "naem"), ("b", "nowhere")):
            platform.pool_status(name, PoolStatus(0, 0, 0))
            assert culprit in condition_of(await found(kubectl, f"gpool/{name}", with_reason("Refused")))["message"]
        await found(kubectl, "deployment/gapless-worker-default")


async def test_the_charts_pools_follow_its_values_and_keep_a_scale_until_those_change(kubectl):
    def upgrade(**values):
        kubectl.apply(render(kubectl.namespace, **values)["ConfigMap/gapless-release"])

    async with master() as (_, resources):
        await found(kubectl, "gpool/default")
        kubectl("scale gpool/default --replicas=5")
    async with master() as (_, resources):
        upgrade(image={"tag": "next"}, pools={"validator": None})
        upgraded = await found(kubectl, "deployment/gapless-worker-default", lambda each: "gapless:next" in str(each))
        assert upgraded["spec"]["replicas"] == 5
        await eventually(lambda: list(resources.pools) == ["default"])
        upgrade(pools={"default": {"replicas": 4}})
        await found(kubectl, "deployment/gapless-worker-default", lambda each: each["spec"]["replicas"] == 4)


async def test_a_sources_secret_is_mounted_in_the_pools_that_could_serve_it_unless_it_is_gaplesss_own(kubectl):
    def mounted(deployment):
        mounts = deployment["spec"]["template"]["spec"]["containers"][0]["volumeMounts"]
        return {each["mountPath"].rpartition("/")[2] for each in mounts if "/secrets/" in each["mountPath"]}

    kubectl.apply(
        resource("WorkerPool", "critical", {"selector": {"matchLabels": {"class": "critical"}}}),
        resource("WorkerPool", "pilots", {"role": "Process"}),
        subscription("a", {"class": "critical"}, secret="plc.one"),
        subscription("b", secret="broker"),
        subscription("c", secret="gapless-postgres"),
    )
    expected = {"critical": {"plc.one"}, "pilots": set(), "default": {"plc.one", "broker"}}
    async with master() as (platform, _):
        for pool, secrets in {**expected, "validator": expected["default"]}.items():
            assert mounted(await found(kubectl, f"deployment/gapless-worker-{pool}")) == secrets
        platform.subscription_status("c", RECORDING)
        await found(kubectl, "gsub/c", with_reason("SecretWithheld"))
        kubectl("delete gsub/b")
        await found(kubectl, "deployment/gapless-worker-default", lambda each: mounted(each) == {"plc.one"})


async def test_a_workflow_reaches_the_master_and_its_progress_reaches_kubectl(kubectl):
    spec = {"input": {"matchLabels": {"kind": "raw"}}, "steps": [{"name": "copy", "command": ["true"]}]}
    kubectl.apply(resource("Workflow", "reduce", spec))
    async with master() as (platform, resources):
        assert resources.workflows["reduce"].workflow.spec.steps[0].name == "copy"
        progress = WorkflowStatus(1, "pilots", 2, RunCounts(1, 2, 3, 4, 5), JobCounts(6, 7, 8, 9), "exit code 1")
        platform.workflow_status("reduce", progress)
        written = await found(kubectl, "gwf/reduce", with_reason("Piloted"))
        assert condition_of(written, "Parked")["message"] == "exit code 1"
        assert kubectl("get gwf --no-headers").split()[:8] == ["reduce", "1", "2", "3", "4", "7", "6", "True"]
        kubectl("delete gwf/reduce")
        await eventually(lambda: not resources.workflows)


async def test_a_notice_becomes_an_event_of_its_resource(kubectl):
    kubectl.apply(resource("WorkerPool", "own", {}))
    async with master() as (platform, _):
        platform.notice(Notice("WorkerPool", "own", "WorkerLost", "w-1 is lost", warning=True))
        platform.notice(Notice("WorkerPool", "deleted", "Drained", "w-2 has stopped"))
        await eventually(lambda: asyncio.to_thread(kubectl.events, "Drained"), interval=0.2)
    assert kubectl("describe gpool/own").splitlines()[-1].split()[:2] == ["Warning", "WorkerLost"]
