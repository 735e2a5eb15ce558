"""`gapless register`."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gapless.catalog import Document, Labels, connect, format_size, parse_labels, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import note, print_json, say

if TYPE_CHECKING:
    from gapless import Client

_MARKER = ".gapless-storage"


def command(
    dataset: Annotated[str, typer.Argument(help="It is made if there is none.")],
    paths: Annotated[list[Path], typer.Argument(metavar="FILE...", exists=True, help="Files, or folders of them.")],
    labels: Labels = None,
    close: Annotated[bool, typer.Option("--close", help="Close the dataset afterwards.")] = False,
    storage: Annotated[str, typer.Option(help="Where files from outside a storage are copied to.")] = "archive",
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Add files to a dataset. One that lies in a storage stays there, and any other is copied in.

    It is safe to run again after an interruption.
    """
    address = route("datasets", dataset)
    files = _gather(paths)
    with connect(url) as client:
        storages = {known["identity"]: known["name"] for known in client.request("GET", route("storages"))["items"]}
        places = {file: _place(file, storages) for file in files}
        _refuse_namesakes({file: name for file, name in files.items() if not places[file]})
        client.request("POST", route("datasets"), json={"name": dataset, "labels": parse_labels(labels)})
        for file, name in files.items():
            if place := places[file]:
                new = {"dataset": dataset, **place, **_measure(file)}
                registered = client.request("POST", route("files"), json=new, timeout=None)
            else:
                registered = _copy(client, file, route("datasets", dataset, "files", *name.parts), storage)
            note(f"{registered['id']}  {registered['storage']}:{registered['path']}")
        result = client.request("GET", address)
        # Closing one that is being uploaded would call that off.
        if close and result["state"] == "OPEN":
            result = client.request("PATCH", address, json={"state": "CLOSED"})
    if as_json:
        print_json(result)
    else:
        say(f"{dataset} is {result['state']}, with {result['files']} files of {format_size(result['bytes'])} in all")


def _gather(paths: Sequence[Path]) -> dict[Path, Path]:
    """Each file, and the name that a copy of it gets."""
    files: dict[Path, Path] = {}
    for path in paths:
        if path.is_dir():
            files |= {file.resolve(): path.resolve().name / file.relative_to(path) for file in _below(path, set())}
        else:
            files[path.resolve()] = Path(path.name)
    if irregular := [file for file in files if not file.is_file()]:
        raise GaplessError(f"{irregular[0]} is not a regular file")
    if not files:
        raise GaplessError(f"{paths[0]} has no files")
    return files


def _below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, to each folder once. `rglob` would pass over those, and over a folder that it cannot read."""
    seen.add(folder.resolve())
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise GaplessError(f"{folder} cannot be read: {error.strerror}") from None
    for entry in entries:
        if entry.is_dir():
            if entry.resolve() not in seen:
                yield from _below(entry, seen)
        elif not entry.name.startswith(".gapless"):
            yield entry


def _place(file: Path, storages: Mapping[str, str]) -> Document | None:
    """A storage is known by its marker, since this machine may mount it elsewhere than the archive does."""
    for folder in file.parents:
        try:
            storage = storages[json.loads((folder / _MARKER).read_bytes())["id"]]
        except (OSError, ValueError, LookupError, TypeError):
            continue
        return {"storage": storage, "path": file.relative_to(folder).as_posix()}
    return None


def _refuse_namesakes(files: Mapping[Path, Path]) -> None:
    first: dict[Path, Path] = {}
    for file, name in files.items():
        if first.setdefault(name, file) != file:
            raise GaplessError(f"{first[name]} and {file} would both be copied to {name}; register their folders")


def _measure(file: Path) -> Document:
    with file.open("rb") as content:
        return {"checksum": f"sha256:{hashlib.file_digest(content, 'sha256').hexdigest()}", "size": content.tell()}


def _copy(client: "Client", file: Path, address: str, storage: str) -> Document:
    from gapless import RequestError

    try:
        with file.open("rb") as content:
            parameters = {**_measure(file), "storage": storage}
            return dict(client.request("PUT", address, parameters, content=content, timeout=None))
    except RequestError as error:
        raise GaplessError(f"{file}: {error}") from None
