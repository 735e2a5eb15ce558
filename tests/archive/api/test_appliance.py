"""The appliance's routes and formats. tests/clients reads the same with its real clients."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.api.appliance.messages import SAMPLES, Header
from gapless_archive.api.appliance.raw_reader import read_raw
from gapless_archive.api.appliance.raw_writer import RawWriter
from gapless_archive.model.errors import BadQuery
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag
from gapless_common.times import SECOND
from tests.archive.api.serving import NEW_YEAR, at, iso
from tests.support.archive import describing, make_samples, opening

pytestmark = pytest.mark.usefixtures("small_chunks")
DATA = "/retrieval/data/getData"
SPAN = {"start": iso(-10), "to": iso(100)}


@pytest.fixture(scope="module", autouse=True)
def channels(served):
    served.record("P", [-1.5, 2, 30], [1.0, 2.5, 3.0], [(10, 20, "worker lost")], severity=[0, 2, 0], status=[0, 3, 0])
    served.put(describing(["P"], at(0), Metadata(units="Pa", precision=3, display_high=10, labels=("off", "on"))))
    served.record("P.VALA", [0], [np.array([[1, 2], [3, 4]], "i4")])
    served.record("mean_1(P)", [0], [True])
    for name, state in (("P", "Active"), ("Q", "Suspended"), ("R", "Waiting")):
        served.sql("INSERT INTO placements VALUES ($1, 's', $2, '', '{}', false, 0, 0, now(), now())", name, state)


def decode(raw):
    """By the protobuf library, a line at a time: (payload type, time, value, severity, status, fields)."""
    assert raw.endswith(b"\n") and b"\r" not in raw
    for chunk in raw[:-1].split(b"\n\n"):
        assert chunk == chunk.strip()
        escapes = (line.replace(b"\x1b\x03", b"\r").replace(b"\x1b\x02", b"\n") for line in chunk.split(b"\n"))
        first, *lines = (line.replace(b"\x1b\x01", b"\x1b") for line in escapes)
        header = Header.FromString(first)
        for message in map(SAMPLES[header.type].FromString, lines):
            seconds = int(datetime(header.year, 1, 1, tzinfo=UTC).timestamp()) + message.seconds
            assert message.IsInitialized() and datetime.fromtimestamp(seconds, UTC).year == header.year
            value = message.val if isinstance(message.val, bytes | int | float) else list(message.val)
            fields = {pair.name.decode(): pair.val.decode() for pair in message.fields}
            yield header.type, seconds * SECOND + message.nano, value, message.severity, message.status % 2**32, fields


def arrays(dtype, elements):
    return st.lists(elements, max_size=200).map(lambda items: (np.array(items, dtype), items))


shorts, ints, floats = st.integers(-(2**15), 2**15 - 1), st.integers(-(2**31), 2**31 - 1), st.floats(allow_nan=False)
# By payload type: what is stored, and what a client must read.
VALUES = {
    0: st.text().map(lambda text: (text, text.encode())),
    1: shorts.map(lambda number: (np.int16(number), number)),
    2: st.floats(width=32, allow_nan=False).map(lambda number: (np.float32(number), number)),
    3: st.booleans().map(lambda flag: (flag, int(flag))),
    4: st.integers(0, 255).map(lambda number: (np.uint8(number), bytes([number]))),
    5: ints.map(lambda number: (np.int32(number), number)),
    6: floats.map(lambda number: (number, number)) | st.integers(0, 2**64 - 1).map(lambda n: (n, float(n))),
    7: st.lists(st.text(), max_size=4).map(lambda texts: (np.array(texts, object), [t.encode() for t in texts])),
    8: arrays("i2", shorts),
    11: st.binary().map(lambda data: (data, data)),
    12: arrays("i4", ints),
    13: arrays("f8", floats),
}
runs = st.one_of(st.tuples(st.just(type_), st.lists(values, max_size=5)) for type_, values in VALUES.items())


@given(st.lists(runs, max_size=4), st.data())
def test_raw_decodes_to_what_was_written(runs, data):
    rows = [(type_, *pair) for type_, pairs in runs for pair in pairs]

    def column(values):
        return data.draw(st.lists(values, min_size=len(rows), max_size=len(rows)))

    times = sorted(column(st.integers(-2, 2).map(NEW_YEAR.__add__) | st.integers(-(10**17), 4 * 10**18)))
    severity, status = column(st.integers(0, 3)), column(st.sampled_from([0, 9, 10, 13, 27, 32, 2**31, 2**32 - 1]))
    fields = column(st.sampled_from([{}, {}, {"cnxlostepsecs": "10"}]))
    samples = make_samples("x", times, [stored for _, stored, _ in rows], severity=severity, status=status)
    writer = RawWriter("x\n", Metadata(units="m "), 0)
    raw = writer.write(samples, {position: marks for position, marks in enumerate(fields) if marks}) + writer.finish()
    types, values = [row[0] for row in rows], [row[2] for row in rows]
    assert list(decode(raw)) == list(zip(types, times, values, severity, status, fields, strict=True))

    again = RawWriter("x", Metadata(), 0)
    copied = again.write(read_raw(raw).samples, {}) + again.finish()
    assert [row[:5] for row in decode(copied)] == [row[:5] for row in decode(raw)]


@given(st.integers(0, 200), st.binary(min_size=1, max_size=6))
def test_damaged_raw_is_refused_or_read_but_never_a_crash(position, junk):
    samples = make_samples("x", range(4), [1.0, "a", np.arange(2, dtype="i2"), np.int16(1)])
    raw = RawWriter("x", Metadata(units="m"), 0).write(samples, {1: {"cnxlostepsecs": "1"}})
    try:
        history = read_raw(raw[:position] + junk + raw[position + 1 :])
    except BadQuery as error:
        assert str(error)
    else:
        assert len(history.samples) <= 8


def test_json(served):
    response = served.get(f"{DATA}.json", pv="P", fetchLatestMetadata="true", donotchunk="", **SPAN)
    assert response.headers["content-type"] == "application/json"
    [reply] = response.json()
    assert reply["meta"] == {"name": "P", "EGU": "Pa", "PREC": "3", "HOPR": "10.0", "ENUM_0": "off", "ENUM_1": "on"}
    second = NEW_YEAR // SECOND
    assert reply["data"][:2] == [
        {"secs": second - 2, "nanos": 500_000_000, "val": 1, "severity": 0, "status": 0},
        {"secs": second + 2, "nanos": 0, "val": 2.5, "severity": 2, "status": 3},
    ]
    assert type(reply["data"][0]["val"]) is float


def test_the_sample_after_a_gap_says_when_the_connection_was_lost(served):
    marks = {"cnxlostepsecs": str(at(10) // SECOND), "cnxregainedepsecs": str(at(20) // SECOND)}
    assert [row[5] for row in decode(served.get(f"{DATA}.raw", pv="P", **SPAN).content)] == [{}, {}, marks]
    assert served.json(f"{DATA}.json", pv="P", start=iso(25), to=iso(30))[0]["data"][1]["fields"] == marks


@pytest.mark.parametrize(("flags", "marked"), [([0, 0, 0, 0], 20.1), ([0, 0, Flag.INITIAL, 0], 19.9)])
def test_the_mark_is_not_on_a_sample_from_before_the_loss(served, flags, marked):
    name = served.record(f"fast-{marked}", [9.9, 10.2, 19.9, 20.1], [1, 2, 3, 4], [(10, 20, "stopped")], flags=flags)
    rows = decode(served.get(f"{DATA}.raw", pv=name, **SPAN).content)
    assert [row[1] for row in rows if row[5]] == [at(marked)]


def test_an_active_channel_whose_source_has_just_gone_is_not_connected(served):
    name = served.record("unplugged", [0], [1], [(10, None, "source disconnected")])
    served.sql("INSERT INTO placements VALUES ($1, 's', 'Active', '', '{}', false, 0, 0, now(), now())", name)
    wanted = {"pvName": name, "status": "Being archived", "connectionState": "false"}
    assert served.json("/mgmt/bpl/getPVStatus", pv=name) == [wanted]


def test_a_status_that_epics_lacks_is_given_as_one_that_it_has(served):
    name = served.record("opcua", [1, 2, 3], [1, 2, 3], severity=[3, 0, 1], status=[0x80310000, 0x480, 21])
    assert [row[4] for row in decode(served.get(f"{DATA}.raw", pv=name, **SPAN).content)] == [15, 0, 21]


@pytest.mark.parametrize("lead", [1, 100])
@pytest.mark.parametrize("odd", [None, "off", {"x": 1}, b"\xff", np.array(["a"], object)], ids=repr)
def test_raw_gives_what_is_no_number_among_numbers_as_an_invalid_nan(served, lead, odd):
    values, flags = [*[np.int32(5)] * lead, odd, 0.75], [0] * lead + [Flag.TYPE_CHANGED * (lead > 1)] * 2
    name = served.record(f"mixed-{lead}-{odd!r}", np.arange(lead + 2) / 2, values, flags=flags)
    types, _, numbers, severities, _, _ = zip(*decode(served.get(f"{DATA}.raw", pv=name, **SPAN).content), strict=True)
    np.testing.assert_equal(numbers, (*[5] * lead, np.nan, 0.75))
    assert (set(types), severities[-3:]) == ({6}, (0, 3, 0))


def test_raw_gives_a_number_among_arrays_as_an_array_and_leaves_text_alone(served):
    name = served.record("grown", [0, 1], [5, np.array([1, 2], "i2")])
    rows = decode(served.get(f"{DATA}.raw", pv=name, **SPAN).content)
    assert [(row[0], row[2]) for row in rows] == [(13, [5]), (13, [1, 2])]
    name = served.record("wordy", [0, 1, 200], ["on", {"x": 1}, 1.0], flags=Flag.TYPE_CHANGED)
    assert [row[2] for row in decode(served.get(f"{DATA}.raw", pv=name, **SPAN).content)] == [b"on", b'{"x":1}']


def test_qw_and_csv(served):
    [scalar], [waveform] = (served.json(f"{DATA}.qw", pv=pv, **SPAN) for pv in ("P", "P.VALA"))
    assert (scalar["meta"]["waveform"], scalar["data"][0]) == (False, {"millis": at(-1.5) // 10**6, "val": 1})
    assert (waveform["meta"]["waveform"], waveform["data"][0]["val"]) == (True, [1, 2, 3, 4])
    assert served.get(f"{DATA}.csv", pv="P", start=iso(2), to=iso(2)).text == f"{at(2) // SECOND},2.5,2,3,0\n"


def test_an_empty_reply_is_not_an_empty_body(served):
    assert served.json(f"{DATA}.json", pv="R")[0]["data"] == []
    assert list(decode(served.get(f"{DATA}.raw", pv="R").content)) == []


@pytest.mark.parametrize(
    ("query", "values"),
    [
        ("pv=ca://P.VAL", [3]),
        ("pv=pva://P&from=2021-01-01T01:00:02+01:00&to=2021-01-01T00:00:29.999999999Z", [2.5]),
        ("pv=P&from=0001-01-01T00:00:00Z&to=9999-01-01T00:00:00Z", [1, 2.5, 3]),
        (f"pv=P&pp=max_60&from={iso(0)}&to={iso(59)}", [1, 3]),
        (f"pv=max_60(ca://P.VAL)&from={iso(0)}&to={iso(59)}", [1, 3]),
        ("pv=mean_1(P)", [1]),
    ],
)
def test_names_and_times_as_clients_send_them(served, query, values):
    assert [item["val"] for item in served.http.get(f"{DATA}.json?{query}").json()[0]["data"]] == values


def test_the_default_range_is_the_last_day(served):
    now = time.time_ns()
    served.put(
        opening("recent", now),
        make_samples("recent", [now - hours * 3600 * SECOND for hours in (26, 25, 23, -1)], [1, 2, 3, 4]),
    )
    assert [item["val"] for item in served.json(f"{DATA}.json", pv="recent")[0]["data"]] == [2, 3]


def test_refusals(served):
    assert (
        served.get(f"{DATA}.raw", pv="P.VALB").status_code == served.get(f"{DATA}.qw", pv="min(X)").status_code == 404
    )
    assert served.get(f"{DATA}.raw", pv="P", start=iso(1), to=iso(0)).status_code == 400
    for method in ("GET", "POST"):
        response = served.http.request(method, "/mgmt/bpl/archivePV?pv=X")
        assert response.status_code == 405 and "edit a Subscription" in response.json()["message"]


def test_values_at_a_time(served):
    reply = served.http.post(f"{DATA}AtTime", params={"at": iso(2)}, json=["P", "P.VAL", "R", "unknown"]).json()
    sample = {"secs": at(2) // SECOND, "nanos": 0, "val": 2.5, "severity": 2, "status": 3}
    assert reply == {"P": sample, "P.VAL": sample}


def test_names(served):
    for path in ("/retrieval/bpl/getMatchingPVs", "/mgmt/bpl/getAllPVs"):
        assert served.json(path, pv="P*", limit=-1) == ["P", "P.VALA"]
        assert served.json(path, regex="[P-R]", limit=2) == ["P", "Q"]
    assert served.get("/retrieval/bpl/searchForPVsRegex", regex=".*[QR].*").text == "Q\nR\n"


def test_statuses(served):
    served.put(opening("P", at(10**8)), session="alive", watermark=time.time_ns() + 3600 * SECOND)
    wanted = [
        {"pvName": "P", "status": "Being archived", "connectionState": "true"},
        {"pvName": "Q", "status": "Paused", "connectionState": "false"},
        {"pvName": "R", "status": "Being archived", "connectionState": "false"},
        {"pvName": "absent", "status": "Not being archived"},
    ]
    path = "/mgmt/bpl/getPVStatus"
    assert served.json(path, pv="?,absent") == wanted
    for body in ({"json": ["P", "Q", "R", "absent"]}, {"data": {"pv": "P,Q,R,absent"}}, {"content": "P\nQ,R\nabsent"}):
        assert served.http.post(path, **body).json() == wanted


def test_the_appliance_gives_urls_that_the_client_can_reach(served):
    headers = {"Host": "localhost:99", "X-Forwarded-Proto": "https"}
    info = served.http.get("/mgmt/bpl/getApplianceInfo", headers=headers).json()
    assert (info["retrievalURL"], info["mgmtURL"]) == tuple(
        f"https://localhost:99/{p}/bpl" for p in ("retrieval", "mgmt")
    )
    assert info["version"] == served.json("/retrieval/bpl/getVersion")["version"]
