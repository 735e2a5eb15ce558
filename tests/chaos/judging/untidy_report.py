"""Prints the judge's findings on the untidy channels, and writes a timeline of each channel for diagnosis."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime

from tests.chaos.judging.judge import judge

# In a move, messages wait in the broker until the old holder's are stored and the new one has connected.
MQTT_LATE = 2.0


def clock(moment):
    return datetime.fromtimestamp(moment, UTC).astimezone().strftime("%H:%M:%S.%f")[:-3] if moment < 1e11 else "never"


def report(run, tolerance, most_gap):
    """Returns the broken promises. `most_gap` is the share of a protocol's time that may be a gap."""
    broken, totals, causes = [], defaultdict(Counter), defaultdict(Counter)
    rounds, folder = run.rounds, run.folder / "timelines"
    folder.mkdir(exist_ok=True)
    for channel in run.channels:
        evidence = run.evidence(channel)
        late = max(tolerance.late, MQTT_LATE * (channel.protocol == "mqtt"))
        finding, group = judge(evidence, tolerance._replace(late=late)), (channel.protocol, channel.replicas)
        totals[group].update(published=finding.published, lost=finding.lost, seconds=evidence.end - evidence.start)
        totals[group].update(repeated=finding.repeated)
        causes[group].update(finding.gap_seconds)
        broken += [
            f"{clock(time)} {channel.name}, {_blame(rounds, channel, time)}: {what}" for time, what in finding.problems
        ]
        (folder / re.sub(r"\W+", "-", channel.name)).write_text(_timeline(channel, evidence, finding, run))
    print(f"\n{'protocol':<10}{'holders':>8}{'published':>11}{'lost':>8}{'gap':>8}  by cause")
    for (protocol, replicas), total in totals.items():
        shares = {cause: seconds / total["seconds"] for cause, seconds in causes[protocol, replicas].most_common()}
        share, parts = sum(shares.values()), ", ".join(f"{cause} {part:.1%}" for cause, part in shares.items())
        print(f"{protocol:<10}{replicas:>8}{total['published']:>11,}{total['lost']:>8,}{share:>8.1%}  {parts}")
        if total["repeated"]:
            print(f"{'':<18}{total['repeated']} messages without a time are stored again, flagged REDELIVERED")
        if share > most_gap:
            broken.append(f"{protocol} with {replicas} holders: {share:.0%} of the time is a gap, over {most_gap:.0%}")
    return broken


def _faults(round_, channel):
    own = [fault for fault in round_.source_faults if fault.protocol == channel.protocol]
    return " and ".join(fault.name for fault in (round_.fault, *own) if fault) or "no fault"


def _blame(rounds, channel, moment):
    # What a fault loses may have been published just before it.
    begun = [round_ for round_ in rounds if round_.began <= moment + 0.5]
    return _faults(begun[-1], channel) if begun else "no fault"


def _timeline(channel, evidence, finding, run):
    events = [(round_.began, f"FAULT {_faults(round_, channel)}") for round_ in run.rounds]
    events += [(round_.ended, "WELL") for round_ in run.rounds]
    for holder, opened, closed, cause in run.spans[channel.name]:
        events += [(opened, f"OPENED by {holder}"), (closed, f"CLOSED by {holder}, {cause or 'last heard'}")]
    for update in evidence.published:
        stamp = f", stamped {update.stamp - update.began:+.3f} s" if update.stamp else ""
        events.append((update.began, f"published {update.value!r}{stamp}{'' if update.done else ', perhaps'}"))
    events += [(s.time, f"   stored {s.value!r}{', retimed' if s.retimed else ''}") for s in evidence.stored]
    events += [(gap.start, f"GAP until {clock(gap.end)}, {gap.cause}") for gap in evidence.gaps]
    events += [(time, f"WRONG {what}") for time, what in finding.problems]
    return "".join(f"{clock(time)} {what}\n" for time, what in sorted(events, key=lambda event: event[0]))
