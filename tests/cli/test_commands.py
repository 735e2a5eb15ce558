"""The commands that need no running Gapless, as a user types them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from gapless.addresses import free_port
from gapless.output import print_table
from tests.support.epics.ioc import Ioc
from tests.support.site import GAPLESS, as_yaml, subscription, user_environment

EXAMPLES = Path(__file__).parents[2] / "examples"


def gapless(*arguments, typed="", **variables):
    command = [*GAPLESS, *map(str, arguments)]
    done = subprocess.run(command, input=typed, capture_output=True, text=True, env=user_environment(**variables))
    assert "Traceback" not in done.stderr
    return done


def test_help_lists_the_commands_without_loading_what_they_need():
    script = "import sys, gapless.main as m; m.build_app(); print(*{'numpy', 'pydantic', 'httpx'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split() == []
    listed = {line.split()[0] for line in gapless("--help").stdout.split("Commands:")[1].strip().splitlines()}
    assert listed >= {"up", "status", "channels", "check", "import", "probe", "store"}


def test_a_table_shows_any_name_as_text(capsys):
    print_table(["name", "n"], [("[red]x[/]", 1), ("\x1b[2J\n\u202e", None), ("温度", 3)])
    assert capsys.readouterr().out.splitlines() == [
        "NAME             N",
        "[red]x[/]        1",
        "\\x1b[2J\\n\\u202e",
        "温度             3",
    ]


def test_status_says_when_nothing_answers():
    url = f"http://127.0.0.1:{free_port()}"
    done = gapless("status", GAPLESS_URL=url)
    assert (done.returncode, done.stdout, url in done.stderr) == (1, "", True)


@pytest.mark.parametrize("example", ["quickstart", "ring-vacuum.yaml", "cooling.yaml"])
def test_the_examples_pass_the_check(example):
    done = gapless("check", EXAMPLES / example)
    assert (done.returncode, done.stderr, "2 channels, 0 problems" in done.stdout) == (0, "", True)


def test_check_reports_problems_and_warnings(tmp_path):
    assert "has no resources" in gapless("check", tmp_path).stderr
    (tmp_path / "a.yaml").write_text(
        as_yaml(subscription("a", ["X"]), subscription("b", ["X"], protocol="epics", retention="6m"))
    )
    (tmp_path / "c.yaml").write_text(as_yaml(subscription("c", ["Y"], replica=2)))
    done = gapless("check", tmp_path, "--json")
    found = json.loads(done.stdout)
    assert done.returncode == 1
    assert [(p["file"], p["line"], p["field"]) for p in found["problems"]] == [("c.yaml", 9, "spec.replica")]
    assert [warning["field"] for warning in found["warnings"]] == [
        "spec.source.protocol",
        "spec.channels",
        "spec.retention",
    ]


def test_import_prints_what_check_accepts_and_fails_on_a_bad_line(tmp_path):
    arguments = ["import", "-", EXAMPLES / "import/engine.xml", "--label", "site=north", "--endpoint", "127.0.0.1:1"]
    done = gapless(*arguments, typed="A:1\nA:2 often\n1:30\n", LC_ALL="C", PYTHONIOENCODING="ascii")
    assert (done.returncode, "error: stdin:2: 'often' is not a period" in done.stderr) == (1, True)
    assert '- "1:30"' in done.stdout
    (tmp_path / "imported.yaml").write_text(done.stdout)
    assert gapless("check", tmp_path).stdout == "4 Subscriptions, 6 channels, 0 problems\n"


def test_probe_shows_what_a_channel_delivers_or_why_not(tmp_path):
    with Ioc('record(ai, "T") { field(INP, "21.5") field(EGU, "K") field(PINI, "YES") }') as ioc:
        (file := tmp_path / "t.yaml").write_text(as_yaml(subscription("t", ["T"], ioc.endpoint)))
        shown = gapless("probe", "--subscription", file, "--timeout", 60, "--watch", 0)
        absent = gapless("probe", "ABSENT", "--endpoint", ioc.endpoint, "--timeout", 0.2, "--json")
    lines = [line.split() for line in shown.stdout.splitlines()]
    assert (shown.returncode, lines[0]) == (0, ["T:", "connected"])
    assert all(fact in lines for fact in (["type", "float64"], ["value", "21.5"], ["units", "K"]))
    [finding] = json.loads(absent.stdout)["channels"]
    assert (absent.returncode, finding["connected"], bool(finding["reason"])) == (1, False, True)
    assert "no source for the protocol modbus" in gapless("probe", "X", "--protocol", "modbus").stdout
