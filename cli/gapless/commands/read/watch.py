"""`gapless watch`."""

import sys
from typing import Annotated

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import print_json, say


def command(
    channels: reading.Channels = None,
    duration: Annotated[str | None, typer.Option("--for", metavar="SPAN", help="Stop after this long.")] = None,
    field: reading.Field = None,
    glob: reading.Glob = None,
    regex: reading.Regex = None,
    label: reading.Label = None,
    tz: reading.Zone = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print each channel's newest sample, and then every sample as it is stored, one to a line."""
    from gapless import Client

    zone = reading.zone_of(tz)
    parameters = reading.choice(channels, glob, regex, label) | {"duration": duration, "field": field}
    with Client(url) as client:
        for table in client.events(parameters):
            if as_json:
                for row in zip(*table.values(), strict=True):
                    print_json(dict(zip(table, row, strict=True)))
                sys.stdout.flush()
            else:
                shown = (reading.cells(name, table[name], zone) for name in ("time_ns", "channel", "value", "severity"))
                for row in zip(*shown, strict=True):
                    say("  ".join(row).rstrip())
