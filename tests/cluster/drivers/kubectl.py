"""kubectl and helm, for one namespace of one cluster."""

import json
import re
import subprocess
from contextlib import contextmanager

from tests.cluster.sandbox import REPOSITORY
from tests.support.waiting import wait_until

# Only a failure takes this long, even on a machine that is busy with other things.
PATIENCE = 600


class Refused(AssertionError):
    """The command failed. The message has what it printed."""


def run(*command, text=None):
    done = subprocess.run([*map(str, command)], input=text, capture_output=True, text=True)
    if done.returncode:
        raise Refused(f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def until(condition, what):
    return wait_until(condition, what, PATIENCE, interval=1)


def condition_of(resource, type_="Ready"):
    """Empty unless it is about the resource as it is now."""
    status = resource.get("status", {})
    if status.get("observedGeneration") != resource["metadata"]["generation"]:
        return {}
    return next((each for each in status.get("conditions", ()) if each["type"] == type_), {})


def resource(kind, name, spec, labels=None):
    metadata = {"name": name, "labels": labels or {}}
    return {"apiVersion": "gapless.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}


class Kubectl:
    def __init__(self, kubeconfig, namespace, kubectl="kubectl", helm="helm"):
        self.namespace = namespace
        options = [f"--kubeconfig={kubeconfig}", f"--namespace={namespace}"]
        self._kubectl, self._helm = [str(kubectl), *options], [str(helm), *options]

    def __call__(self, command, *arguments, text=None):
        """`command` is split at spaces, and `arguments` are not."""
        return run(*self._kubectl, *command.split(), *arguments, text=text)

    def helm(self, command, *arguments, text=None):
        return run(*self._helm, *command.split(), *arguments, text=text)

    def get(self, what):
        """An object for KIND/NAME, and a list for anything else."""
        found = json.loads(self(f"get --output=json {what}"))
        return found.get("items", found)

    def apply(self, *objects, options=""):
        return self(f"apply {options} --filename=-", text="\n".join(map(json.dumps, objects)))

    def patch(self, what, changes):
        return self(f"patch {what} --type=merge --patch", json.dumps(changes))

    def install_crds(self):
        self("apply --filename", REPOSITORY / "crds")
        self.wait_for_crds()

    def wait_for_crds(self):
        """`kubectl wait` can fail on a CRD that has no conditions yet, and discovery follows later still."""
        names = {f"{path.stem}.gapless.dev" for path in (REPOSITORY / "crds").iterdir()}
        listing = [*self._kubectl, "api-resources", "--api-group=gapless.dev", "--output=name"]
        until(lambda: names <= set(subprocess.run(listing, capture_output=True, text=True).stdout.split()), "the CRDs")

    def events(self, reason):
        return self.get(f"events --field-selector=reason={reason}")

    @contextmanager
    def forward(self, what, port):
        """Yields a port on loopback. It leads to one pod, for as long as that lasts."""
        command = [*self._kubectl, "port-forward", "--address=127.0.0.1", what, f":{port}"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
            try:
                announced = re.match(r"Forwarding from 127.0.0.1:(\d+)", line := process.stdout.readline())
                assert announced, line
                yield int(announced[1])
            finally:
                process.kill()
