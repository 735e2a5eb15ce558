"""The public contract's routes, the list of channels, and errors."""

import json
import math
import time

import numpy as np
import pytest

from gapless import RequestError
from gapless_archive.api.formats import as_json
from gapless_archive.model.errors import DamagedFile
from gapless_archive.query.reader import Reader
from gapless_common.metadata import Metadata
from gapless_common.times import SECOND
from tests.archive.api.serving import Served, at, iso, serving
from tests.support.archive import describing, make_samples, opening
from tests.support.stores import Postgres
from tests.support.waiting import wait_until

ODD_NAME = "Ω/температура {a}[1]%_\\ &+#?'\""


@pytest.fixture(scope="module", autouse=True)
def site(served):
    for name, labels in (("vacuum", {"class": "critical", "area": "ring"}), ("rf", {"area": "linac"})):
        served.sql("INSERT INTO subscriptions VALUES ($1, false, $2, 'ca', NULL, '{}')", name, json.dumps(labels))
    placed = [
        ("VAC:1", "vacuum", "Active", ""),
        ("VAC:2", "vacuum", "Waiting", "not found"),
        (ODD_NAME, "rf", "Active", ""),
    ]
    for row in placed:
        served.sql("INSERT INTO placements VALUES ($1, $2, $3, $4, '{w1}', false, 10, 80, now(), now())", *row)
    served.record("VAC:1", [0, 1, 2, 3], [1.5, math.nan, math.inf, -math.inf], severity=[0, 3, 1, 2])
    served.record("imported", [0], [1], gaps=[(5, 6, "worker lost"), (9, None, "source disconnected")])


def test_status(served):
    served.sql(
        "INSERT INTO masters VALUES ('a', 1, true, now() + '1h'), ('b', 2, true, now() + '1h'), "
        "('gone', 3, false, now() - '6s'::interval)"
    )
    served.sql("""UPDATE leadership SET leader = 'a', channels = '{"active": 2, "validating": 0, "waiting": 1}'""")
    served.sql(
        "INSERT INTO workers VALUES ('s', 'w1', 'default', 'Acquire', 'Ready', 'n', 7, '{}', '{ca}', 9, 2, 1, 8, 0)"
    )
    status = served.json("status")
    assert status["masters"] == [{"name": "a", "leader": True, "pid": 1}, {"name": "b", "leader": False, "pid": 2}]
    [worker] = status["workers"]
    assert worker.items() >= {"name": "w1", "pool": "default", "role": "Acquire", "channels": 2, "pid": 7}.items()
    assert status["channels"] == {"active": 2, "validating": 0, "waiting": 1}
    assert [subscription["name"] for subscription in status["subscriptions"]] == ["rf", "vacuum"]


def test_data_is_valid_json_and_its_range_is_half_open(served):
    reply = json.loads(served.get("data", channel="VAC:1").text, parse_constant=pytest.fail)
    assert reply["channel"] == "VAC:1" and reply["time_ns"] == [at(0), at(1), at(2), at(3)]
    assert (reply["value"], reply["severity"]) == ([1.5, "NaN", "Infinity", "-Infinity"], [0, 3, 1, 2])
    assert served.json("data", channel="VAC:1", start=iso(1), to=iso(3))["time_ns"] == [at(1), at(2)]
    assert served.json("data", channel="VAC:1", start="2021-01-01 09:00:03", tz="Asia/Tokyo")["time_ns"] == [at(3)]
    assert served.http.get("/api/v1/data?channel=VAC:1&from=2021-01-01T01:00:03+01:00").json()["time_ns"] == [at(3)]


@pytest.mark.parametrize("name", ["VAC:2", ODD_NAME])
def test_a_named_channel_with_no_samples_is_known(served, name):
    reply = served.json("data", channel=name)
    assert (reply["channel"], reply["time_ns"], reply["value"], reply["severity"]) == (name, [], [], [])
    assert [(gap["to_ns"], gap["cause"]) for gap in served.json("gaps", channel=name)["gaps"]] == [
        (None, "source disconnected")
    ]
    for route, parameters in (("bins", {}), ("take", {"count": -1}), ("scan", {"step": "1s"})):
        assert served.json(route, channel=name, **parameters)["time_ns"] == []


def test_gaps(served):
    assert served.json("gaps", channel="imported")["gaps"] == [
        {"from_ns": at(5), "to_ns": at(6), "cause": "worker lost"},
        {"from_ns": at(9), "to_ns": None, "cause": "source disconnected"},
    ]


