"""`gapless backfill`."""

import os
import threading
from typing import Annotated

import typer

from gapless import reading
from gapless.errors import GaplessError
from gapless.options import DEFAULT_URL, Url
from gapless.output import note, printable, say

APPLIANCE_TOKEN_VARIABLE = "GAPLESS_APPLIANCE_TOKEN"


class _Interrupted(Exception):
    pass


def command(
    origin: Annotated[str, typer.Option("--from", metavar="APPLIANCE_URL", help="Such as http://archiver:17668.")],
    channels: reading.Channels = None,
    glob: reading.Glob = None,
    regex: Annotated[str | None, typer.Option(help="Also the channels whose whole name matches.")] = None,
    since: Annotated[str, typer.Option(metavar="TIME", help="Included.")] = "1970-01-02T00:00Z",
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Not included. By default now.")] = None,
    prefix: Annotated[str, typer.Option(help="Put before each name, like a Subscription's `prefix`.")] = "",
    again: Annotated[bool, typer.Option("--again", help="Also ask for what has been copied. Nothing repeats.")] = False,
    jobs: Annotated[int, typer.Option(min=1, max=32, help="Channels to copy at once.")] = 4,
    tz: reading.Zone = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Copy history from an Archiver Appliance, by default of all its channels. Run it again to resume."""
    from concurrent.futures import ThreadPoolExecutor

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    from gapless import Client, RequestError
    from gapless.client.backfill import Appliance, Backfill
    from gapless.client.transport import Unreachable

    start = reading.moment("--since", since, tz)
    stop = reading.moment("--until", until, tz) if until else None
    if stop is not None and start >= stop:
        raise GaplessError("--since must be before --until")
    stopping, lock = threading.Event(), threading.Lock()
    samples = failed = 0
    columns = (BarColumn(), MofNCompleteColumn(), TextColumn("channels, {task.description}"), TimeElapsedColumn())
    progress = Progress(*columns, console=Console(stderr=True), transient=True)

    def stored(count: int) -> None:
        nonlocal samples
        with lock:
            samples += count
        progress.update(task, description=f"{samples:,} samples")
        if stopping.is_set():
            raise _Interrupted

    def copy(name: str) -> str | None:
        """One channel's fault does not stop the others. A server that refuses us would refuse them all."""
        try:
            backfill.copy(name, stored)
        except RequestError as error:
            if error.status in (401, 403) or isinstance(error, Unreachable):
                raise
            return f"{printable(name)}: {error}"
        return None

    with Client(url) as archive, Appliance(origin, os.environ.get(APPLIANCE_TOKEN_VARIABLE, "").strip()) as appliance:
        names = list(channels or ())
        if glob or not (names or regex):
            names += appliance.names(glob or "*")
        names = list(dict.fromkeys(names + (appliance.names(regex=regex) if regex else [])))
        if not names:
            raise GaplessError(f"{appliance.url} has no such channels")
        backfill = Backfill(appliance, archive, start, stop, prefix, again)
        task = progress.add_task("0 samples", total=len(names))
        pool = ThreadPoolExecutor(jobs)
        try:
            with progress:
                for done, fault in enumerate(pool.map(copy, names), 1):
                    progress.advance(task)
                    if fault:
                        failed += 1
                        note(fault)
                    # A log shows no bar, so it gets a line for each hundredth.
                    if not progress.console.is_terminal and done % (len(names) // 100 or 1) == 0:
                        note(f"{done:,}/{len(names):,} channels, {samples:,} samples")
        except KeyboardInterrupt:
            note("Interrupted. The same command goes on from here.")
            raise
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
    say(f"Copied {samples:,} samples of {len(names) - failed:,} channels.")
    if failed:
        raise GaplessError(f"{failed:,} of {len(names):,} channels were not copied whole; run this again to retry them")
