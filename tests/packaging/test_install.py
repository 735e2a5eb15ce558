"""An installation with no extras runs `gapless up` outside the checkout. It needs the package index."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.site import Site, subscription

CHECKOUT = Path(__file__).parents[2]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def wheel(scratch):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", scratch, CHECKOUT, cwd=scratch)
    [built] = scratch.glob("gapless-*.whl")
    return built


def git_url(_):
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("origin", [wheel, git_url])
def test_an_installation_records(origin, tmp_path):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    programs = tmp_path / "venv/bin"
    run(programs / "pip", "install", "--constraint", CHECKOUT / "constraints.txt", origin(tmp_path), cwd=tmp_path)

    names = counter_names(10)
    installed = Site(tmp_path / "site", gapless=[programs / "gapless"], environment={"PYTHONPATH": ""})
    with Ioc(counter_database(len(names))) as ioc, installed as site:
        needs_extra = subscription("mqtt", ["topic"], "mqtt://127.0.0.1:1", protocol="mqtt")
        site.write("counters", subscription("counters", names, ioc.endpoint), needs_extra)
        site.wait_active(len(names))
        first = ioc.values(names)
        tally = site.tally(first, {name: count + 10 for name, count in first.items()})
        assert tally.whole, tally
        site.wait(lambda: "gapless[mqtt]" in site.channel("topic").get("reason", ""), "word of the missing extra")
        for command in (["--help"], ["status"], ["get", names[0]], ["compact"]):
            done = site.run(*command)
            assert done.returncode == 0, done.stderr
        assert list((site.data_dir / "archive").rglob("*.parquet"))
        assert site.stop() == 0
        assert "Traceback" not in site.log
