"""No value of a real IOC's counters is missing or repeated, whatever an administrator does."""

import json

import pytest

from tests.cluster.drivers.installation import SINGLE, SPARE, subscription
from tests.cluster.drivers.kubectl import PATIENCE, condition_of, resource, until
from tests.cluster.sandbox import REPOSITORY

DEDICATED = {"selector": {"matchLabels": {"class": "dedicated"}}}


def holders(gapless, channel):
    return set(gapless.read("/api/v1/channel", channel=channel)["holders"])


def busy_workers(gapless):
    workers = gapless.read("/api/v1/status")["workers"]
    return {worker["name"] for worker in workers if worker["channels"] and worker["role"] == "Acquire"}


def test_helm_test_passes(gapless):
    assert "helm test -n gapless-test gapless" in gapless.notes
    assert "Succeeded" in gapless.kubectl.helm(f"test gapless --timeout={PATIENCE}s")


def test_the_examples_are_taken_up_and_say_why_they_wait(gapless):
    """They name an IOC on loopback, and a pod has none there."""
    kubectl = gapless.kubectl
    with gapless.losing_nothing():
        kubectl("apply --filename", REPOSITORY / "examples")
        until(lambda: condition_of(kubectl.get("gsub/ring-vacuum")).get("reason") == "Waiting", "the waiting room")
        status = kubectl.get("gsub/ring-vacuum")["status"]
        assert status["pool"] == "critical"
        assert status["waitingChannels"][0]["channel"].startswith("SR:VAC:")
        assert status["waitingChannels"][0]["reason"]
        kubectl("delete --filename", REPOSITORY / "examples")


def test_scaling_up_and_down(gapless):
    kubectl = gapless.kubectl
    with gapless.losing_nothing():
        kubectl("scale gpool/default --replicas=3")
        gapless.settle()
        until(lambda: busy_workers(gapless) == set(gapless.workers()), "each worker to get a share")
        scale = json.loads(kubectl("get gpool/default --subresource=scale --output=json"))["status"]
        assert scale["replicas"] == len(gapless.pods(scale["selector"])) == 3
        kubectl("scale gpool/default --replicas=1")
        until(lambda: len(kubectl.get("pods --selector=gapless.dev/pool=default")) == 1, "two workers to leave")
        kubectl("scale gpool/default --replicas=2")


def test_restarting_a_pool(gapless):
    before = gapless.workers()
    with gapless.losing_nothing():
        gapless.kubectl("rollout restart deployment/gapless-worker-default")
    after = gapless.workers()
    assert not before.keys() & after.keys()


def test_deleting_a_worker_pod(gapless):
    with gapless.losing_nothing():
        worker = min(until(lambda: holders(gapless, SINGLE[0]) & gapless.workers().keys(), "a holder"))
        gapless.kubectl("delete pod", worker)
    until(lambda: worker not in holders(gapless, SINGLE[0]), "the archive to show the new holder")
    until(lambda: any(worker in event["message"] for event in gapless.kubectl.events("Draining")), "an Event")


def test_a_label_moves_a_subscription_to_a_dedicated_pool_and_deleting_the_pool_moves_it_back(gapless):
    kubectl = gapless.kubectl
    with gapless.losing_nothing():
        kubectl.apply(resource("WorkerPool", "dedicated", DEDICATED))
        kubectl("label gsub/single class=dedicated")
        until(lambda: kubectl.get("gpool/dedicated")["status"].get("channels") == len(SINGLE), "the move")
        until(lambda: holders(gapless, SINGLE[0]) == set(gapless.workers("dedicated")), "the old holder to let go")
        until(lambda: kubectl.get("gsub/single")["status"]["pool"] == "dedicated", "the status")
    with gapless.losing_nothing():
        kubectl("delete gpool/dedicated --cascade=foreground")
        assert not kubectl.get("pods --selector=gapless.dev/pool=dedicated")
        kubectl("label gsub/single class-")
    until(lambda: holders(gapless, SINGLE[0]) <= set(gapless.workers()), "the archive to show the new holder")


def test_draining_each_node(gapless):
    """Between them the nodes hold every pod: the stores, the leader, and the only worker of a pool."""
    kubectl = gapless.kubectl
    kubectl.apply(resource("WorkerPool", "dedicated", DEDICATED))
    kubectl("label gsub/single class=dedicated")
    gapless.settle()
    before = gapless.pods()
    for node in sorted({pod["spec"]["nodeName"] for pod in before.values()}):
        with gapless.losing_nothing():
            # The IOC stands for a machine outside the cluster.
            options = f"--delete-emptydir-data --pod-selector=app.kubernetes.io/name=gapless --timeout={PATIENCE}s"
            try:
                kubectl(f"drain {node} {options}")
                gapless.settle()
                assert node not in {pod["spec"]["nodeName"] for pod in gapless.pods().values()}
            finally:
                kubectl("uncordon", node)
    with gapless.losing_nothing():
        kubectl("label gsub/single class-")
        kubectl("delete gpool/dedicated")


def test_an_upgrade_that_replaces_every_pod_and_keeps_every_secret(gapless):
    def identities():
        return {pod["metadata"]["uid"] for pod in gapless.pods().values()}

    def secrets():
        return [each["data"] for each in gapless.kubectl.get("secrets --selector=app.kubernetes.io/name=gapless")]

    with gapless.losing_nothing():
        pods_before, secrets_before = identities(), secrets()
        gapless.install(podAnnotations={"upgraded": min(pods_before)})
    assert len(identities()) == len(pods_before) == 10
    assert not identities() & pods_before
    assert secrets() == secrets_before
    assert len(secrets_before) == 5


def test_a_sources_secret_appears_in_the_workers_and_the_validator(gapless):
    kubectl = gapless.kubectl
    with gapless.losing_nothing():
        before = {**gapless.workers(), **gapless.workers("validator")}
        kubectl("create secret generic plc --from-literal=username=operator")
        kubectl.apply(subscription("with-secret", SPARE[:1], source={"secret": "plc"}))
        until(lambda: not before.keys() & gapless.pods().keys(), "the pools to roll")
    for pod in {**gapless.workers(), **gapless.workers("validator")}:
        assert kubectl(f"exec {pod} -- sh -c", "cat $GAPLESS_SECRETS_DIR/plc/username") == "operator"
    with gapless.losing_nothing():
        before = gapless.workers()
        kubectl("delete gsub/with-secret secret/plc")
        until(lambda: not before.keys() & gapless.workers().keys(), "the pool to roll")


@pytest.mark.sandbox
def test_replacing_the_only_worker_of_a_pool_on_one_nodes_network(gapless):
    """Only in the sandbox, where a node's network leads nowhere."""
    kubectl = gapless.kubectl
    enforce = f"label namespace {kubectl.namespace} --overwrite pod-security.kubernetes.io/enforce="
    spec = {**DEDICATED, "hostNetwork": True, "nodeSelector": {"kubernetes.io/hostname": "node1"}}
    kubectl(f"{enforce}privileged")
    try:
        with gapless.losing_nothing():
            kubectl.apply(resource("WorkerPool", "dedicated", spec))
            kubectl("label gsub/single class=dedicated")
            until(lambda: holders(gapless, SINGLE[0]) == set(gapless.workers("dedicated")), "the move")
            before = gapless.workers("dedicated")
            kubectl("rollout restart deployment/gapless-worker-dedicated")
        assert gapless.workers("dedicated").keys().isdisjoint(before)
    finally:
        kubectl("label gsub/single class-")
        kubectl("delete gpool/dedicated")
        kubectl(f"{enforce}restricted")
