"""What the Master does with channels, and what bad input does not do to them. The tests share one site and one IOC."""

import itertools
import json
import os
import signal
from functools import partial

import pytest

from tests.support.epics.ioc import Ioc, counter_database, counter_names
from tests.support.site import Site, as_yaml, is_alive, pool, subscription

ODD_NAMES = ["123", "on", "1:30", "温度:[red]<b>/%2F&#?=", "Kühlung{1,2}"]
DATABASE = (
    counter_database(200)
    + "".join(f'record(calc, "{name}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}\n' for name in ODD_NAMES)
    + 'record(ao, "SETPOINT") { field(VAL, "7") field(PINI, "YES") }\n'
    + 'record(stringin, "TEXT") { field(VAL, "words") field(PINI, "YES") }\n'
    + 'record(waveform, "WAVE") { field(FTVL, "DOUBLE") field(NELM, "4") field(INP, [1,2,3,4]) field(PINI, "YES") }\n'
    + 'record(calc, "FAST") { field(SCAN, ".01 second") field(CALC, "VAL+1") }\n'
)
_unused = iter(counter_names(200))


def take(count):
    return list(itertools.islice(_unused, count))


@pytest.fixture(scope="module")
def ioc():
    with Ioc(DATABASE) as ioc:
        yield ioc


@pytest.fixture(scope="module")
def site():
    with Site(environment={"GAPLESS_DISCONNECT_GRACE": "1s"}) as site:
        yield site
        assert "Traceback" not in site.log


def wait_for(site, name, **expected):
    """The Subscription's status, once it has these figures."""
    return site.wait(
        lambda: expected.items() <= (s := site.subscription_status(name)).items() and s, f"{name}: {expected}"
    )


def record(site, ioc, name, channels, **spec):
    """The counts from which on nothing may be missing."""
    site.write(name, subscription(name, channels, ioc.endpoint, **spec))
    wait_for(site, name, active=len(channels))
    return ioc.values(channels)


def assert_whole(site, ioc, first):
    """Up to a moment from now, so that the recording is seen to go on."""
    tally = site.tally(first, {name: count + 3 for name, count in ioc.values(first).items()})
    assert tally.whole, f"{tally}\n{site.log[-3000:]}"


def wait_for_open_gaps(site, name, *causes):
    """A worker that is short of CPU shows as an open gap too, for a moment."""
    site.wait(
        lambda: tuple(gap["cause"] for gap in site.gaps(name) if not gap["to_ns"]) == causes,
        f"the open gaps of {name} to be {causes}",
    )


def placed_on(site, names):
    return {holder for name in names for holder in site.channel(name).get("holders", [])}


def test_a_folder_with_no_pools_gets_a_worker_and_a_validator(site):
    site.wait(site.leader, "a leader")
    status = site.status()
    assert [(master["name"], master["leader"]) for master in status["masters"]] == [("master-1", True)]
    supplied = [worker for worker in status["workers"] if worker["pool"] in ("default", "validator")]
    assert [(worker["pool"], worker["role"]) for worker in supplied] == [
        ("default", "Acquire"),
        ("validator", "Validate"),
    ]
    assert all(
        "ca" in w["protocols"] and w["capacity"] and site.pids("worker")[w["name"]] == w["pid"] for w in supplied
    )


