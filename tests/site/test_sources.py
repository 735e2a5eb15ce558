"""Every source through `gapless up`, with real servers."""

import json
import os
import signal
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.epics.ioc import Ioc, counter_database
from tests.support.servers.mosquitto import Mosquitto
from tests.support.servers.opcua_server import OpcUaServer
from tests.support.servers.tango_server import TangoServer
from tests.support.site import Site, resource

BROKER = "max_queued_messages 100000\nmax_inflight_messages 0"


@pytest.fixture(scope="module")
def running():
    with Site() as site:
        yield site


@pytest.fixture
def site(running):
    yield running
    print(running.log[-6000:])
    running.remove("sources")
    running.wait(lambda: not any(running.status()["channels"].values()), "the channels to go")


@contextmanager
def counting(publish):
    """Publishes 1, 2, 3, ... until the block ends. Yields the list of what was published."""
    sent, done = [], threading.Event()

    def count():
        while not done.wait(0.02):
            publish(float(len(sent) + 1))
            sent.append(len(sent) + 1)

    thread = threading.Thread(target=count)
    thread.start()
    try:
        yield sent
    finally:
        done.set()
        thread.join()


def subscribe(site, *sources):
    specs = [{"source": source, "channels": [channel]} for source, channel in sources]
    site.write("sources", *(resource("Subscription", f"source-{n}", spec) for n, spec in enumerate(specs)))
    site.wait_active(len(sources))


def let_flow(site, sent, names):
    goal = len(sent) + 75
    site.wait(lambda: all(max(site.values(name), default=0) >= goal for name in names), "updates to flow")


def replace_the_worker(site, number, sent, names):
    def replaced():
        return [(worker["pid"] != old["pid"], worker["channels"]) for worker in site.workers()] == [(True, held)]

    let_flow(site, sent, names)
    (old,), held = site.workers(), sum(site.status()["channels"].values())
    os.kill(old["pid"], number)
    site.wait(replaced, "another worker to hold the channels")
    let_flow(site, sent, names)


def whole(site, name, expected):
    site.wait(lambda: len(values := site.values(name)) >= len(expected) and values[-1] == expected[-1], name)
    return site.values(name) == expected


def closed_gaps(site, name, since_ns):
    return [gap for gap in site.closed_gaps(name) if gap["to_ns"] > since_ns]


def gaps_of_a_move(site, name, since_ns):
    """Without those which say that a loaded machine kept a message with no time waiting for over 2 s."""

    def is_long_wait(gap):
        return gap["cause"] == "worker lagged" and gap["to_ns"] - gap["from_ns"] > 2 * 10**9

    return [gap for gap in closed_gaps(site, name, since_ns) if not is_long_wait(gap)]


def test_a_drain_loses_and_repeats_nothing_of_any_source(site):
    with ExitStack() as stack:
        ioc = stack.enter_context(Ioc(counter_database(2), protocol="pva"))
        servers = [stack.enter_context(server) for server in (Mosquitto(BROKER), OpcUaServer(), TangoServer())]
        broker = servers[0]
        channels = [(server, server.new_channel(0.0)) for server in servers] + [(broker, broker.new_channel(0.0))]
        sources = [(server.source, name) for server, name in channels[:3]]
        subscribe(
            site,
            *sources,
            (broker.source | {"mqtt": {"version": "v3.1.1"}}, f"{channels[3][1]}/#"),
            ({"protocol": "ca", "endpoint": f"127.0.0.1:{ioc.ca_port}"}, "COUNTER:0"),
            ({"protocol": "pva", "endpoint": ioc.endpoint}, "COUNTER:1"),
        )
        names, counters = [name for _, name in channels], ["COUNTER:0", "COUNTER:1"]
        broker.send(quiet := f"{names[3]}/quiet", 1)
        broker.send(state := f"{names[3]}/state", 1, qos=0, retain=True)
        site.wait(lambda: site.values(quiet) and site.values(state), "the quiet topics")
        first, began = ioc.values(counters), time.time_ns()
        with counting(lambda value: [server.publish(name, value) for server, name in channels]) as sent:
            replace_the_worker(site, signal.SIGTERM, sent, names)
        assert (tally := site.tally(first, ioc.freeze(counters))).whole, tally
        for server, name in channels:
            assert whole(site, name, [0, *sent]), (name, site.values(name))
            assert (gaps_of_a_move if server is broker else closed_gaps)(site, name, began) == []
        for name in (quiet, state):
            assert (site.values(name), site.gaps(name)) == ([1], [])


