"""`gapless align`."""

from typing import Annotated, Literal

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.reading import Format


def command(
    reference: Annotated[str, typer.Argument(metavar="REFERENCE")],
    channels: reading.Channels = None,
    start: reading.From = None,
    stop: reading.To = None,
    match: Annotated[
        Literal["previous", "nearest", "event"],
        typer.Option(help="The last sample up to each time, the nearest, or the one with the same event number."),
    ] = "previous",
    tolerance: Annotated[str | None, typer.Option(metavar="SPAN", help="The greatest distance in time.")] = None,
    confirmed: Annotated[
        bool, typer.Option("--confirmed", help="Use a value from before a gap if the source gave it again after it.")
    ] = False,
    field: reading.Field = None,
    glob: reading.Glob = None,
    regex: reading.Regex = None,
    label: reading.Label = None,
    tz: reading.Zone = None,
    output: reading.Output = Format.table,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print channels beside each sample of a reference channel. No value is carried across a gap."""
    from gapless import Client

    parameters = reading.choice(channels, glob, regex, label) | reading.time_range(start, stop, tz)
    parameters |= {
        "reference": reference,
        "match": match,
        "tolerance": tolerance,
        "confirmed": confirmed,
        "field": field,
    }
    with Client(url) as client:
        reading.print_read(client, "align", parameters, Format.json if as_json else output, tz)
