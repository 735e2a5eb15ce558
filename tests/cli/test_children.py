"""Keeping a process running, and finding what a killed run left."""

import signal
import time

import psutil

from gapless.runner.child import BackOff, Child
from gapless.runner.data_dir import Started
from gapless.runner.orphans import Orphans
from tests.support.stores import start_process
from tests.support.waiting import wait_until


def test_a_restart_is_at_once_except_in_a_crash_loop(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: now)
    now, back_off, pauses = 0.0, BackOff(), []
    for lifetime in [1] * 9 + [60, 1]:
        back_off.fail(lifetime)
        failed = now
        while not back_off.over:
            now += 0.5
        pauses.append(now - failed)
    assert pauses == [0, 0, 0.5, 1, 2, 4, 8, 10, 10, 0, 0]


def test_a_child_that_cannot_be_started_is_a_failure_like_any_other(caplog):
    child = Child("odd", "worker", ["true"], {"VARIABLE": "with\0nul"})
    child.keep_running()
    assert (child.is_running(), child.back_off.total, "cannot start odd" in caplog.text) == (False, 1, True)


def test_an_orphan_is_ended_but_not_a_stranger_with_its_pid():
    orphan, stranger = start_process(["sleep", "300"]), start_process(["sleep", "300"])

    def entry(process, age):
        created = psutil.Process(process.pid).create_time() - age
        return Started(name="x", kind="worker", pid=process.pid, created=created, orphan_signal=signal.SIGTERM)

    orphan.send_signal(signal.SIGSTOP)
    orphans = Orphans([entry(orphan, 0), entry(stranger, 60)])
    wait_until(lambda: not orphans.remaining())
    stranger.kill()
    assert (orphan.wait(), stranger.wait()) == (-signal.SIGTERM, -signal.SIGKILL)
