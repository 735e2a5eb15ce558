"""`gapless files`."""

import hashlib
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from gapless.catalog import connect, pages, print_fields, print_list, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import say

app = typer.Typer(help="The files that the catalog knows.", no_args_is_help=True)
File = Annotated[int, typer.Argument(metavar="ID", help="The file's id.")]
_COLUMNS = ("id", "storage", "path", "state", "size", "datasets")


@app.command("list")
def list_files(
    dataset: Annotated[str | None, typer.Option(help="Only this dataset's.")] = None,
    storage: Annotated[str | None, typer.Option(help="Only this storage's.")] = None,
    state: Annotated[list[str] | None, typer.Option(help="Such as MISSING. By default all but DELETED.")] = None,
    prefix: Annotated[str | None, typer.Option(help="What the path begins with.")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Find files."""
    with connect(url) as client:
        found = pages(client, route("files"), dataset=dataset, storage=storage, state=state, prefix=prefix)
        print_list(found, _COLUMNS, as_json)


@app.command()
def show(file: File, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """One file, with its checksum."""
    with connect(url) as client:
        print_fields(client.request("GET", route("files", file)), as_json)


@app.command()
def history(file: File, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Every change of a file."""
    with connect(url) as client:
        print_list(pages(client, route("files", file, "history")), ("time", "event", "dataset", "changes"), as_json)


@app.command()
def trace(file: File, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """The files that one was made from, and theirs in turn."""
    with connect(url) as client:
        print_list(pages(client, route("files", file, "inputs"), recursive=True), _COLUMNS, as_json)


@app.command()
def download(
    file: File,
    to: Annotated[Path, typer.Argument(help="A folder, or the name of a new file.")] = Path(),
    url: Url = DEFAULT_URL,
) -> None:
    """Copy a file here, and check it."""
    from gapless import RequestError

    with connect(url) as client:
        known = client.request("GET", route("files", file))
        target = to / Path(known["path"]).name if to.is_dir() else to
        if target.exists():
            raise GaplessError(f"{target} exists")
        digest = hashlib.sha256()
        with tempfile.TemporaryDirectory(prefix=".gapless-", dir=target.parent) as scratch:
            partial = Path(scratch, "partial")
            try:
                with client.stream("GET", route("files", file, "content")) as reply, partial.open("wb") as output:
                    for chunk in reply.iter_bytes():
                        digest.update(chunk)
                        output.write(chunk)
            except RequestError as error:
                if error.status:
                    raise
                raise GaplessError(f"{known['path']} was cut short, and may be damaged: {error}") from None
            if f"sha256:{digest.hexdigest()}" != known["checksum"]:
                raise GaplessError(f"{known['path']} is damaged: it does not match its checksum")
            partial.rename(target)
    say(target)
