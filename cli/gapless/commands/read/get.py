"""`gapless get`."""

from typing import Annotated

import typer

from gapless import reading
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import note
from gapless.reading import Format

_SHOWN_UNASKED = 20


def command(
    channels: reading.Channels = None,
    start: reading.From = None,
    stop: reading.To = None,
    count: Annotated[int | None, typer.Option("--count", "-n", help="This many; backwards if negative.")] = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Where --count counts from.")] = None,
    event: Annotated[int | None, typer.Option(help="Count from, or scan only, this event number.")] = None,
    step: Annotated[str | None, typer.Option(metavar="SPAN", help="Scan: the first sample of each step.")] = None,
    modulus: Annotated[int | None, typer.Option(help="In a scan, compare event numbers modulo this.")] = None,
    field: reading.Field = None,
    glob: reading.Glob = None,
    regex: reading.Regex = None,
    label: reading.Label = None,
    tz: reading.Zone = None,
    output: reading.Output = Format.table,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Print samples: a range, a count from a time or an event, or a thinned scan.

    With no range, the table of one channel shows its newest samples, and the other outputs give all of them.
    """
    from gapless import Client

    output = Format.json if as_json else output
    choice = reading.choice(channels, glob, regex, label)
    one = {"channel": channels[0]} if channels and len(channels) == 1 and not (glob or regex or label) else None
    if count is not None and (start or stop or step):
        raise GaplessError("--count goes with --at or --event, and not with --from, --to or --step")
    if at and count is None:
        raise GaplessError("--at needs --count; for the values at a time, use `gapless values`")
    if (event is not None and count is None and not step) or (modulus is not None and not step):
        raise GaplessError("--event needs --count or --step, and --modulus needs --step")
    if (count is not None or step) and not one:
        raise GaplessError("--count and --step read one channel")

    glance = one and output == Format.table and count is None and not (start or stop or step)
    parameters = (one or choice) | {"field": field}
    if count is not None or glance:
        route = "take"
        parameters |= {"count": -_SHOWN_UNASKED if glance else count, "at": reading.exact("--at", at, tz)}
    else:
        route = "scan" if step else "data" if one else "series"
        parameters |= reading.time_range(start, stop, tz) | {"step": step, "modulus": modulus}
    with Client(url) as client:
        rows = reading.print_read(client, route, parameters | {"event": event}, output, tz)
    if glance and rows == _SHOWN_UNASKED:
        note(f"These are the newest {rows}. For others, give --from or --count.")
