"""`gapless store`."""

import os
import signal
import subprocess
from pathlib import Path
from typing import Annotated, Literal

import typer

from gapless.errors import GaplessError
from gapless.linux import ending_with_parent
from gapless.stores.store import PASSWORD_VARIABLE, Store


def command(
    kind: Annotated[Literal["postgres", "redis"], typer.Argument(help="Which store.")],
    folder: Annotated[Path, typer.Option("--dir", file_okay=False, help="Where it keeps its data.")],
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where it listens.")],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A setting of the server, such as maxmemory=2gb. Repeatable."),
    ] = None,
) -> None:
    """Run an embedded store in the foreground, as the Helm chart does.

    The password is taken from GAPLESS_STORE_PASSWORD. PostgreSQL's user and database are both `gapless`.
    """
    if not (password := os.environ.get(PASSWORD_VARIABLE)):
        raise GaplessError(f"set {PASSWORD_VARIABLE} to the store's password")
    host, _, port = listen.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise GaplessError(f"--listen takes HOST:PORT, not {listen!r}")
    if wrong := [setting for setting in settings or [] if "=" not in setting]:
        raise GaplessError(f"--set takes NAME=VALUE, not {wrong[0]!r}")
    store = Store(kind, folder, host.strip("[]"), int(port), password, dict(s.split("=", 1) for s in settings or []))

    # This process stays, to turn SIGTERM into the signal that stops the server promptly.
    server = subprocess.Popen(store.command, start_new_session=True, preexec_fn=ending_with_parent(store.stop_signal))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: server.send_signal(store.stop_signal))
    code = server.wait()
    raise typer.Exit(code if code >= 0 else 128 - code)
