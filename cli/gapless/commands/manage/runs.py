"""`gapless runs`."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from gapless.catalog import Document, connect, pages, print_list, route
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import note, print_json, say

if TYPE_CHECKING:
    from gapless import Client

app = typer.Typer(help="The runs of Workflows.", no_args_is_help=True)
Run = Annotated[int, typer.Argument(metavar="RUN", help="The run's id.")]
Watch = Annotated[bool, typer.Option("--watch", help="Follow it to its end.")]
States = Annotated[list[str] | None, typer.Option("--state", help="Such as Running or Parked. Repeatable.")]
_COLUMNS = ("id", "workflow", "dataset", "state", "progress", "output", "message")


@app.command("list")
def list_runs(
    workflow: Annotated[str | None, typer.Option(help="Only this Workflow's.")] = None,
    dataset: Annotated[str | None, typer.Option(help="Only those on this dataset.")] = None,
    states: States = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Find runs."""
    with connect(url) as client:
        runs = pages(client, route("runs"), workflow=workflow, dataset=dataset, state=states)
        print_list(runs if as_json else map(_with_progress, runs), _COLUMNS, as_json)


@app.command()
def submit(workflow: str, dataset: str, watch: Watch = False, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Run a Workflow on a closed dataset, whatever its labels."""
    with connect(url) as client:
        run = client.request("POST", route("runs"), json={"workflow": workflow, "dataset": dataset})
        _report(client, run, watch, as_json)


@app.command()
def show(run: Run, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """One run."""
    with connect(url) as client:
        _report(client, client.request("GET", route("runs", run)), False, as_json)


@app.command()
def watch(run: Run, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Follow a run. Exits with 1 if it is parked or cancelled."""
    with connect(url) as client:
        _report(client, client.request("GET", route("runs", run)), True, as_json)


@app.command()
def cancel(run: Run, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Stop a run's commands, and delete what it has made."""
    with connect(url) as client:
        _report(client, client.request("POST", route("runs", run, "cancel")), False, as_json)


@app.command()
def rerun(run: Run, watch: Watch = False, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Try a run's parked jobs again, or start a finished run anew."""
    with connect(url) as client:
        _report(client, client.request("POST", route("runs", run, "rerun")), watch, as_json)


@app.command()
def jobs(run: Run, states: States = None, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """A run's jobs."""
    with connect(url) as client:
        found = pages(client, route("runs", run, "jobs"), state=states)
        print_list(found, ("id", "step", "state", "input", "attempts", "pilot", "exit_code", "reason"), as_json)


@app.command()
def logs(
    run: Run,
    job: Annotated[int | None, typer.Option(help="Every attempt of this job, rather than the newest of each.")] = None,
    states: States = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """The end of what a run's commands have printed."""
    with connect(url) as client:
        chosen = [each for each in pages(client, route("runs", run, "jobs"), state=states) if job in (None, each["id"])]
        if job and not chosen:
            raise GaplessError(f"run {run} has no such job {job}")
        attempts = [
            {"job": each["id"], "step": each["step"], **attempt}
            for each in chosen
            if each["attempts"]
            for attempt in client.request("GET", route("jobs", each["id"], "attempts"))["items"][0 if job else -1 :]
        ]
    if as_json:
        print_json(attempts)
        return
    for each in attempts:
        outcome = ": ".join(filter(None, (each["state"], each["reason"])))
        say(f"== job {each['job']} of step {each['step']}, attempt {each['id']} on {each['pilot']}: {outcome}")
        for line in each["log"].splitlines():
            say(line.expandtabs())


def _with_progress(run: Document) -> Document:
    steps = (
        f"{task['step']} {task['succeeded']}/{task['jobs']}" + (f" ({task['parked']} parked)" if task["parked"] else "")
        for task in run["tasks"]
    )
    return run | {"progress": ", ".join(steps)}


def _report(client: "Client", run: Document, watch: bool, as_json: bool) -> None:
    noted = ""
    while watch and run["state"] in ("Queued", "Running", "Cancelling"):
        if noted != (line := f"{run['state']}  {_with_progress(run)['progress']}"):
            note(noted := line)
        time.sleep(0.5)
        run = client.request("GET", route("runs", run["id"]))
    if as_json:
        print_json(run)
    else:
        print_list([_with_progress(run)], _COLUMNS, as_json)
    if watch and run["state"] != "Succeeded":
        raise typer.Exit(1)
