"""Real commands under a real guardian."""

import asyncio
import os
import signal
import sys
import time
from contextlib import asynccontextmanager
from pathlib import Path

import psutil
import pytest

from gapless_common.control.jobs import LOG_BYTES
from gapless_worker.pilot import guardian, linux
from gapless_worker.pilot.attempt import fill_in
from gapless_worker.pilot.commands import Commands
from gapless_worker.pilot.scratch import Scratch
from tests.support.site import is_alive
from tests.support.waiting import eventually

SESSION = "0" * 32
# One child stays in the command's process group, and one leaves it.
FAMILY = "sleep 300 & a=$!; setsid sleep 300 & echo $$ $a $! > $0.new; mv $0.new $0; wait"


@pytest.fixture(autouse=True)
def spare_the_test_process(monkeypatch):
    """A pilot takes all its descendants for commands, and here they are the servers of other tests."""
    monkeypatch.setattr(guardian, "kill_descendants", lambda: None)
    monkeypatch.setattr(linux, "adopt_orphans", lambda: None)


@asynccontextmanager
async def guarded(tmp_path, duplicates=()):
    scratch = Scratch(tmp_path / "scratch", SESSION)
    commands = await Commands.open(scratch.lock, duplicates)
    os.close(scratch.lock)
    listening = asyncio.create_task(commands.listen())
    commands.extend_lease(time.monotonic() + 300)
    try:
        yield commands, scratch
    finally:
        commands.close()
        await listening


def start(commands, *command, name="attempt"):
    return commands.start(name, list(map(str, command)), {}, lambda log: None)


async def start_family(commands, tmp_path):
    result = start(commands, "sh", "-c", FAMILY, tmp_path / "pids")
    await eventually((tmp_path / "pids").exists)
    return result, [int(pid) for pid in (tmp_path / "pids").read_text().split()]


async def test_a_pilot_counts_as_dead_only_when_all_that_its_commands_started_is(tmp_path):
    async with guarded(tmp_path) as (commands, scratch):
        _, pids = await start_family(commands, tmp_path)
        assert list(scratch.dead_sessions()) == []
        commands.close()
        assert await eventually(lambda: list(scratch.dead_sessions()), interval=0.001) == [SESSION]
        assert not any(map(is_alive, pids))


async def test_a_commands_group_dies_even_if_its_guardian_is_killed(tmp_path):
    async with guarded(tmp_path) as (commands, _):
        _, (*group, escaped) = await start_family(commands, tmp_path)
        os.kill(escaped, signal.SIGKILL)
        # The guardian has finished starting one command when it answers about the next.
        await start(commands, "true", name="next")
        psutil.Process(group[0]).parent().kill()
        await eventually(lambda: not any(map(is_alive, group)))


async def test_commands_end_with_the_lease_and_none_begins_without_one(tmp_path):
    async with guarded(tmp_path) as (commands, _):
        result, pids = await start_family(commands, tmp_path)
        commands.extend_lease(time.monotonic() + 0.1)
        assert (await result).lapsed
        await eventually(lambda: not any(map(is_alive, pids)))
        assert (await start(commands, "touch", tmp_path / "ran")).lapsed
        assert not (tmp_path / "ran").exists()


async def test_how_a_command_ends_is_told(tmp_path):
    async with guarded(tmp_path) as (commands, _):
        chatty = await start(commands, "sh", "-c", r"seq 200000; printf 'bad \377' >&2; exit 3")
        assert chatty.code == 3 and chatty.log.endswith("200000\nbad \ufffd") and len(chatty.log) == LOG_BYTES
        assert "No such file" in (await start(commands, "echo hello; true")).error
        stubborn = start(commands, "sh", "-c", 'trap "" TERM; touch "$0"; sleep 300', tmp_path / "ready")
        await eventually((tmp_path / "ready").exists)
        commands.stop("attempt", grace=0.1)
        assert (await stubborn).code == -signal.SIGKILL


async def test_a_command_gets_no_credentials(tmp_path, monkeypatch):
    for name in ("GAPLESS_TOKEN", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "hunter2")
    monkeypatch.setenv("SITE_SETTING", "kept")
    (tmp_path / "tls").mkdir()
    (tmp_path / "tls/tls.key").write_text("hunter2")
    (tmp_path / "calibration").write_text("readable")
    async with guarded(tmp_path, duplicates=[tmp_path / "tls"]) as (commands, _):
        environment = (await start(commands, "env")).log
        assert "SITE_SETTING=kept" in environment and "hunter2" not in environment
        files = await start(commands, "cat", tmp_path / "calibration", tmp_path / "tls/tls.key")
        assert "readable" in files.log and "Permission denied" in files.log and "hunter2" not in files.log
        assert (await start(commands, "python", "-c", "import sys; print(sys.prefix)")).log.strip() == sys.prefix


def test_placeholders_are_filled_once_and_other_braces_stay():
    inputs = [Path("/in/{output}"), Path("/in/b c")]
    filled = fill_in(["x", "-i={input}", "{inputs}", "{output}/r", "{print $1}"], inputs, Path("/in"), Path("/out"))
    assert filled == ["x", "-i=/in/{output}", "-i=/in/b c", "/in", "/out/r", "{print $1}"]