@pytest.mark.parametrize(
    ("path", "status", "complaint"),
    [
        ("data?channel=nothing", 404, "unknown channel 'nothing'"),
        ("gaps?channel=nothing", 404, "unknown channel 'nothing'"),
        ("values?channel=VAC:1&channel=x&channel=y", 404, "unknown channels 'x', 'y'"),
        ("nowhere", 404, "there is no route /api/v1/nowhere"),
        ("data", 400, "channel is required"),
        ("values", 400, "channel is required"),
        ("data?channel=%00", 400, "channel: "),
        ("data?channel=VAC:1&form=-2h", 400, "unknown parameter 'form'"),
        ("data?channel=VAC:1&start=-2h", 400, "unknown parameter 'start'"),
        ("status?verbose=1", 400, "unknown parameter 'verbose'"),
        ("datasets?lable=a", 400, "unknown parameter 'lable'"),
        ("data?channel=VAC:1&channel=VAC:2", 400, "channel is given more than once"),
        ("data?channel=VAC:1&from=soon", 400, "from: 'soon' is not a time"),
        ("data?channel=VAC:1&to=2021-01-01T00:00", 400, "has no time zone"),
        ("data?channel=VAC:1&tz=Mars/Base", 400, "tz: 'Mars/Base' is not a time zone"),
        ("gaps?channel=VAC:1&from=now&to=-1h", 400, "from (now) is after to (-1h)"),
        ("data?channel=VAC:1&format=xml", 400, "format: "),
        ("data?channel=VAC:1&format=csv&limit=1", 400, "limit is the size of a JSON page"),
        ("data?channel=VAC:1&field=x", 400, "its values are not structures"),
        ("take?channel=VAC:1&count=0", 400, "count must not be zero"),
        ("scan?channel=VAC:1&step=0s", 400, "step must be more than zero"),
        ("align?reference=VAC:1&channel=VAC:2&match=nearest", 400, "needs a tolerance"),
        ("bins?channel=VAC:1&width=1ns", 400, "use wider bins"),
        ("bins?channel=VAC:1&from=1700-01-01T00:00Z&to=2200-01-01T00:00Z", 400, "less than 250 years"),
        ("channels?regex=(a", 400, "not valid RE2: missing )"),
        ("channels?regex=a)(b", 400, "not valid RE2"),
        ("channels?regex=(a)\\1", 400, "not valid RE2"),
        ("channels?regex=" + ".{1000}" * 20, 400, "too "),
        ("channels?label==a", 400, "is not KEY=VALUE"),
    ],
)
def test_a_refusal_names_its_cause(served, path, status, complaint):
    response = served.http.get(f"/api/v1/{path}")
    assert response.status_code == status
    assert complaint in response.json()["message"]


@pytest.mark.parametrize("body", [b"{", b"[]", b"\xff", b'{"channel": ["\\ud800"]}', b'{"chanel": []}', b"[" * 10**5])
def test_a_bad_body_is_refused(served, body):
    response = served.http.post("/api/v1/values", content=body, headers={"Content-Type": "application/json"})
    assert response.status_code == 400 and response.json()["message"]


@pytest.mark.parametrize(
    ("filters", "names"),
    [
        ({"glob": "VAC:?"}, ["VAC:1", "VAC:2"]),
        ({"glob": "VAC"}, []),
        ({"glob": "*{a}[1]%_\\*"}, [ODD_NAME]),
        ({"regex": "(?i)vac:[2-9]|imp.*"}, ["VAC:2", "imported"]),
        ({"regex": "(.*)*(.*)*(.*)*!"}, []),
        ({"label": "class=critical"}, ["VAC:1", "VAC:2"]),
        ({"label": ["area", "!class"]}, [ODD_NAME]),
        ({"label": "area!=linac,class", "state": "Waiting"}, ["VAC:2"]),
        ({"subscription": "rf"}, [ODD_NAME]),
        ({"state": "Unlisted", "regex": "VAC.*|imported"}, ["imported"]),
    ],
)
def test_searching_channels(served, filters, names):
    assert [channel["name"] for channel in served.client.channels(**filters)] == names


def test_channels_are_paged(served):
    first = served.json("channels", glob="VAC:*", limit=1)
    second = served.json("channels", glob="VAC:*", limit=1, after=first["next"])
    assert (first["total"], first["next"], second["next"]) == (2, "VAC:1", None)
    wanted = {"name": "VAC:2", "state": "Waiting", "reason": "not found", "holders": ["w1"], "updates_per_second": 10}
    assert second["channels"][0].items() >= wanted.items()


