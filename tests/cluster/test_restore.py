"""The manual's commands for backup and restore work as they are written."""

import re
import subprocess

from tests.cluster.drivers.installation import SINGLE
from tests.cluster.drivers.kubectl import PATIENCE
from tests.cluster.sandbox import REPOSITORY


def follow_the_manual(gapless, heading, folder):
    section = (REPOSITORY / "docs/kubernetes-upkeep.md").read_text().partition(f"\n## {heading}\n")[2]
    commands = re.search("```sh\n(.*?)```", section, re.DOTALL)[1]
    in_namespace = f'kubectl() {{ command kubectl --namespace={gapless.kubectl.namespace} "$@"; }}\n'
    subprocess.run(["bash", "-euc", in_namespace + commands], cwd=folder, check=True)


def test_a_backup_brings_back_the_files_and_the_recent_samples(gapless, tmp_path):
    kubectl = gapless.kubectl
    gapless.settle()
    with gapless.http("admin-token") as client:
        assert client.post("/api/v1/compaction", timeout=PATIENCE).json()["done"]
    gapless.check_counters()
    before = gapless.read("/api/v1/data", channel=SINGLE[0])["value"]
    follow_the_manual(gapless, "Back up", tmp_path)

    kubectl("exec deployment/gapless-archive -c upkeep -- find /var/lib/gapless/archive -name *.parquet -delete")
    with gapless.http() as client:
        assert client.get("/api/v1/data", params={"channel": SINGLE[0]}).is_error
    follow_the_manual(gapless, "Restore", tmp_path)

    gapless.settle()
    with gapless.http("admin-token") as client:
        client.post("/api/v1/rebuild", timeout=PATIENCE).raise_for_status()
    assert gapless.read("/api/v1/data", channel=SINGLE[0])["value"][: len(before)] == before
    gapless.count_from_now()
