"""How soon one machine reacts: to a start, a new channel, an IOC that is back, and a large file."""

import time

from gapless.folder.resources import parse_file
from tests.bench.figure import Figure
from tests.support.epics.ioc import Ioc, counter_database, counter_names, keep_epics_on_loopback
from tests.support.site import Site, as_yaml, subscription


def seconds_to(action):
    start = time.monotonic()
    action()
    return time.monotonic() - start


def run(scale):
    keep_epics_on_loopback()
    many = max(1, round(90_000 * scale))
    large = as_yaml(subscription("large", counter_names(many, "SR:SECTOR:DEVICE:SIGNAL:"))).encode()
    figures = [Figure(f"Reading a file of {many:,} names", seconds_to(lambda: parse_file(large, "large.yaml")), "s")]

    names = counter_names(5)
    site = Site(environment={"GAPLESS_DISCONNECT_GRACE": "1s"})
    try:
        figures.append(Figure("First start of gapless up", seconds_to(site.start), "s"))
        with Ioc(counter_database(len(names))) as ioc:

            def add(count):
                site.write("counters", subscription("counters", names[:count], ioc.endpoint))
                site.wait(lambda: site.values(names[count - 1]))

            slowest = max(seconds_to(lambda count=count: add(count)) for count in range(1, len(names) + 1))
            figures.append(Figure("From adding a channel to its first sample, worst of 5", slowest, "s", at_most=3))

            site.wait_active(len(names))
            ioc.stop()
            site.wait(lambda: site.status()["channels"]["waiting"] == len(names))
            # Long enough for the searches to reach their slowest pace.
            time.sleep(20 * scale)
            stored = len(site.values(names[0]))
            ioc.start()
            back = seconds_to(lambda: site.wait(lambda: len(site.values(names[0])) > stored))
            figures.append(Figure("From an IOC's return to its next sample", back, "s", at_most=5))
            figures.append(Figure("Ctrl-C", seconds_to(site.stop), "s"))
        figures.append(Figure("A later start", seconds_to(site.start), "s"))
    finally:
        site.close()
    return figures