def test_metadata_has_its_history(served):
    served.put(describing(["VAC:1"], at(0), Metadata(units="Pa")), describing(["VAC:1"], at(2), Metadata(units="mbar")))
    details = served.client.describe("VAC:1")
    history = [(change["time_ns"], change["metadata"]["units"]) for change in details["metadata_history"]]
    assert history == [(at(0), "Pa"), (at(2), "mbar")]
    assert (details["metadata"]["units"], details["first_ns"], details["last_ns"]) == ("mbar", at(0), at(3))


def test_a_million_samples_come_whole_with_no_range(served):
    count = 1_000_001
    served.run(served.archive.record("long", at(0) + np.arange(count), np.arange(count)))
    reply = served.json("data", channel="long", column="severity")
    assert reply["value"] == list(range(count)) and reply["truncated"] is False


def test_large_values_end_a_page_and_are_never_cut_silently(served, monkeypatch):
    monkeypatch.setattr(as_json, "MAX_VALUE_BYTES", 2000)
    served.record("large", range(5), [np.full(100, float(index)) for index in range(5)])
    page = served.json("data", channel="large")
    assert (len(page["value"]), page["truncated"], page["next_from"]) == (3, True, iso(3))
    response = served.get("take", channel="large", count=5)
    assert response.status_code == 400 and "format=arrow" in response.text


@pytest.mark.parametrize("chunks", [0, 1])
def test_a_fault_in_a_read_is_never_taken_for_its_end(served, monkeypatch, chunks):
    async def samples(*_):
        for _ in range(chunks):
            yield make_samples("VAC:1", [at(0)], [1.0])
        raise DamagedFile("part-1.parquet is damaged")

    monkeypatch.setattr(Reader, "samples", samples)
    response = served.get("data", channel="VAC:1")
    assert (response.status_code, response.json()) == (503, {"message": "part-1.parquet is damaged"})
    with pytest.raises(RequestError, match="broke off" if chunks else "is damaged"):
        served.client.read("VAC:1")


def test_a_read_ends_when_its_client_goes(served, monkeypatch):
    ended = []

    async def samples(*_):
        try:
            yield make_samples("VAC:1", [at(0)], [1.0])
            await served.process.stopping.wait()
        finally:
            ended.append(True)

    monkeypatch.setattr(Reader, "samples", samples)
    with served.http.stream("GET", "/api/v1/data?channel=VAC:1&format=csv") as response:
        assert next(response.iter_lines()).startswith('"time"')
    wait_until(lambda: ended, "the read to end")


def test_live_gives_the_newest_value_and_then_each_update_until_the_server_stops(postgres_server, tmp_path):
    with serving(postgres_server, tmp_path) as served:
        now = time.time_ns()
        served.put(
            opening(["a", "other"], now),
            make_samples("a", [now - SECOND, now], [0, 1]),
            make_samples("other", [now], [1]),
        )
        updates = served.client.live("a")
        assert next(updates)[:3] == ("a", now, 1)
        served.put(make_samples("a", [now + 1, now + 2], ["two\n\nlines\u2028", np.eye(2, dtype="i2")]))
        served.put(make_samples("other", [now + 1], [2]))
        assert next(updates).value == "two\n\nlines\u2028"
        np.testing.assert_array_equal(next(updates).value, np.eye(2, dtype="i2"), strict=True)
        served.stop()
        with pytest.raises(RequestError, match="is stopping"):
            next(updates)


def test_a_database_that_is_away_gives_503_and_is_found_again(tmp_path):
    with Postgres(settings={"fsync": "off"}) as postgres:
        url = postgres.create_database()
        postgres.stop()
        served = Served(url, tmp_path, wait=False)
        try:
            assert served.get("/readyz").status_code == served.get("status").status_code == 503
            postgres.start()
            wait_until(lambda: served.get("status").is_success, "the first status")
            postgres.stop()
            for path in ("status", "data?channel=x", "/retrieval/data/getData.raw?pv=x"):
                response = served.http.get(path if path[0] == "/" else f"/api/v1/{path}")
                assert response.status_code == 503 and "the database is unavailable" in response.json()["message"]
            postgres.start()
            wait_until(lambda: served.get("status").is_success, "the status again")
        finally:
            served.close()
