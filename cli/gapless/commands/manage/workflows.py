"""`gapless workflows`."""

from gapless.catalog import connect, print_list, route
from gapless.options import DEFAULT_URL, Json, Url

_COLUMNS = ("pool", "pilots", "runs", "jobs", "message")


def command(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """List the Workflows, with their progress."""
    with connect(url) as client:
        workflows = client.request("GET", route("workflows"))["items"]
    rows = (dict.fromkeys(_COLUMNS) | workflow | workflow["status"] for workflow in workflows)
    print_list(workflows if as_json else rows, ("name", *_COLUMNS), as_json)
