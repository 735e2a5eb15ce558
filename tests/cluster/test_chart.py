"""What the chart makes of its values. A real API server judges the objects."""

import json

import pytest

from gapless_common.resources.base import Selector
from tests.cluster.drivers.chart import CHART, pods_in, render
from tests.cluster.drivers.kubectl import Kubectl, Refused, run
from tests.cluster.sandbox import tools

pytestmark = pytest.mark.sandbox

OWN_EVERYTHING = {
    "access": {"tokenSecret": "tokens", "masterTlsSecret": "master", "workerTlsSecret": "worker"},
    "postgres": {"externalSecret": "database"},
    "redis": {"externalSecret": "queue"},
    "archive": {"s3": {"url": "s3://bucket/site", "secret": "s3"}},
    "ingress": {"enabled": True, "host": "gapless.example", "tlsSecret": "site", "className": "edge"},
    "image": {"pullSecrets": ["pull"], "tag": 20260301},
    "podSecurityContext": {"runAsUser": None, "runAsGroup": None, "fsGroup": None},
}
TUNED = {
    "archive": {"volume": {"accessMode": "ReadWriteMany", "storageClass": "nfs"}, "nodeSelector": {"disk": "fast"}},
    "postgres": {"passwordSecret": "own", "settings": {"work_mem": 4000000}, "volume": {"existingClaim": "old"}},
    "networkPolicy": {
        "httpFrom": [{"namespaceSelector": {}}],
        "hostNetworkFrom": [{"ipBlock": {"cidr": "10.0.0.0/8"}}],
    },
    "podAnnotations": {"note": "yes"},
    "env": [{"name": "TZ", "value": "UTC"}],
    "pools": {"validator": None, "pilots": {"role": "Process"}},
}


def test_the_chart_passes_lint():
    assert "0 chart(s) failed" in run(tools.program("helm"), "lint", "--strict", "--kube-version=1.37.0", CHART)


@pytest.mark.parametrize(("name", "values"), [("plain", {}), ("own", OWN_EVERYTHING), ("tuned", TUNED)])
def test_the_objects_are_valid_and_namespaced_and_the_pods_restricted(control_plane, name, values):
    kubectl = Kubectl(control_plane.kubeconfig, name, tools.program("kubectl"))
    kubectl("create namespace", name)
    kubectl("label namespace", name, "pod-security.kubernetes.io/enforce=restricted")
    for account in ("default", "gapless-operator"):
        kubectl("create serviceaccount", account)
    objects = render(name, **values)
    assert {each["metadata"]["namespace"] for each in objects.values()} == {name}
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {**pod["metadata"], "name": key.lower()}, "spec": pod["spec"]}
        for key, pod in pods_in(objects).items()
    ]
    assert kubectl.apply(*objects.values(), *pods, options="--dry-run=server").count("\n") == len(objects) + len(pods)


def test_with_the_users_own_stores_and_secrets_it_brings_none():
    objects = render(**OWN_EVERYTHING)
    assert not {each["kind"] for each in objects.values()} & {"Secret", "StatefulSet", "PersistentVolumeClaim"}
    archive = pods_in(objects)["archive"]["spec"]
    for container in archive["containers"]:
        assert container["image"].endswith(":20260301")
        variables = {each.pop("name"): each for each in container["env"]}
        assert variables["GAPLESS_DATABASE_URL"]["valueFrom"]["secretKeyRef"] == {"name": "database", "key": "url"}
        assert variables["GAPLESS_REDIS_URL"]["valueFrom"]["secretKeyRef"] == {"name": "queue", "key": "url"}
        assert variables["PGSSLMODE"]["value"] == "verify-full"
        assert variables["GAPLESS_STORAGE"]["value"] == "s3://bucket/site"
    withheld = json.loads(objects["ConfigMap/gapless-release"]["data"]["ownSecrets"])
    assert set(withheld) == {"tokens", "master", "worker", "database", "queue", "s3", "site", "pull"}


def test_archive_replicas_have_a_budget_only_if_they_can_leave_a_node_one_by_one():
    budget = "PodDisruptionBudget/gapless-archive"
    assert [budget in render(**values) for values in ({}, TUNED, OWN_EVERYTHING)] == [False, True, True]


def test_a_store_setting_reaches_the_command_as_written():
    assert "--set=work_mem=4000000" in pods_in(render(**TUNED))["postgres"]["spec"]["containers"][0]["args"]


def test_the_network_policies_admit_only_those_who_need_each_port():
    """By their meaning: the built-in cluster's network does not enforce policies."""
    objects = render()
    labels = {name: pod["metadata"]["labels"] for name, pod in pods_in(objects).items()} | {"stranger": {}}
    admitted = {}
    for policy in (each["spec"] for each in objects.values() if each["kind"] == "NetworkPolicy"):
        (rule,) = policy["ingress"]
        (target,) = (name for name in labels if Selector(**policy["podSelector"]).matches(labels[name]))
        peers = [Selector(**peer["podSelector"]) for peer in rule.get("from", [{"podSelector": {}}])]
        sources = {name for name in labels if any(peer.matches(labels[name]) for peer in peers)}
        admitted[target, *(port["port"] for port in rule["ports"])] = sources
    assert admitted == {
        ("operator", 7460): {"Acquire", "Validate", "Process"},
        ("postgres", 5432): {"operator", "archive"},
        ("redis", 6379): {"Acquire", "Validate", "archive"},
        ("archive", 8460): set(labels),
    }


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"archiv": {}}, "archiv"),
        ({"operator": {"replicas": 0}}, "operator/replicas"),
        ({"archive": {"volume": {"size": "100GB"}}}, "archive/volume/size"),
        ({"pools": {"default": {"replicaz": 2}}}, "pools.default.replicaz"),
        ({"access": {"masterTlsSecret": "only"}}, "access.workerTlsSecret"),
        ({"ingress": {"enabled": True, "host": "gapless.example"}}, "ingress.tlsSecret"),
    ],
)
def test_bad_values_are_refused_by_name(values, message):
    with pytest.raises(Refused, match=message):
        render(**values)
