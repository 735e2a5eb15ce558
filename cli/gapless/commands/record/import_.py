"""`gapless import`."""

import re
import sys
from typing import Annotated, Literal

import typer

from gapless.errors import GaplessError
from gapless.output import note

_LABEL_WORD = r"[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?"
_LABEL = re.compile(rf"([-a-z0-9.]{{1,253}}/)?{_LABEL_WORD}=({_LABEL_WORD})?", re.ASCII)


def command(
    inputs: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Files, - for standard input, or an appliance's URL.")
    ],
    name: Annotated[str, typer.Option(help="What the Subscriptions' names begin with. By default the file's.")] = "",
    protocol: Annotated[str, typer.Option(help="For channels that do not name their own.")] = "ca",
    endpoint: Annotated[str, typer.Option(help="The Subscriptions' spec.source.endpoint.")] = "",
    labels: Annotated[list[str] | None, typer.Option("--label", metavar="KEY=VALUE", help="Repeatable.")] = None,
    macros: Annotated[
        list[str] | None, typer.Option("--macros", "-m", metavar="A=1,B=2", help="For .db files. Repeatable.")
    ] = None,
    file_format: Annotated[
        Literal["list", "xml", "db"] | None, typer.Option("--format", help="By default told from each file.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="For files that are not Unicode, such as cp1252.")] = None,
) -> None:
    """Print Subscriptions for the channels that another archiver was given.

    It reads plain lists, CSV, engineconfig XML, EPICS databases and a running Archiver Appliance. What it cannot
    understand is reported with its line; the rest is still printed, and the exit status is 1.
    """
    from gapless.importers.harvest import Harvest
    from gapless.importers.inputs import Reading, read_input
    from gapless.importers.macros import parse_definitions
    from gapless.importers.subscriptions import Template, as_subscriptions, as_yaml

    _check_options(protocol, labels or [], encoding)
    reading = Reading(file_format, encoding, parse_definitions(macros or []))
    harvest = Harvest(protocol)
    for written in inputs:
        read_input(written, reading, harvest)
    template = Template(name, endpoint, dict(label.split("=") for label in labels or []))
    subscriptions = as_subscriptions(harvest.channels.values(), template)
    # YAML is UTF-8 whatever the terminal is.
    sys.stdout.buffer.write(as_yaml(subscriptions).encode())
    sys.stdout.flush()

    for line in harvest.notes:
        note(f"note: {line}")
    for remark, count in harvest.remarks.items():
        note(f"note: channels {remark}: {count:,}")
    for line in harvest.errors:
        note(f"error: {line}")
    note(f"channels: {len(harvest.channels):,}, Subscriptions: {len(subscriptions):,}, errors: {len(harvest.errors):,}")
    raise typer.Exit(1 if harvest.errors or not subscriptions else 0)


def _check_options(protocol: str, labels: list[str], encoding: str | None) -> None:
    if not re.fullmatch("[a-z][a-z0-9_-]{0,62}", protocol):
        raise GaplessError(f"--protocol takes ca, pva, mqtt, opcua, tango or a plug-in's name, not {protocol!r}")
    if wrong := [label for label in labels if not _LABEL.fullmatch(label)]:
        raise GaplessError(f"--label takes KEY=VALUE, each of up to 63 letters, digits and -_. but not {wrong[0]!r}")
    try:
        b"text".decode(encoding or "utf-8", "replace")
    except (LookupError, UnicodeError):
        raise GaplessError(f"the encoding {encoding!r} is not known; try cp1252, latin-1 or shift_jis") from None
