"""`gapless dead-letters`."""

from typing import Annotated

import typer

from gapless.catalog import connect, pages, print_list, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import complain, say

app = typer.Typer(help="Batches and catalog messages that could not be taken in.", no_args_is_help=True)


@app.command("list")
def list_dead_letters(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Each with its error. With --json, also its fields."""
    with connect(url) as client:
        print_list(pages(client, route("dead-letters")), ("id", "stream", "entry", "size", "error"), as_json)


@app.command()
def replay(
    letters: Annotated[list[int] | None, typer.Argument(metavar="[ID]...")] = None,
    everything: Annotated[bool, typer.Option("--all", help="All of them, oldest first.")] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Try them again, once their cause is mended."""
    if bool(letters) == everything:
        raise GaplessError("give either ids or --all")
    failed = False
    with connect(url) as client:
        for letter in letters or [each["id"] for each in pages(client, route("dead-letters"))]:
            try:
                client.request("POST", route("dead-letters", letter, "replay"))
                say(f"replayed {letter}")
            except GaplessError as error:
                complain(str(error))
                failed = True
    raise typer.Exit(int(failed))


@app.command()
def discard(letters: Annotated[list[int], typer.Argument(metavar="ID...")], url: Url = DEFAULT_URL) -> None:
    """Give them up for good."""
    with connect(url) as client:
        for letter in letters:
            client.request("DELETE", route("dead-letters", letter))
            say(f"discarded {letter}")