def test_a_killed_worker_loses_and_repeats_no_mqtt_message(site):
    with Mosquitto(BROKER) as broker:
        timed = broker.source | {"mqtt": {"valuePath": "v", "timePath": "t", "trustBroker": True}}
        subscribe(site, (broker.source, "plain"), (broker.source, "equal"), (timed, "timed"), (broker.source, "qos0"))

        def publish(value):
            broker.send("plain", value)
            broker.send("equal", 1)
            broker.send("timed", json.dumps({"v": value, "t": time.time_ns()}))
            broker.send("qos0", value, qos=0)

        began = time.time_ns()
        with counting(publish) as sent:
            # Repeats are recognised once the worker has been acknowledging for a second.
            let_flow(site, sent, ["plain"])
            replace_the_worker(site, signal.SIGKILL, sent, ["plain", "timed", "qos0"])
        for name, expected in {"plain": sent, "timed": sent, "equal": [1] * len(sent)}.items():
            assert whole(site, name, expected), (name, site.values(name))
            causes = [gap["cause"] for gap in closed_gaps(site, name, began)]
            assert causes == ([] if name == "timed" else ["unverified"]), name
        data, gaps = site.get("data", channel="qos0"), closed_gaps(site, "qos0", began)
        after_holes = [n for n in range(1, len(data["value"])) if data["value"][n] != data["value"][n - 1] + 1]
        assert gaps[0]["cause"] == "worker lost"
        for n in after_holes:
            assert any(gap["from_ns"] < data["time_ns"][n] and gap["to_ns"] > data["time_ns"][n - 1] for gap in gaps)


def test_edits_of_an_mqtt_filter_and_its_settings_store_each_message_once(site):
    def edit(channel, **options):
        spec = {"source": broker.source | {"mqtt": options}, "channels": [channel]}
        site.write("sources", resource("Subscription", "edited", spec))
        site.wait(lambda: held() == [channel], f"only {channel} to be held")
        let_flow(site, sent, ["a/x"])

    def held():
        channels = site.get("channels", subscription="edited")["channels"]
        return [each["name"] for each in channels if each["state"] != "Removed" and not each["wildcard"]]

    with Mosquitto(BROKER) as broker:
        broker.publish("a/x", 0)
        subscribe(site, (broker.source, "a/x"))
        began = time.time_ns()
        with counting(lambda value: broker.publish("a/x", value)) as sent:
            edit("a/#")
            edit("a/#", format="number")
            edit("a/x")
        assert whole(site, "a/x", [0, *sent]), site.values("a/x")
        assert gaps_of_a_move(site, "a/x", began) == []


def test_a_stop_is_a_gap_that_no_later_message_erases():
    def causes(name):
        return [gap["cause"] for gap in site.closed_gaps(name)]

    with Mosquitto(BROKER) as forgetful, Mosquitto(BROKER) as faithful, Site() as site:
        subscribe(site, (forgetful.source | {"mqtt": {"trustBroker": True}}, "wild/#"), (faithful.source, "kept/#"))
        for value in (1, 3):
            forgetful.send("wild/x", value)
            faithful.send("kept/x", value)
            site.wait(lambda value=value: value in site.values("wild/x") and value in site.values("kept/x"), "both")
            site.wait(lambda: [worker["channels"] for worker in site.workers()] == [2], "the worker to hold both")
            if value == 1:
                time.sleep(1)
                site.stop(signal.SIGTERM)
                forgetful.stop(forget=True)
                forgetful.start()
                forgetful.send("wild/x", 2)
                faithful.send("kept/x", 2)
                site.start()
                site.wait(lambda: causes("wild/#"), "the new session")
                forgetful.stop()
                forgetful.start()
        assert (site.values("wild/x"), causes("wild/x")) == ([1, 3], ["stopped"])
        assert (site.values("kept/x"), causes("kept/x")) == ([1, 2, 3], ["unverified"])


def test_a_topic_under_a_wildcard_belongs_to_its_subscription(site):
    def found(**query):
        return [(each["name"], each["wildcard"]) for each in site.get("channels", **query)["channels"]]

    with Mosquitto(BROKER) as broker:
        spec = {"source": broker.source | {"prefix": "hall:"}, "channels": ["lab/+"]}
        site.write("sources", resource("Subscription", "lab", spec, labels={"area": "lab"}))
        site.wait_active(1)
        broker.send("lab/t", 21.5)
        both = [("hall:lab/+", None), ("hall:lab/t", "hall:lab/+")]
        site.wait(lambda: found(label="area=lab", state="Active") == both, "the topic to have labels and a state")
        site.write("sources", resource("Subscription", "lab", spec | {"suspend": True}))
        site.wait(lambda: found(subscription="lab", state="Suspended") == both, "the topic to be suspended")
        assert "its Subscription, lab, is suspended" in site.run("why", "hall:lab/t").stdout
