"""What `gapless why` and `gapless status` tell of awkward sources and bad edits, on a real site."""

import signal

import pytest

from gapless_archive.api.appliance.raw_writer import RawWriter
from gapless_common.metadata import Metadata
from gapless_common.times import SECOND
from tests.support.archive import make_samples
from tests.support.epics.ioc import Ioc, counter_database, reserve_port
from tests.support.servers.mosquitto import Mosquitto
from tests.support.site import Site, subscription


@pytest.fixture(scope="module")
def ioc():
    with Ioc(counter_database(2)) as started:
        yield started


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    """Its clients may read only below `open/`."""
    (rules := tmp_path_factory.mktemp("broker") / "acl").write_text("topic write closed/#\ntopic readwrite open/#\n")
    with Mosquitto(f"acl_file {rules}") as started:
        started.publish("closed/x", 1)
        started.publish("open/x", 1)
        yield started


@pytest.fixture(scope="module")
def site(ioc, broker):
    site = Site()
    site.write(
        "topics", subscription("topics", ["closed/x", "open/#", "open/none/+"], broker.spec.endpoint, protocol="mqtt")
    )
    site.write("spoilt", subscription("spoilt", ["COUNTER:0"], ioc.endpoint, retention="1y"))
    site.write("misled", subscription("misled", ["COUNTER:1"], ioc.endpoint))
    with site:
        site.wait_active(5)
        yield site


def diagnosed(site, channel, *codes):
    def attempt():
        found = site.get("diagnosis", channel=channel)
        return set(codes) <= {each["code"] for each in (found["verdict"], *found["findings"])} and found

    return site.wait(attempt, f"{channel} to be {codes}")


def test_a_subscription_that_is_granted_and_brings_nothing_is_not_called_covered(site):
    for name in ("open/x", "open/#"):
        diagnosed(site, name, "recording")
    assert "No topic has matched" in diagnosed(site, "open/none/+", "nothing-arrived")["verdict"]["summary"]
    diagnosed(site, "closed/x", "nothing-arrived")
    said = site.run("why", "closed/x").stdout
    assert "ACL" in said
    assert "Being recorded" not in said
    assert "Covered" not in said


@pytest.mark.parametrize("count", [1, 3])
def test_a_channel_that_was_only_backfilled_is_history_only(site, count):
    name, times = f"old:{count}", [(1_700_000_000 + second) * SECOND for second in range(count)]
    raw = RawWriter(name, Metadata(), 0).write(make_samples(name, times, [1.0] * count), {})
    site.http.post("/api/v1/backfill", params={"channel": name, "origin": "o", "from_ns": 0}, content=raw)
    found = site.get("diagnosis", channel=name)
    assert (found["verdict"]["code"], found["recording"]) == ("history-only", False)


def test_bad_edits_stop_nothing_even_after_a_restart(site, ioc):
    def goes_on():
        diagnosed(site, "COUNTER:0", "recording", "broken-resource")
        diagnosed(site, "COUNTER:1", "recording", "source-fails")
        for name, count in ioc.values(["COUNTER:0", "COUNTER:1"]).items():
            site.wait(lambda: site.values(name)[-1] > count, f"{name} to go on")  # noqa: B023

    spoilt = site.folder / "spoilt.yaml"
    spoilt.write_text(spoilt.read_text().replace("1y", "1s") + "oops: [")
    site.write("misled", subscription("misled", ["COUNTER:1"], f"127.0.0.1:{reserve_port()}"))
    goes_on()
    assert site.closed_gaps("COUNTER:0") == site.closed_gaps("COUNTER:1") == []
    assert "misled: no channel connects by its edited source" in site.log
    site.stop(signal.SIGTERM)
    site.start()
    goes_on()
    said = site.run("status").stdout
    assert said.count("last edit not in force") == 2
    assert "misled: no channel connects by its edited source" in said
    assert "spoilt.yaml" in said
