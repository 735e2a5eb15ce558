"""Planned change loses nothing: 1,000 counters at 10 Hz through every kind of it."""

import os
import signal

from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.site import Site, is_alive, pool, subscription

COUNT = 1000


def drain(site, worker, workers):
    os.kill(worker["pid"], signal.SIGTERM)
    site.wait(lambda: not is_alive(worker["pid"]), f"{worker['name']} to drain")
    site.wait(lambda: worker["name"] not in [other["name"] for other in site.workers()], "it to leave the status")
    site.wait_balanced(workers, COUNT)


def test_no_value_is_missing_repeated_or_out_of_order():
    names = counter_names(COUNT)
    with Ioc(counter_database(COUNT + 1)) as ioc, Site(masters=2) as site:
        site.write("counters", subscription("counters", names, ioc.endpoint))
        site.wait_active(COUNT)
        first = ioc.values(names)

        [original] = site.wait_balanced(1, COUNT)
        site.write("pool", pool("default", 3))
        workers = site.wait_balanced(3, COUNT)
        assert original["name"] in [worker["name"] for worker in workers]
        for worker in workers:
            drain(site, worker, 3)

        leader, epoch = site.wait(site.leader), site.status()["epoch"]
        os.kill(leader["pid"], signal.SIGTERM)
        site.wait(lambda: (now := site.leader()) and now["pid"] != leader["pid"], "another leader")
        assert site.status()["epoch"] > epoch

        site.write("pool", pool("default", 1))
        [last] = site.wait_balanced(1, COUNT)
        # The only worker: its replacement must start while it still runs.
        drain(site, last, 1)

        # An edit adds a channel and passes a hundred to another Subscription, with other limits.
        added = counter_names(COUNT + 1)[-1]
        site.write(
            "counters",
            subscription("counters", [added, *names[100:]], ioc.endpoint),
            subscription("moved", names[:100], ioc.endpoint, validation={"maxBytes": "1Ki"}),
        )
        site.wait(lambda: site.subscription_status("moved").get("active") == 100, "the edit")
        site.wait_active(COUNT + 1)
        site.wait(lambda: site.values(added), "the added channel")

        tally = site.tally(first, final := ioc.freeze(names))
        assert tally.whole, f"{tally}\n{site.log}"
        # A loaded machine may make a worker lag, but nothing that was planned may show as a gap.
        for name in names[::50]:
            data = site.get("data", channel=name)
            assert data["value"][-3:] == [final[name] - 2, final[name] - 1, final[name]]
            begun = data["time_ns"][1]
            causes = {gap["cause"] for gap in site.closed_gaps(name) if gap["from_ns"] > begun}
            assert causes <= {"worker lagged"}, name
        assert "Traceback" not in site.log
