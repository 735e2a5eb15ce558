"""The chart, rendered without a cluster."""

import json

import yaml

from tests.cluster.drivers.kubectl import run
from tests.cluster.sandbox import REPOSITORY, tools

CHART = REPOSITORY / "charts/gapless"


def render(namespace="default", **values):
    """Its objects but for the CRDs, by KIND/NAME."""
    options = [f"--namespace={namespace}", "--kube-version=1.37.0", "--set=crds.install=false", "--values=-"]
    text = run(tools.program("helm"), "template", "gapless", CHART, *options, text=json.dumps(values))
    return {f"{each['kind']}/{each['metadata']['name']}": each for each in yaml.safe_load_all(text) if each}


def pods_in(objects):
    """The template of every kind of pod, the workers' too."""
    pods = json.loads(objects["ConfigMap/gapless-release"]["data"]["pods"])
    for name, each in objects.items():
        if pod := each if each["kind"] == "Pod" else each.get("spec", {}).get("template"):
            pods[name.partition("/gapless-")[2]] = {"metadata": pod["metadata"], "spec": pod["spec"]}
    return pods


def prepare_for_masters(plane, kubectl, **values):
    """Give the namespace what a Master reads, and return a kubeconfig with no more rights than the chart grants."""
    objects = render(kubectl.namespace, **values)
    kubectl("create namespace", kubectl.namespace)
    kinds = ("ServiceAccount", "Role", "RoleBinding", "ConfigMap")
    kubectl.apply(*(each for each in objects.values() if each["kind"] in kinds))
    path = plane.folder / f"{kubectl.namespace}.kubeconfig"
    plane.write_kubeconfig(path, kubectl("create token gapless-operator").strip(), kubectl.namespace)
    return path
