"""Fills a site with one of everything that Gapless stores."""

import os
import signal
import time
from pathlib import Path

from tests.release.plugin.gapless_scripted import VALUES, updates
from tests.site import workflow_scenario as scenario
from tests.support.epics.ioc import counter_database
from tests.support.site import resource, subscription

PLUGIN = Path(__file__).with_name("plugin")
DATABASE = counter_database(1) + (
    'record(ao, "SETPOINT") { field(VAL, "4.5") field(PINI, "YES") field(EGU, "A") field(HIHI, "9") }\n'
)
SCRIPTED = [name for name in VALUES if name != "spooled"]
CHANNELS = [*SCRIPTED, "COUNTER:0", "SETPOINT", "plant/level"]
SPOOLED = VALUES["spooled"][0]


class Recording:
    def __init__(self, site, ioc, broker):
        self.site, self.ioc, self.broker = site, ioc, broker
        self.cues = site.root / "cues"
        self.cues.mkdir()
        self.start_ns = time.time_ns()
        self._cue(VALUES)
        broker.send("plant/level", "1", retain=True)
        scripted = {"protocol": "scripted", "eventNumber": {"userTag": True}, "labels": {"class": "scripted"}}
        site.write(
            "recorded",
            subscription("scripted", VALUES, str(self.cues), **scripted),
            subscription("ioc", ["COUNTER:0", "SETPOINT"], ioc.endpoint, retention="10y"),
            subscription("broker", ["plant/level"], broker.spec.endpoint, protocol="mqtt"),
            resource("Workflow", "reduce", scenario.two_steps("raw")),
        )

    def fill(self):
        """Returns the time after which nothing more is recorded."""
        site = self.site
        scenario.register(site.http, "raw", "raw", files=2)
        scenario.register(site.http, "unfinished", "other", files=1, close=False)
        site.wait_active(len(CHANNELS) + 1)
        self._round()
        self._gap()
        self._round()
        site.wait(lambda: (scenario.run_on(site.http, "raw") or {}).get("state") == "Succeeded", "the run")
        site.wait(lambda: not site.get("datasets", state="TO_DELETE")["items"], "its intermediate files to go")
        self._command("backfill", "--from", site.url, "--prefix", "old:", "float64", "int16[]")
        self._command("compact")
        assert list((site.data_dir / "archive/scalars").glob("*.parquet"))
        assert list((site.data_dir / "archive/arrays").glob("*.parquet"))

        self._gap()
        self._round()
        assert list((site.data_dir / "archive/_deposits").glob("*.blocks"))
        count = self.ioc.freeze(["COUNTER:0"])["COUNTER:0"]
        site.wait(lambda: site.values("COUNTER:0")[-1] == count, "the last count")
        stop_ns = time.time_ns()
        # The coverage of all that a worker holds advances with each of its batches.
        self._send(["spooled"])
        return stop_ns

    def crash_with_a_spool(self):
        """Returns the time of a sample that only the spool has."""
        site = self.site
        os.kill(site.pids("redis")["redis"], signal.SIGSTOP)
        cue = self._cue(["spooled"])

        def is_spooled():
            return any(SPOOLED.encode() in file.read_bytes() for file in (site.data_dir / "spool").rglob("*.spool*"))

        site.wait(is_spooled, "the spool")
        site.close()
        assert is_spooled()
        return cue

    def _round(self):
        before = len(self.site.values("plant/level"))
        self.broker.send("plant/level", "5", "7.5")
        self._send(SCRIPTED)
        self.site.wait(lambda: len(self.site.values("plant/level")) >= before + 2, "the messages")

    def _send(self, names):
        cue = self._cue(names)
        for name in names:
            last = updates(name, cue)[-1].time_ns
            self.site.wait(lambda name=name, last=last: self._has(name, last), f"the samples of {name}")

    def _has(self, name, time_ns):
        return self.site.channel(name)["last_ns"] >= time_ns

    def _gap(self):
        """The value after it is the same, so it is confirmed."""
        cue, away = self.cues / "float64", self.cues / ".away"
        before = len(self.site.closed_gaps("float64"))
        cue.rename(away)
        self.site.wait(lambda: "disconnected" in str(self.site.gaps("float64")[before:]), "a gap")
        away.rename(cue)
        self.site.closed_gaps("float64")

    def _cue(self, names):
        now = time.time_ns()
        for name in names:
            (unfinished := self.cues / ".unfinished").write_text(str(now))
            unfinished.replace(self.cues / name)
        return now

    def _command(self, *arguments):
        done = self.site.run(*arguments)
        assert done.returncode == 0, done.stderr
