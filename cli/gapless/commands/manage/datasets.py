"""`gapless datasets`."""

import time
from typing import Annotated

import typer

from gapless.catalog import Document, Labels, connect, pages, parse_labels, print_fields, print_list, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url

app = typer.Typer(help="Labelled sets of files.", no_args_is_help=True)
Wait = Annotated[bool, typer.Option("--wait", help="Wait until the inspector has done it.")]
_COLUMNS = ("name", "state", "files", "bytes", "labels", "problem")


@app.command("list")
def list_datasets(
    labels: Labels = None,
    state: Annotated[list[str] | None, typer.Option(help="Such as CLOSED. By default all but DELETED.")] = None,
    prefix: Annotated[str | None, typer.Option(help="What the name begins with.")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Find datasets."""
    with connect(url) as client:
        print_list(pages(client, route("datasets"), label=labels, state=state, prefix=prefix), _COLUMNS, as_json)


@app.command()
def show(name: str, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """One dataset, with what it waits for."""
    with connect(url) as client:
        print_fields(client.request("GET", route("datasets", name)), as_json)


@app.command()
def history(name: str, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Every change of a dataset."""
    with connect(url) as client:
        print_list(pages(client, route("datasets", name, "history")), ("time", "event", "file", "changes"), as_json)


@app.command()
def create(name: str, labels: Labels = None, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Make an open dataset."""
    with connect(url) as client:
        _print(client.request("POST", route("datasets"), json={"name": name, "labels": parse_labels(labels)}), as_json)


@app.command()
def label(
    name: str,
    labels: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...", help="KEY- removes a label.")],
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Set and remove labels."""
    removals = [label for label in labels if label.endswith("-") and "=" not in label]
    changes = parse_labels([label for label in labels if label not in removals]) | {key[:-1]: None for key in removals}
    _change(url, name, {"labels": changes}, as_json)


@app.command()
def add(
    name: str,
    files: Annotated[list[int], typer.Argument(metavar="ID...", help="Registered files.")],
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Let an open dataset share files that others hold."""
    _change(url, name, {"add_files": files}, as_json)


@app.command()
def close(name: str, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Close a dataset with the files that it has, or call off its upload."""
    _change(url, name, {"state": "CLOSED"}, as_json)


@app.command()
def reopen(name: str, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Let a closed dataset take files again."""
    _change(url, name, {"state": "OPEN"}, as_json)


@app.command()
def upload(
    name: str,
    storage: str,
    delete: Annotated[bool, typer.Option("--delete", help="Delete the dataset once the copy is verified.")] = False,
    wait: Wait = False,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Copy a closed dataset to another storage, as the dataset NAME@STORAGE."""
    _change(url, name, {"state": "TO_UPLOAD", "storage": storage, "delete_after": delete}, as_json, wait)


@app.command()
def delete(name: str, wait: Wait = False, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Delete a dataset, and those of its files that no other holds."""
    _change(url, name, {"state": "TO_DELETE"}, as_json, wait)


def _change(url: str, name: str, change: Document, as_json: bool, wait: bool = False) -> None:
    with connect(url) as client:
        dataset = client.request("PATCH", route("datasets", name), json=change)
        while wait and (dataset["upload_to"] or dataset["state"] == "TO_DELETE"):
            if dataset["problem"]:
                raise GaplessError(f"{dataset['problem']}; the inspector keeps trying")
            time.sleep(0.25)
            dataset = client.request("GET", route("datasets", name))
        if wait and (storage := change.get("storage")):
            copy = client.request("GET", route("datasets", f"{name}@{storage}"))
            if copy["state"] == "OPEN":
                raise GaplessError(f"the upload was called off, and {name} is {dataset['state']}")
    _print(dataset, as_json)


def _print(dataset: Document, as_json: bool) -> None:
    if as_json:
        print_fields(dataset, as_json)
    else:
        print_list([dataset], _COLUMNS, as_json)
