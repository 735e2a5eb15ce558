"""`gapless gaps`."""

import math
from collections.abc import Mapping
from datetime import timedelta, tzinfo
from typing import Any

from gapless import reading
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import print_json, print_table, say
from gapless_common.times import SECOND, format_time


def command(
    channels: reading.Channels = None,
    start: reading.From = None,
    stop: reading.To = None,
    glob: reading.Glob = None,
    regex: reading.Regex = None,
    label: reading.Label = None,
    tz: reading.Zone = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
) -> None:
    """List gaps with their causes, and each channel's coverage. By default for all channels and all time."""
    from gapless import Client

    zone, (first, last) = reading.zone_of(tz), reading.time_range(start, stop, tz).values()
    with Client(url) as client:
        if not (channels or glob or regex or label):
            channels = [channel["name"] for channel in client.channels()]
        found = client.coverage((), first, last, glob=glob, regex=regex, label=label) if glob or regex or label else []
        searched = {each["channel"] for each in found}
        named = [name for name in channels or () if name not in searched]
        for position in range(0, len(named), 10_000):
            found += client.coverage(named[position : position + 10_000], first, last)
    if as_json:
        return print_json({"channels": found})
    if gaps := [(each["channel"], *_describe(gap, zone)) for each in found for gap in each["gaps"]]:
        print_table(("channel", "from", "to", "length", "cause"), gaps)
    else:
        say("No gaps.")
    if found:
        say()
        coverage = ((each["channel"], _percent(each["coverage"]), len(each["gaps"])) for each in found)
        print_table(("channel", "coverage", "gaps"), coverage)
    return None


def _describe(gap: Mapping[str, Any], zone: tzinfo) -> tuple[str, ...]:
    if gap["to_ns"] is None:
        return format_time(gap["from_ns"], zone), "ongoing", "", gap["cause"]
    seconds = (gap["to_ns"] - gap["from_ns"]) / SECOND
    length = f"{seconds:.3f} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))
    return format_time(gap["from_ns"], zone), format_time(gap["to_ns"], zone), length, gap["cause"]


def _percent(fraction: float | None) -> str:
    """Rounded down, so that only a range with no gap shows 100%."""
    return "-" if fraction is None else f"{math.floor(fraction * 10**6) / 10**4:g}%"
