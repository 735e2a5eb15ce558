"""`gapless storages`."""

import os
from typing import Annotated

import typer

from gapless.catalog import connect, print_fields, print_list, route
from gapless.options import DEFAULT_URL, Json, Url

app = typer.Typer(help="The volumes and buckets that hold files.", no_args_is_help=True)
Location = Annotated[str, typer.Argument(help="A folder as the archive sees it, or s3://BUCKET/PREFIX.")]
COLUMNS = ("name", "state", "files", "bytes", "free_bytes", "missing_files", "damaged_files", "unknown_files", "alarm")


@app.command("list")
def list_storages(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Every storage, with its usage and alarm."""
    with connect(url) as client:
        print_list(client.request("GET", route("storages"))["items"], COLUMNS, as_json)


@app.command()
def show(name: str, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """One storage, with the files in it that the catalog does not know."""
    with connect(url) as client:
        print_fields(client.request("GET", route("storages", name)), as_json)


@app.command()
def add(name: str, location: Location, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Add a storage. A volume must be mounted, since a marker file is written into it."""
    with connect(url) as client:
        print_fields(
            client.request("POST", route("storages"), json={"name": name, "url": _absolute(location)}), as_json
        )


@app.command()
def move(name: str, location: Location, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Follow a storage that you have mounted or copied elsewhere."""
    with connect(url) as client:
        print_fields(client.request("PATCH", route("storages", name), json={"url": _absolute(location)}), as_json)


def _absolute(location: str) -> str:
    return location if "://" in location else os.path.abspath(location)
