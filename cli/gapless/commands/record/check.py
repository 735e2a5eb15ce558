"""`gapless check`."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.options import Json
from gapless.output import note, print_json, say


def command(
    path: Annotated[Path, typer.Argument(exists=True, metavar="FOLDER", help="A folder of resources, or one file.")],
    as_json: Json = False,
) -> None:
    """Check resources as `gapless up` would read them, with no cluster and nothing running.

    Exits with 1 if there is a problem. A warning is about something valid that may not be what was meant.
    """
    from gapless.folder.review import review

    found = review(path)
    if as_json:
        print_json(found.model_dump(mode="json"))
    else:
        for problem in found.problems:
            note(str(problem))
        for warning in found.warnings:
            note(f"warning: {warning}")
        counts = {**found.resources, "channel": found.channels, "problem": len(found.problems)}
        say(", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items()))
    raise typer.Exit(1 if found.problems else 0)
