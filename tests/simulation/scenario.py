"""Plays a scenario file: commands, each with the output that it must give indented beneath it.

`python -m tests.simulation.scenario FILE...` writes the present output into the files, to be reviewed as a diff.
"""

import re
import sys
from itertools import groupby
from pathlib import Path

import yaml

from gapless_operator.core.changes import status_of
from tests.simulation.world import World


def expand(names):
    """`c[1-3]` is c1, c2 and c3."""
    expanded = []
    for name in names.split():
        match = re.fullmatch(r"(.*)\[(\d+)-(\d+)\]", name)
        expanded += [f"{match[1]}{n}" for n in range(int(match[2]), int(match[3]) + 1)] if match else [name]
    return expanded


class Scenario:
    def __init__(self):
        self.world = World()

    def play(self, text):
        lines = []
        for line in text.splitlines():
            if not line.startswith("  "):
                lines.append(line)
            if line and line[0] not in "# ":
                words, brace, options = line.partition(" {")
                command, _, names = words.partition(" ")
                output = getattr(self, command.replace("-", "_"))(names, **yaml.safe_load(brace + options or "{}"))
                lines += [f"  {entry}".rstrip() for entry in output or ()]
        return "\n".join(lines) + "\n"

    def pool(self, name, **spec):
        self.world.apply_pool(name, **spec)

    def subscribe(self, name, channels, **spec):
        self.world.apply_subscription(name, channels=expand(channels), **spec)

    def unsubscribe(self, name):
        self.world.delete_subscription(name)

    def start(self, names, **options):
        for name in expand(names):
            self.world.start_worker(name, **options)

    def drain(self, name):
        self.world.workers[name].link.draining = True

    def kill(self, names):
        for name in expand(names):
            self.world.workers[name].die()

    def freeze(self, name, seconds):
        self.world.workers[name].paused_until = self.world.now + seconds

    def cut_off(self, names):
        self.world.cut_off = {self.world.leader if n == "leader" else self.world.workers[n] for n in expand(names)}

    def heal(self, _):
        self.world.cut_off = set()

    def elect(self, _):
        self.world.elect()

    def stop_old_leader(self, _):
        self.world.masters[-2].die()

    def down(self, names):
        self.world.down = set(expand(names))

    def up(self, _):
        self.world.down = set()

    def unreachable(self, name, worker):
        self.world.unreachable.add((worker, name))

    def servers(self, names):
        self.world.servers = expand(names)

    def dead(self, endpoints):
        self.world.dead_endpoints = set(expand(endpoints))

    def rate(self, names, updates):
        self.world.rates.update(dict.fromkeys(expand(names), updates))

    def settle(self, _):
        """Run without a word, to set the scene."""
        self.run("10")

    def run(self, seconds):
        """What the workers really did, and the Master's notices, in order."""
        log = self.world.observer.log
        log.clear()
        self.world.run(float(seconds))
        lines = []
        for (who, what), entries in groupby(log, key=lambda entry: entry[:2]):
            names = sorted(name for *_, name in entries if name)
            lines.append(f"{who} {what} {' '.join(names)}" if names else f"[{who}] {what}")
        return lines or ["nothing happens"]

    def holders(self, _):
        return [f"{name}: {' '.join(sorted(w.holds.by_name))}" for name, w in sorted(self.world.workers.items())]

    def channel(self, name):
        channel = self.world.leader.core.claims.channels[name]
        throttled = " (throttled)" if any(hold.throttled for hold in channel.holds) else ""
        origin = f" from {channel.origin}" if channel.origin else ""
        return [f"{channel.tags[0]}{throttled}{origin} {channel.reason}"]

    def status(self, name):
        status = status_of(self.world.leader.core.claims.by_name[name])
        counts = ("active", "validating", "waiting", "conflicts", "degraded", "quarantined", "disconnected")
        counts += ("ambiguous",)
        summary = ", ".join(f"{getattr(status, count)} {count}" for count in counts if getattr(status, count))
        listed = [*status.waiting_channels, *status.conflicting_channels, *status.ambiguous_channels]
        lines = [summary or "nothing", status.source_failure, *(f"{channel}: {reason}" for channel, reason in listed)]
        return filter(None, lines)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(Scenario().play(path.read_text()))
