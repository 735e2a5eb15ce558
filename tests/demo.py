"""`make demo`: record an IOC's counters, change everything that can be changed, and count what was lost."""

import os
import signal
import sys
import time

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site, is_alive, pool, subscription

CHANNELS = 1000
# Seconds for which each result stays on show.
PAUSE = 2.0
_COLOURS = {"Ready": "green", "Draining": "yellow"}

console = Console(highlight=False, markup=False)


def picture(status):
    table = Table(box=None, padding=(0, 2), header_style="dim")
    for heading in ("worker", "state", "", "channels", "updates/s"):
        table.add_column(heading, justify="right" if heading in ("channels", "updates/s") else "left")
    for worker in status["workers"]:
        colour = _COLOURS.get(worker["state"], "cyan")
        bar = ProgressBar(CHANNELS, worker["channels"], width=24, complete_style=colour, finished_style=colour)
        figures = f"{worker['channels']:,}", f"{worker['updates_per_second']:,.0f}"
        table.add_row(worker["name"], Text(worker["state"], colour), bar if console.is_terminal else "", *figures)
    leader = next((master["name"] for master in status["masters"] if master["leader"]), "none")
    counts = ", ".join(f"{count:,} {state}" for state, count in status["channels"].items())
    return Group(table, Text(f"  leader: {leader}; channels: {counts}", "dim"))


def act(site, title, change, done):
    """Make a change, and show the workers until it has taken effect."""
    console.print(f"\n{title}", style="bold")
    change()
    with Live(console=console, auto_refresh=False) as live:

        def show(condition):
            live.update(picture(status := site.status()), refresh=True)
            return condition(status)

        site.wait(lambda: show(done), title)
        until = time.monotonic() + PAUSE
        site.wait(lambda: show(lambda _: time.monotonic() > until))
    if not console.is_terminal:
        console.print()


def shared_by(count):
    def condition(status):
        loads = [w["channels"] * (w["state"] == "Ready") for w in status["workers"] if w["role"] == "Acquire"]
        settled = sum(loads) == status["channels"]["active"] == CHANNELS
        return settled and len(loads) == count and min(loads) > 0.7 * CHANNELS / count

    return condition


def perform(site, ioc):
    names = counter_names(CHANNELS)
    act(
        site,
        f"1. A Subscription names the {CHANNELS:,} channels. A Validator checks them and a worker takes over.",
        lambda: site.write("counters", subscription("counters", names, ioc.endpoint)),
        shared_by(1),
    )
    first = ioc.values(names)
    act(site, "2. The pool grows to three workers.", lambda: site.write("pool", pool("default", 3)), shared_by(3))
    worker = site.workers()[0]
    act(
        site,
        f"3. {worker['name']} gets SIGTERM. It stops only when its channels flow elsewhere.",
        lambda: os.kill(worker["pid"], signal.SIGTERM),
        lambda status: not is_alive(worker["pid"]) and shared_by(3)(status),
    )
    leader = site.wait(site.leader)
    act(
        site,
        f"4. The leading Master, {leader['name']}, is stopped.",
        lambda: os.kill(leader["pid"], signal.SIGTERM),
        lambda status: any(master["leader"] and master["pid"] != leader["pid"] for master in status["masters"]),
    )
    act(site, "5. The pool shrinks to one worker.", lambda: site.write("pool", pool("default", 1)), shared_by(1))
    with console.status("Reading every channel back"):
        return site.tally(first, ioc.freeze(names))


def main():
    keep_epics_on_loopback()
    console.print(f"Starting an EPICS IOC with {CHANNELS:,} counters at 10 Hz, and Gapless.", style="bold")
    console.print("Each value is the last plus one, so any hole in the stored data is a loss.")
    with Ioc(counter_database(CHANNELS)) as ioc, Site(masters=2) as site:
        console.print(f"Watch it in the web page, at {site.url}/")
        tally = perform(site, ioc)
        site.stop()
    console.print("\nCounted from the stored data, from step 2 on:", style="bold")
    figures = {
        "updates sent": tally.sent,
        "stored": tally.stored,
        "lost": tally.count("missing"),
        "repeated": tally.count("repeated"),
        "out of order": tally.count("out_of_order"),
    }
    for name, figure in figures.items():
        console.print(f"  {name:<14}{figure:>9,}", style="green" if tally.whole else "red")
    return 0 if tally.whole else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
