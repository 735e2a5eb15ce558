"""Keeps what happened and what the archive answered in the run's folder, from which alone the run is judged."""

import json
import math
import time
from collections import defaultdict
from random import Random

from gapless_common.samples import Flag
from gapless_common.times import format_time
from tests.chaos.journal import read_journal
from tests.chaos.judging.judge import Evidence, Gap, Stored
from tests.chaos.plant import NAMES
from tests.chaos.schedule import Round
from tests.chaos.sources import Channel

INSTANTS = 60
# A round ends when the counters are back. A connection that was begun during it may wait 4 s more for TCP's next try.
LINGERING = 5.0
# Tango's client discards a heartbeat that comes while it is connecting, and 10 s later drops the connection for that.
LINGERING_IN_TANGO = 15.0
_SPANS = """SELECT json_agg(json_build_array(channels.name, sessions.name, opened, coalesce(closed, watermark), cause))
            FROM spans JOIN sessions ON sessions.id = session JOIN channels ON channels.id = channel"""


def come_to_rest(plant):
    """Returns the end of the time that is judged, once all of it is stored."""
    for source in plant.sources.values():
        source.order("rest")
    time.sleep(2)
    end = time.time()
    plant.wait_until_stored()
    plant.freeze_counters()
    return end


def collect(plant, rounds, start, failures):
    """`failures` are what went wrong with the run itself. What can be read is kept even then."""
    try:
        end = come_to_rest(plant)
    except (AssertionError, OSError, EOFError) as error:
        end, failures = rounds[-1].began, [*failures, f"{time.strftime('%X')} the run did not come to rest: {error}"]
    names, random = [channel.name for channel in plant.channels], Random(0)
    answers = {
        name: {"data": plant.get("data", channel=name), "gaps": plant.get("gaps", channel=name)["gaps"], "values": []}
        for name in [*names, *NAMES[1], *NAMES[2]]
    }
    for instant in [*(round(random.uniform(start, end), 3) for _ in range(INSTANTS)), math.inf]:
        found = plant.values(names, **({"at": format_time(round(instant * 1e9))} if instant < math.inf else {}))
        for name, value in zip(found["channel"], found["value"], strict=True):
            answers[name]["values"].append((instant, value))
    record = {
        "start": start,
        "end": end,
        "failures": failures,
        "rounds": [(round_.names, round_.began, round_.ended) for round_ in rounds],
        "ioc_starts": plant.ioc_starts,
        "stalls": {protocol: source.stalls for protocol, source in plant.sources.items()},
        "channels": plant.channels,
        "answers": answers,
        "spans": json.loads(plant.postgres.primary.sql(_SPANS)),
    }
    (plant.root / "run.json").write_text(json.dumps(record))


class Run:
    def __init__(self, folder):
        record = json.loads((folder / "run.json").read_text())
        self.folder, self.start, self.end = folder, record["start"], record["end"]
        self.failures, self.ioc_starts, self._stalls = record["failures"], record["ioc_starts"], record["stalls"]
        self.rounds = [Round.named(*each) for each in record["rounds"]]
        self.channels, self._answers = [Channel(*each) for each in record["channels"]], record["answers"]
        self._journals = {protocol: read_journal(folder / f"{protocol}.journal") for protocol in self._stalls}
        # By channel: who held it, from when, to when, and why no longer. They are for diagnosis, and are not judged.
        self.spans = defaultdict(list)
        for name, session, opened, closed, cause in record["spans"]:
            self.spans[name].append((session, opened / 1e9, closed / 1e9, cause))

    def counters(self):
        for replicas, names in NAMES.items():
            for name in names:
                yield replicas, name, self._answers[name]["data"], self._answers[name]["gaps"]

    def evidence(self, channel):
        data, gaps, values = (self._answers[channel.name][route] for route in ("data", "gaps", "values"))
        rows = zip(data["time_ns"], data["value"], data["flags"], strict=True)
        lingering = LINGERING_IN_TANGO if channel.protocol == "tango" else LINGERING
        return Evidence(
            self.start,
            self.end,
            self._journals[channel.protocol][channel.signal],
            [Stored(ns / 1e9, v, bool(flags & Flag.RETIMED), bool(flags & Flag.REDELIVERED)) for ns, v, flags in rows],
            [Gap(gap["from_ns"] / 1e9, (gap["to_ns"] or math.inf) / 1e9, gap["cause"]) for gap in gaps],
            values,
            [(r.began, r.ended + lingering) for r in self.rounds if may_cost(r, channel)],
            self._stalls[channel.protocol],
            channel.replicas,
        )


def may_cost(round_, channel):
    if any(fault.protocol == channel.protocol for fault in round_.source_faults):
        return True
    if not (fault := round_.fault) or channel.replicas > 1:
        return False
    # With two leaders, two holders take an MQTT session from each other.
    return fault.moves_channels if channel.protocol == "mqtt" else fault.hole != 0
