"""`gapless probe`."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.errors import GaplessError
from gapless.options import Json
from gapless.output import print_json, say


def command(
    channels: Annotated[
        list[str] | None, typer.Argument(metavar="CHANNEL...", help="By default, all those of the Subscription.")
    ] = None,
    protocol: Annotated[str, typer.Option(help="ca, pva, mqtt, opcua, tango, or a plug-in's name.")] = "ca",
    endpoint: Annotated[str, typer.Option(help="Where the server is, as in spec.source.endpoint.")] = "",
    subscription: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="Take the whole source from the Subscriptions in this file."),
    ] = None,
    secrets: Annotated[
        Path | None, typer.Option(help="The folder of secrets. By default `secrets`, beside the Subscription's file.")
    ] = None,
    timeout: Annotated[float, typer.Option(min=0, max=3600, help="Seconds to wait for a connection.")] = 5,
    watch: Annotated[float, typer.Option(min=0, max=3600, help="Seconds to listen once connected.")] = 2,
    as_json: Json = False,
) -> None:
    """Show what channels deliver to this machine, or why they do not connect.

    It reads them as a worker would, and stores nothing. Exits with 1 unless all of them connect.
    """
    import asyncio

    from gapless.probe import findings, listening, targets

    if subscription and (endpoint or protocol != "ca"):
        raise GaplessError("--subscription gives the source, so leave out --protocol and --endpoint")
    if subscription:
        chosen = targets.from_file(subscription, channels or [], secrets)
    else:
        chosen = [targets.from_options(protocol, endpoint, channels or [])]
    found = asyncio.run(listening.probe(chosen, timeout, watch))
    if as_json:
        print_json({"channels": [findings.as_json(finding) for finding in found]})
    else:
        for finding in found:
            for line in findings.as_lines(finding):
                say(line)
    raise typer.Exit(0 if all(finding.connected for finding in found) else 1)
