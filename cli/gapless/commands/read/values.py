"""`gapless values`."""

from typing import Annotated

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.reading import Format


def command(
    channels: reading.Channels = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Such as -2h. By default the newest values.")] = None,
    field: reading.Field = None,
    glob: reading.Glob = None,
    regex: reading.Regex = None,
    label: reading.Label = None,
    tz: reading.Zone = None,
    output: reading.Output = Format.table,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print each channel's newest value, or its value at a time, and any gap since that sample."""
    from gapless import Client

    parameters = reading.choice(channels, glob, regex, label)
    parameters |= {"at": reading.exact("--at", at, tz), "field": field, "gaps": True}
    with Client(url) as client:
        reading.print_read(client, "values", parameters, Format.json if as_json else output, tz)
