"""`gapless bins`."""

from typing import Annotated

import typer

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.reading import Format


def command(
    channel: Annotated[str, typer.Argument(metavar="CHANNEL")],
    start: reading.From = None,
    stop: reading.To = None,
    width: Annotated[str | None, typer.Option(metavar="SPAN", help="Of each bin, such as 1h.")] = None,
    bins: Annotated[int | None, typer.Option(help="At most this many. Without --width, 50.")] = None,
    field: reading.Field = None,
    tz: reading.Zone = None,
    output: reading.Output = Format.table,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print a channel's count, minimum, maximum, mean and deviation in bins of time."""
    from gapless import Client

    binning = {"width": width, "bins": 50 if bins is None and not width else bins}
    parameters = {"channel": channel, "field": field, **binning, **reading.time_range(start, stop, tz)}
    with Client(url) as client:
        reading.print_read(client, "bins", parameters, Format.json if as_json else output, tz)
