"""The docs' commands for kubectl and Helm, and their YAML, against the real programs."""

import shlex

import pytest
import yaml

from tests.cluster.drivers.chart import render
from tests.cluster.drivers.kubectl import Kubectl, Refused, run
from tests.cluster.sandbox import REPOSITORY, tools
from tests.docs.examples import blocks, commands, mentions

WORDS = commands("kubectl", "helm") + [shlex.split(text) for text in mentions("kubectl") + mentions("helm")]


def check(program, *arguments):
    """Both programs parse all their options before they print help."""
    own = arguments[: arguments.index("--")] if "--" in arguments else arguments
    assert f"{program} {own[0]}" in run(tools.program(program), *own, "--help")


@pytest.mark.parametrize("words", WORDS, ids=" ".join)
def test_the_program_takes_the_command(words):
    check(*words)
    if values := [f"--set={words[at + 1]}" for at, word in enumerate(words) if word == "--set"]:
        run(
            tools.program("helm"),
            "template",
            "gapless",
            REPOSITORY / "charts/gapless",
            "--kube-version=1.37.0",
            *values,
        )


def test_a_wrong_option_is_noticed():
    with pytest.raises(Refused, match="unknown flag"):
        check("kubectl", "drain", "NODE", "--ignore-demonsets")


def test_the_api_server_and_the_chart_accept_the_yaml(control_plane):
    kubectl = Kubectl(control_plane.kubeconfig, "default", tools.program("kubectl"))
    for text in blocks("yaml"):
        if text.startswith("apiVersion"):
            assert "dry run" in kubectl("create --dry-run=server -f -", text=text)
        elif text.startswith("# values.yaml"):
            assert "PodMonitor/gapless" in render(**yaml.safe_load(text))
