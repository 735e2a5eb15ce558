"""`gapless describe`."""

from typing import Annotated

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import print_json, print_table, say
from gapless_common.times import format_time


def command(
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    tz: reading.Zone = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print a channel's state, and its units, limits and labels with their history."""
    from gapless import Client

    zone = reading.zone_of(tz)
    with Client(url) as client:
        details = client.describe(channel)
    if as_json:
        return print_json(details)
    facts = {name: details[name] for name in ("name", "subscription", "state", "reason", "holders")}
    for end in ("first", "last"):
        facts[f"{end} sample"] = None if details[f"{end}_ns"] is None else format_time(details[f"{end}_ns"], zone)
    for name, value in facts.items():
        if text := _text(value):
            say(f"{name.capitalize() + ':':<15}{text}")
    changes: list[tuple[str, str, str]] = []
    before: dict[str, str] = {}
    for change in details["metadata_history"]:
        after = {name: _text(value) for name, value in change["metadata"].items()}
        since = format_time(change["time_ns"], zone)
        changes += [(since, name, text or "(none)") for name, text in after.items() if text != before.get(name, "")]
        before = after
    if changes:
        say()
        print_table(("since", "property", "value"), changes)
    return None


def _text(value: object) -> str:
    return ", ".join(value) if isinstance(value, list) else "" if value is None else str(value)
