"""`gapless channels`."""

from typing import Annotated, Literal

import typer

from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import note, print_json, print_table


def command(
    glob: Annotated[str | None, typer.Argument(metavar="[GLOB]", help="Such as 'SR:VAC:*'. By default all.")] = None,
    regex: Annotated[str | None, typer.Option(help="A regular expression for the names.")] = None,
    labels: Annotated[
        list[str] | None, typer.Option("--label", metavar="KEY=VALUE", help="Of the Subscription. Repeatable.")
    ] = None,
    state: Annotated[
        Literal["active", "validating", "waiting", "suspended", "removed"] | None,
        typer.Option(case_sensitive=False, help="Only those in this state."),
    ] = None,
    subscription: Annotated[str | None, typer.Option(help="Only those of this Subscription.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="At most this many. By default all.")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """List channels with their state, holders and rate, and why any is not recorded."""
    from gapless import Client

    with Client(url) as client:
        found = client.channels(
            glob=glob,
            regex=regex,
            label=labels or [],
            state=state and state.title(),
            subscription=subscription,
            limit=limit,
        )
        channels = list(found)
    if as_json:
        print_json({"channels": channels})
    elif channels:
        rows = (
            (
                channel["name"],
                channel["state"] + " (quarantined)" * channel["quarantined"],
                channel["subscription"] or "-",
                ",".join(channel["holders"]) or "-",
                f"{channel['updates_per_second']:.1f}",
                channel["reason"],
            )
            for channel in channels
        )
        print_table(["channel", "state", "subscription", "holders", "updates/s", "reason"], rows)
    else:
        note("no channel matches")
