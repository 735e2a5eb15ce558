"""`gapless compact`."""

from datetime import timedelta
from typing import Annotated

import typer

from gapless.catalog import connect, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Url
from gapless.output import say


def command(
    timeout: Annotated[int, typer.Option(min=1, max=3600, help="The most seconds to wait.")] = 3600,
    expire_now: Annotated[
        list[str] | None,
        typer.Option(metavar="SUBSCRIPTION", help="Let its new or shorter retention delete now. It cannot be undone."),
    ] = None,
    trust_clock: Annotated[
        bool, typer.Option("--trust-clock", help="The archive's clock is right: let retention catch up after downtime.")
    ] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Move every sample stored so far into Parquet files, apply retention, and wait for that."""
    params = {"wait": timeout, "expire_now": expire_now or [], "trust_clock": trust_clock}
    with connect(url) as client:
        reply = client.request("POST", route("compaction"), params=params, timeout=timeout + 30)
    # An older archive sends neither.
    for removal in reply.get("pending", ()):
        say(removal["message"])
    if unseen := reply.get("unseen_ns"):
        say(
            f"Retention is {timedelta(seconds=unseen // 10**9)} behind the archive's clock, after downtime or a jump. "
            "It catches up within two days, or at once with --trust-clock."
        )
    if not reply["done"]:
        raise GaplessError(f"compaction has not finished after {timeout} s, and goes on")
    say("Everything stored so far is in files.")
