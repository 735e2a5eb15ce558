"""`gapless up`."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.addresses import DEFAULT_PORT, LOOPBACK


def command(
    folder: Annotated[
        Path, typer.Argument(exists=True, file_okay=False, metavar="FOLDER", help="The folder of YAML resources.")
    ],
    data_dir: Annotated[Path, typer.Option(file_okay=False, help="Where all data is kept.")] = Path("gapless-data"),
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N", help="The port of HTTP.")] = DEFAULT_PORT,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where HTTP listens. Any but loopback needs GAPLESS_ADMIN_TOKEN.")
    ] = LOOPBACK,
    masters: Annotated[int, typer.Option(min=1, max=9, metavar="N", help="How many Masters. One of them leads.")] = 1,
) -> None:
    """Run all of Gapless on this machine, and follow a folder of resources.

    Ctrl-C stops it in order, with all data stored.
    """
    from gapless.runner.plan import Options
    from gapless.runner.supervisor import run
    from gapless_common.settings import ProcessSettings
    from gapless_common.telemetry.logs import start_logging

    start_logging(ProcessSettings.from_environment(), "up")
    run(Options(folder, data_dir, host.strip("[]") or LOOPBACK, port, masters))
