"""`gapless verify`."""

import time
from typing import Annotated

import typer

from gapless.catalog import connect, pages, print_list, route
from gapless.commands.manage.storages import COLUMNS
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import note, print_json, say


def command(
    storage: Annotated[str | None, typer.Option(help="Only this storage.")] = None,
    dataset: Annotated[str | None, typer.Option(help="Only the checksums of this dataset's files.")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Run the inspector now, wait for it, and report.

    Exits with 1 if a file is missing or damaged, or a storage has an alarm. Unknown files are only listed.
    """
    with connect(url) as client:
        inspection = client.request("POST", route("inspection"), json={"storage": storage, "dataset": dataset})
        noted = time.monotonic()
        while inspection["pending_files"] or inspection["pending_storages"]:
            if time.monotonic() - noted > 10:
                note(f"{inspection['pending_files']} files and {inspection['pending_storages']} storages to go")
                noted = time.monotonic()
            time.sleep(0.5)
            inspection = client.request("GET", route("inspection"), params={"since": inspection["since"]})
        storages = [
            each for each in client.request("GET", route("storages"))["items"] if storage in (None, each["name"])
        ]
        faulty = list(pages(client, route("files"), storage=storage, dataset=dataset, state=["MISSING", "DAMAGED"]))
    if as_json:
        print_json({"storages": storages, "files": faulty})
    else:
        print_list(storages, COLUMNS, as_json)
        for file in faulty:
            say(f"{file['state'].lower()}: {file['storage']}:{file['path']} (of {', '.join(file['datasets'])})")
        for each in storages:
            for path in each["unknown_paths"]:
                say(f"unknown: {each['name']}:{path}")
            if more := each["unknown_files"] - len(each["unknown_paths"]):
                say(f"unknown: {more} more in {each['name']}")
    if faulty or any(each["state"] != "READY" for each in storages):
        raise typer.Exit(1)
