"""A test that takes `gapless` gets the installed chart, recording. It must leave it as it found it.

A test that takes `control_plane` gets an API server of its own, with the CRDs and no nodes.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.cluster.drivers.installation import Installation
from tests.cluster.drivers.kubectl import Kubectl
from tests.cluster.sandbox import NODES, STATE_VARIABLE, image, tools
from tests.cluster.sandbox.control_plane import ControlPlane, on_loopback
from tests.cluster.sandbox.node import load_image

NAMESPACE = "gapless-test"
# The image's user, since Kubernetes does not apply fsGroup to a hostPath.
_USER = 10001


def pytest_configure(config):
    config.addinivalue_line("markers", "sandbox: needs the tools of the built-in cluster")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"control_plane", "sandbox_plane"} & set(item.fixturenames):
            item.add_marker("sandbox")
    # The quick ones first, while the machine is not yet running a whole Gapless. An outage of the API server last,
    # since the nodes take a minute or two to watch it again.
    items.sort(key=lambda item: ("gapless" in item.fixturenames, "sandbox_plane" in item.fixturenames))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (installation := item.config.stash.get(_INSTALLED, None)):
        report.sections.append(("the cluster", installation.describe()))
    return report


_INSTALLED = pytest.StashKey[Installation]()


@pytest.fixture(scope="module")
def control_plane():
    with on_loopback() as plane:
        Kubectl(plane.kubeconfig, "default", tools.program("kubectl")).install_crds()
        yield plane


@pytest.fixture
def sandbox_plane():
    """The control plane of the cluster in which the chart is installed."""
    return ControlPlane(Path(os.environ[STATE_VARIABLE]))


@pytest.fixture(scope="session")
def gapless(pytestconfig):
    assert "GAPLESS_TEST_IMAGE" in os.environ, "run this test with tests/cluster/run"
    name, state = os.environ["GAPLESS_TEST_IMAGE"], os.environ.get(STATE_VARIABLE)
    kubectl = Kubectl(os.environ["KUBECONFIG"], NAMESPACE)
    if state:
        with ThreadPoolExecutor() as threads:
            list(threads.map(lambda node: load_image(node, image.ARCHIVE, name), NODES))
        kubectl.apply(*(_volume(Path(state), claim) for claim in ("archive", "postgres", "redis")))
    else:
        kubectl(f"delete namespace {NAMESPACE} --ignore-not-found")
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    kubectl.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE, "labels": labels}})
    installation = pytestconfig.stash[_INSTALLED] = Installation(kubectl, name)
    installation.install()
    installation.start_recording()
    return installation


def _volume(state, claim):
    """Both nodes see the folder, as they would a disk on the network."""
    folder = state / "volumes" / claim
    folder.mkdir(parents=True, exist_ok=True)
    os.chown(folder, 0, _USER)
    folder.chmod(0o2775)
    spec = {
        "capacity": {"storage": "1Ti"},
        "accessModes": ["ReadWriteOnce"],
        "hostPath": {"path": str(folder)},
        "claimRef": {"namespace": NAMESPACE, "name": f"gapless-{claim}"},
    }
    return {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": claim}, "spec": spec}
