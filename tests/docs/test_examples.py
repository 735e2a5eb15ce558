"""Every command and YAML example in the docs is run or validated. tests/cluster/test_docs.py has kubectl and Helm."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from gapless.folder.review import review
from gapless.main import build_app
from tests.docs.examples import ROOT, blocks, commands, languages, mentions, scripts
from tests.support.monitoring.monitoring_tools import program
from tests.support.site import user_environment

YAML = blocks("yaml")


def test_no_example_is_of_a_kind_that_goes_unchecked():
    assert languages() <= {"sh", "console", "yaml", "python", "toml", "text", "mermaid"}
    ours = {"gapless", "make", "kubectl", "helm", "pip", "docker", "python", ".venv/bin/python"}
    assert {command[0] for command in commands()} <= ours | {"python3", ".", "export", "sed", "base64"}
    assert all(text.startswith(("apiVersion: gapless.dev/", "# values.yaml", "# prometheus.yml")) for text in YAML)


def test_each_block_parses():
    for script in scripts():
        subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    for text in blocks("python"):
        compile(text, "an example", "exec")
    assert all(map(tomllib.loads, blocks("toml")))


def parse(words, *, whole):
    """Raises what the command would for its words, without running it."""
    command, words = typer.main.get_command(build_app()), words[1:]
    while hasattr(command, "commands") and (words or whole):
        command, words = command.commands[words[0]], words[1:]
    if whole:
        command.make_context("gapless", words)
    else:
        options = {name for parameter in command.params for name in parameter.opts + parameter.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= options


@pytest.mark.parametrize("words", commands("gapless"), ids=" ".join)
def test_gapless_takes_the_command(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    Path("resources").mkdir()
    for name in (word for word in words if word.endswith((".yaml", ".raw")) and "/" not in word):
        Path(name).touch()
    parse(words, whole=True)


@pytest.mark.parametrize("text", mentions("gapless"))
def test_gapless_has_the_command_and_the_options_that_are_mentioned(text):
    parse(shlex.split(text), whole=False)


@pytest.mark.parametrize("text", ["gapless got A", "gapless get A --since -1h", "gapless why", "gapless runs watch x"])
def test_a_wrong_example_is_noticed(text):
    with pytest.raises(Exception, match=r"got|--since|CHANNEL|channel|valid integer"):
        parse(text.split(), whole=True)


def test_the_other_commands_name_what_exists():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for words in commands("make") + [shlex.split(text) for text in mentions("make")]:
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
    for words in commands() + [shlex.split(text) for text in mentions("pip") + mentions("python")]:
        if words[1:2] == ["-m"]:
            assert importlib.util.find_spec(words[2]), words
        assert set(re.findall(r"^\.\[(\w+)\]$", words[-1])) <= extras.keys()
        assert all((ROOT / word).exists() for word in words if re.match(r"(\./)?(examples|charts)/", word)), words
    for words in commands("docker"):
        assert re.fullmatch(r"docker (build -t \S+ \.|push \S+)", " ".join(words)) and (ROOT / "Dockerfile").exists()


@pytest.mark.parametrize(
    "text", [text for text in YAML if text.startswith("apiVersion")], ids=lambda text: text.split()[3]
)
def test_gapless_check_accepts_the_resource(text, tmp_path):
    (tmp_path / "example.yaml").write_text(text)
    found = review(tmp_path / "example.yaml")
    assert (found.problems, found.warnings, sum(found.resources.values())) == ([], [], 1)


def test_prometheus_accepts_its_configuration(tmp_path):
    [text] = (text for text in YAML if text.startswith("# prometheus.yml"))
    (tmp_path / "prometheus.yml").write_text(text.replace("/path/to", str(ROOT)))
    subprocess.run([program("promtool"), "check", "config", tmp_path / "prometheus.yml"], check=True)


def test_each_task_page_begins_with_its_command():
    tasks = (ROOT / "README.md").read_text().partition("| Tasks |")[2].partition("\n\n")[0]
    pages = re.findall(r"\((docs/.*?)\)", tasks)
    assert len(pages) > 10
    assert [page for page in pages if not re.match(r"# .*\n\n```(sh|console)\n", (ROOT / page).read_text())] == []


def test_getting_started_works_as_it_is_written(tmp_path):
    """In namespaces of its own, since it uses the standard ports. tests/packaging tests the install."""
    start, ioc, reads = blocks("sh", pages=[ROOT / "docs/get-started.md"])
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = f"""ip link set lo up
        unset ${{!EPICS_@}}
        {start.splitlines()[-1]} >up.log 2>&1 &
        sleep infinity | ({ioc}) >ioc.log 2>&1 &
        until gapless why DEMO:COUNTER 2>&1 | grep -q 'Last sample.*ago'; do sleep 0.5; done
        set -e
        {reads}"""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    command = ["unshare", *as_root, "--net", "--pid", "--mount-proc", "--kill-child", "bash", "-c", script]
    environment = user_environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Being recorded" in done.stdout
    assert "Gapless is ready at http://127.0.0.1:8460" in (tmp_path / "up.log").read_text()