def test_names_are_text_with_any_punctuation(site, ioc):
    text = as_yaml(subscription("odd", ["PLACE"], ioc.endpoint)).replace("PLACE", "\n  - ".join(ODD_NAMES))
    (site.folder / "odd.yml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    wait_for(site, "odd", active=len(ODD_NAMES))
    assert_whole(site, ioc, ioc.values(ODD_NAMES))
    listed = site.run("channels", "--subscription", "odd").stdout.splitlines()[1:]
    assert sorted(line.split()[:2] for line in listed) == sorted([name, "Active"] for name in ODD_NAMES)


def test_a_channel_that_fails_validation_waits_with_its_reason(site, ioc):
    site.write(
        "refused",
        subscription("absent", ["ABSENT"], ioc.endpoint),
        subscription("wrong-type", ["TEXT"], ioc.endpoint, validation={"types": ["number"]}),
        subscription("too-large", ["WAVE"], ioc.endpoint, validation={"maxBytes": 16}),
        subscription("too-fast", ["FAST"], ioc.endpoint, validation={"maxRate": 2}),
        subscription("no-source", ["MODBUS"], protocol="modbus"),
    )

    def waits_for(name, word):
        found = site.channel(name)
        return found.get("state") == "Waiting" and found["reason"] and word in found["reason"]

    # One that is slow to connect first waits for that reason.
    for name, word in {"ABSENT": "", "TEXT": "string", "WAVE": "maxBytes", "MODBUS": "modbus"}.items():
        site.wait(partial(waits_for, name, word), f"{name} to wait, with {word!r} in its reason")
    site.wait(lambda: "maxRate" in site.channel("FAST")["reason"], "FAST to be found too fast")
    wait_for(site, "no-source", waiting=1)
    assert any(line.startswith("MODBUS") and "modbus" in line for line in site.run("status").stdout.splitlines())

    site.write("refused", subscription("wrong-type", ["TEXT"], ioc.endpoint, validation={"types": ["string"]}))
    wait_for(site, "wrong-type", active=1)
    assert site.wait(lambda: site.values("TEXT")) == ["words"]


def test_a_channel_whose_ioc_is_away_returns_to_a_validator_and_is_recorded_again(site):
    [name] = counter_names(1, "AWAY:")
    with Ioc(counter_database(1, prefix="AWAY:")) as ioc:
        record(site, ioc, "away", [name])
        ioc.stop()
        [validator] = site.workers(role="Validate")
        site.wait(lambda: site.channel(name)["holders"] == [validator["name"]], "the Validator to take it")
        wait_for_open_gaps(site, name, "source disconnected")
        stored = len(site.values(name))
        ioc.start()
        wait_for(site, "away", active=1)
        site.wait(lambda: len(site.values(name)) > stored + 3, "new samples")
        wait_for_open_gaps(site, name)


def test_a_pool_takes_what_it_selects_and_its_change_or_removal_loses_nothing(site, ioc):
    names = take(10)
    first = record(site, ioc, "critical", names, labels={"class": "critical"})

    def wait_for_one_holder(in_pool, other_than=None):
        def reached():
            workers = site.workers(in_pool)
            held = len(workers) == 1 and placed_on(site, names) == {workers[0]["name"]} != {other_than}
            return held and workers[0]

        return site.wait(reached, f"one worker of {in_pool} to hold them")

    selector = {"matchLabels": {"class": "critical"}}
    site.write("pool", pool("critical", selector=selector, labels={"rack": "a"}))
    before = wait_for_one_holder("critical")
    assert before["labels"] == {"rack": "a"}
    site.write("pool", pool("critical", selector=selector, capacity=50))
    after = wait_for_one_holder("critical", other_than=before["name"])
    assert after["capacity"] == 50
    site.remove("pool")
    wait_for_one_holder("default")
    site.wait(lambda: not is_alive(before["pid"]) and not is_alive(after["pid"]), "the pool's workers to exit")
    assert_whole(site, ioc, first)


def test_a_validator_that_is_drained_is_replaced(site):
    [validator] = site.workers(role="Validate")
    os.kill(validator["pid"], signal.SIGTERM)
    site.wait(lambda: not is_alive(validator["pid"]), "it to exit")
    site.wait(
        lambda: [w["pid"] != validator["pid"] for w in site.workers(role="Validate")] == [True], "one replacement"
    )


def test_the_older_subscription_holds_a_channel_and_passes_it_on_with_no_hole(site, ioc):
    shared, kept, own = take(3)
    first = record(site, ioc, "older", [shared, kept])
    untouched = site.wait(lambda: len((c := site.channel(kept))["holders"]) == 1 and c, "the Validator to let go")
    site.write("a-newer", subscription("a-newer", [shared, own], ioc.endpoint))
    [conflict] = wait_for(site, "a-newer", active=1, conflicts=1)["conflicting_channels"]
    assert (conflict["channel"], "older" in conflict["reason"]) == (shared, True)
    assert site.channel(shared)["subscription"] == "older"

    site.write("older", subscription("older", [kept], ioc.endpoint))
    wait_for(site, "a-newer", active=2, conflicts=0)
    assert_whole(site, ioc, first)
    assert all(site.channel(kept)[key] == untouched[key] for key in ("state", "holders", "since_ns"))


def test_a_channel_cut_from_one_file_and_pasted_into_another_has_no_hole(site, ioc):
    moved, kept = take(2)
    first = record(site, ioc, "from", [moved, kept])
    site.write("from", subscription("from", [kept], ioc.endpoint))
    site.wait(lambda: (site.data_dir / "resources.json").read_text().count(f'"{moved}"') == 0)
    site.write("to", subscription("to", [moved], ioc.endpoint))
    wait_for(site, "to", active=1)
    assert_whole(site, ioc, first)


def test_suspend_pauses_a_subscription_and_the_pause_is_a_gap(site, ioc):
    [name] = take(1)
    record(site, ioc, "pause", [name])
    site.write("pause", subscription("pause", [name], ioc.endpoint, suspend=True))
    wait_for_open_gaps(site, name, "suspended")
    # The gap comes from the worker and the state from the Master, in either order.
    wait_for(site, "pause", suspended=True, active=0)
    assert site.channel(name)["state"] == "Suspended"
    paused = ioc.values([name])[name]
    site.wait(lambda: ioc.values([name])[name] > paused + 2)
    assert_whole(site, ioc, record(site, ioc, "pause", [name]))
    assert paused + 1 not in site.values(name)
    wait_for_open_gaps(site, name)


def test_a_setpoint_that_is_the_same_after_a_gap_is_confirmed_and_not_stored_again(site, ioc):
    def confirmed():
        found = site.get("gaps", channel="SETPOINT")
        return found["confirmed_ns"] == [gap["to_ns"] for gap in found["gaps"] if gap["cause"] == "suspended"]

    for suspend in (False, True, False):
        site.write("setpoint", subscription("setpoint", ["SETPOINT"], ioc.endpoint, suspend=suspend))
        wait_for(site, "setpoint", suspended=suspend, active=int(not suspend))
        site.wait(lambda: site.values("SETPOINT"), "its value")
        wait_for_open_gaps(site, "SETPOINT", *["suspended"][:suspend])
    site.wait(confirmed, "the gap's end to be confirmed")
    site.wait(lambda: site.get("values", channel="SETPOINT", gaps=True)["gap"] == [None], "its value to be sure")
    assert site.values("SETPOINT") == [7]


def test_a_broken_half_saved_or_replaced_file_stops_no_channel(site, ioc):
    names = take(5)
    first = record(site, ioc, "edited", names)
    before = [site.channel(name)["since_ns"] for name in names]
    path = site.folder / "edited.yaml"
    good = path.read_text()

    path.write_text(good.replace("channels:", "chanels:"))
    [problem] = site.wait(lambda: site.status()["problems"])
    assert problem == {
        "file": "edited.yaml",
        "line": 9,
        "field": "spec.chanels",
        "message": "is not a field; did you mean channels?",
        "subscriptions": ["edited"],
    }
    assert "edited.yaml:9: spec.chanels: is not a field" in site.log
    assert json.loads(site.run("status", "--json").stdout)["problems"] == [problem]

    path.write_text("")
    site.wait(lambda: "is empty" in site.status()["problems"][0]["message"])
    with path.open("w") as file:
        file.write(good[: good.index(names[1])])
        file.flush()
        site.wait(lambda: "open for writing" in site.status()["problems"][0]["message"])
    path.rename(site.folder / "edited.yaml~")
    path.write_text(good)
    site.wait(lambda: not site.status()["problems"])

    assert_whole(site, ioc, first)
    assert [site.channel(name)["since_ns"] for name in names] == before


def test_get_prints_a_table_or_json_and_names_an_unknown_channel(site, ioc):
    [name] = take(1)
    record(site, ioc, "read", [name])
    value = site.wait(lambda: site.values(name))[0]
    assert value in json.loads(site.run("get", name, "--json").stdout)["value"]
    assert len(site.run("get", name, "--url", site.url, GAPLESS_URL="").stdout.splitlines()) >= 2
    unknown = site.run("get", "NO:SUCH")
    assert (unknown.returncode, "NO:SUCH" in unknown.stderr, "Traceback" in unknown.stderr) == (1, True, False)
