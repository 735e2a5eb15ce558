"""`gapless rebuild`."""

from gapless.catalog import connect, route
from gapless.options import DEFAULT_URL, Url
from gapless.output import say


def command(url: Url = DEFAULT_URL) -> None:
    """Rebuild the catalog of archived samples from the files. What is missing is given up, and becomes a gap."""
    with connect(url) as client:
        say(f"Took in {client.request('POST', route('rebuild'), timeout=None)['files']} files.")
