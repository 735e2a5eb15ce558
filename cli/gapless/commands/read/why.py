"""`gapless why`."""

from collections.abc import Mapping
from datetime import tzinfo
from typing import Annotated, Any

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import print_json, print_table, say
from gapless_common.times import SECOND, format_time

# Apart from 1, which says that Gapless could not be asked, and 2, which is for a mistyped command.
_NOT_RECORDED = 3


def command(
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    tz: reading.Zone = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Say whether a channel is being recorded, why not, and what to do.

    Exits with 3 if it is not being recorded.
    """
    from gapless import Client

    zone = reading.zone_of(tz)
    with Client(url) as client:
        diagnosis = client.request("GET", "/api/v1/diagnosis", {"channel": channel})
    if as_json:
        print_json(diagnosis)
    else:
        _print_findings(diagnosis)
        _print_evidence(diagnosis, zone)
        _print_steps(diagnosis)
    raise typer.Exit(0 if diagnosis["recording"] else _NOT_RECORDED)


def _print_findings(diagnosis: Mapping[str, Any]) -> None:
    say(diagnosis["channel"])
    say(diagnosis["verdict"]["summary"])
    for finding in diagnosis["findings"]:
        say(f"{finding['level'].capitalize()}: {finding['summary']}")
    if diagnosis["near_matches"]:
        say()
        say("Did you mean:")
        for name in diagnosis["near_matches"]:
            say(f"  {name}")


def _print_evidence(diagnosis: Mapping[str, Any], zone: tzinfo) -> None:
    def when(time: int) -> str:
        return format_time(time - time % (SECOND // 1000), zone)

    if diagnosis["evidence"]:
        say()
    for line in diagnosis["evidence"]:
        say(f"{line['label'] + ':':<15}{line['text']}")
    if gaps := diagnosis["gaps"]:
        say()
        rows = [(when(g["from_ns"]), when(g["to_ns"]) if g["to_ns"] else "ongoing", g["cause"]) for g in gaps]
        print_table(("gap from", "to", "cause"), rows)
        # An archive of the first release explains none.
        for each in diagnosis.get("causes", ()):
            if any(gap["cause"] == each["cause"] for gap in gaps):
                say(f"{each['cause']}: {each['meaning']}. {each['remedy']['text']}")
                if command := each["remedy"]["command"]:
                    say(f"    {command}")
    if moves := diagnosis["moves"]:
        say()
        lines = [(when(m["time_ns"]), m["state"], ", ".join(m["holders"]) or "none", m["reason"]) for m in moves]
        print_table(("changed", "state", "holders", "reason"), lines)


def _print_steps(diagnosis: Mapping[str, Any]) -> None:
    steps = [step for finding in (diagnosis["verdict"], *diagnosis["findings"]) for step in finding["steps"]]
    if steps:
        say()
        say("What to do:")
    for step in (step for position, step in enumerate(steps) if step not in steps[:position]):
        say(f"  - {step['text']}")
        if step["command"]:
            say(f"      {step['command']}")
