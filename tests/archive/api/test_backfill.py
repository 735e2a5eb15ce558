"""Backfill. A second Gapless stands in for the appliance, through the API that tests/clients checks."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless.client import backfill
from gapless.client.backfill import Appliance, missing, pieces
from gapless.client.transport import RequestError
from gapless_archive.api.appliance.raw_reader import read_raw
from gapless_archive.api.appliance.raw_writer import RawWriter
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, ValueType
from tests.archive.api.serving import at, iso, run_command, serving
from tests.support.archive import describing, make_samples, opening

SECONDS = np.arange(-300, 300) + 0.123
COLUMNS = {"column": ["severity", "status", "type"]}
VALUES = {
    "double": np.linspace(0, 1, 600),
    "float": np.linspace(0, 1, 600, dtype="f4"),
    "short": np.arange(-300, 300, dtype="i2"),
    "int": np.arange(600, dtype="i4") * -(10**6),
    "char": np.arange(600).astype("u1"),
    "string": [f"line\n{index}\x1bé" for index in range(600)],
    "waveform": [np.arange(index % 5, dtype="f4") for index in range(600)],
    "texts": [np.array(["a", str(index)], object) for index in range(600)],
}
METADATA = Metadata(units="mA", precision=2, alarm_high=5, labels=("off", "on"))


@pytest.fixture(scope="module")
def appliance(postgres_server, tmp_path_factory):
    with serving(postgres_server, tmp_path_factory.mktemp("appliance")) as server:
        for name, values in VALUES.items():
            server.record(name, SECONDS, values, severity=np.arange(600) % 4, status=np.arange(600) % 22)
        server.record("enum", [0, 50], [0, 1], gaps=[(10, 40, "worker lost")], type=ValueType.ENUM)
        server.put(describing(["enum"], at(0), METADATA))
        yield server


@pytest.fixture
def small_pieces(monkeypatch):
    def dribble(self, *arguments, whole=Appliance.raw):
        data = b"".join(whole(self, *arguments))
        return (data[start : start + 999] for start in range(0, len(data), 999))

    monkeypatch.setattr(Appliance, "raw", dribble)
    monkeypatch.setattr(backfill, "pieces", functools.partial(pieces, size=4000))


def copy(served, appliance, *options):
    return run_command(served.url, "backfill", "--from", f"{appliance.url}/retrieval", *options)


def assert_copied(served, appliance, name, prefix=""):
    original = appliance.json("data", channel=name, **COLUMNS)
    assert served.json("data", channel=prefix + name, **COLUMNS) == original | {"channel": prefix + name}


def test_every_type_is_copied_with_its_metadata_and_gaps(served, appliance, small_pieces):
    result = copy(served, appliance)
    assert result.stdout == "Copied 4,802 samples of 9 channels.\n" and "9/9 channels" in result.stderr
    for name in [*VALUES, "enum"]:
        assert_copied(served, appliance, name)
    assert Metadata(**served.client.describe("enum")["metadata"]) == METADATA
    assert served.client.gaps("double", iso(-299), iso(299)) == []
    assert served.client.gaps("enum", iso(0), iso(49)) == [
        {"from_ns": at(10), "to_ns": at(40), "cause": "source disconnected"}
    ]
    served.compact()
    assert copy(served, appliance).exit_code == 0
    assert_copied(served, appliance, "double")


def test_an_interrupted_copy_resumes_where_it_was(served, appliance, small_pieces, monkeypatch):
    starts, whole = [], Appliance.raw

    def breaking(self, pv, start, end):
        starts.append(start)
        for position, block in enumerate(whole(self, pv, start, end)):
            if position == 10 and len(starts) == 1:
                raise RequestError("the reply broke off")
            yield block

    monkeypatch.setattr(Appliance, "raw", breaking)
    options = ("double", "--prefix", "resumed:", "--until", iso(1000))
    broken = copy(served, appliance, *options)
    assert "double: the reply broke off" in broken.stderr and "1 of 1 channels were not" in str(broken.exception)
    stored = served.json("data", channel="resumed:double")["time_ns"]
    assert 0 < len(stored) < 600
    assert copy(served, appliance, *options).exit_code == 0
    assert_copied(served, appliance, "double", "resumed:")
    assert served.client.gaps("resumed:double", iso(-299), iso(299)) == []
    assert copy(served, appliance, *options).stdout == "Copied 0 samples of 1 channels.\n"
    assert starts[1:] == [stored[-1], at(SECONDS[-1])]


@pytest.mark.parametrize(("lines", "options"), [(slice(0), ()), (slice(100), ()), (slice(0, None, 2), ("--again",))])
def test_what_the_appliance_silently_left_out_is_fetched_later(served, appliance, monkeypatch, lines, options):
    def failing(self, *arguments, whole=Appliance.raw):
        # Only the first year, since a header must stay with its samples.
        yield b"".join(b"".join(whole(self, *arguments)).splitlines(keepends=True)[:300][lines])

    prefix = f"{lines.stop}:"
    with monkeypatch.context() as patch:
        patch.setattr(Appliance, "raw", failing)
        assert copy(served, appliance, "double", "--prefix", prefix).exit_code == 0
    assert copy(served, appliance, "double", "--prefix", prefix, *options).exit_code == 0
    assert_copied(served, appliance, "double", prefix)


def test_the_time_before_a_restart_of_the_appliance_is_a_gap(served):
    marks = {2: {"cnxlostepsecs": "0", "cnxregainedepsecs": str(at(600) // 10**9)}}
    raw = RawWriter("x", Metadata(), 0).write(make_samples("x", [at(0), at(10), at(596), at(700)], [1.0] * 4), marks)
    assert served.http.post("/api/v1/backfill?channel=restarted&origin=o&from_ns=0", content=raw).is_success
    [gap] = served.client.gaps("restarted", iso(0), iso(699))
    assert (gap["from_ns"], gap["to_ns"]) == (at(10), at(600))


def test_history_joins_what_was_recorded_and_hides_none_of_it(served, appliance):
    both = make_samples("both:short", [at(second) for second in SECONDS[-3:]], VALUES["short"][-3:])
    both.rows["severity"], both.rows["status"] = np.arange(597, 600) % 4, np.arange(597, 600) % 22
    own = make_samples("both:short", [at(298.5)], [np.int16(7)], flags=Flag.FILTERED)
    served.put(opening(["both:short"], at(297)), both, own, describing(["both:short"], at(297), METADATA))
    assert copy(served, appliance, "short", "--prefix", "both:").exit_code == 0
    assert served.json("data", channel="both:short")["value"] == [*range(-300, 299), 7, 299]
    assert Metadata(**served.client.describe("both:short")["metadata"]) == METADATA


def test_an_unknown_channel_is_reported_and_stops_no_other(served, appliance):
    result = copy(served, appliance, "nothing", "enum", "--prefix", "some:")
    assert result.exit_code == 1 and "nothing: unknown channel" in result.stderr
    assert_copied(served, appliance, "enum", "some:")


def test_a_page_of_html_is_not_taken_for_samples(served):
    response = served.http.post("/api/v1/backfill?channel=x&origin=o&from_ns=0&to_ns=9", content=b"<html>\n</html>\n")
    assert response.status_code == 400 and "not the appliance's raw format" in response.text
    assert served.json("backfill", channel="x", origin="o") == {"ranges": []}


@given(st.integers(1, 60), st.integers(1, 200))
def test_pieces_chain_wherever_they_are_cut(block, size):
    times = [at(second * 10**7) for second in range(-6, 6)]
    raw = RawWriter("x", Metadata(), 0).write(make_samples("x", times, [0.0] * 8 + ["a"] * 4), {})
    found = []
    for piece, _ in pieces((raw[start : start + block] for start in range(0, len(raw), block)), size):
        held = read_raw(piece).samples.rows["time"].tolist()
        assert not found or held.pop(0) == found[-1]
        found += held
    assert found == times


@given(st.lists(st.integers(0, 30), unique=True).map(sorted), st.integers(0, 30), st.integers(0, 30))
def test_missing_is_the_range_less_what_was_copied(edges, start, stop):
    copied = list(zip(edges[::2], edges[1::2], strict=False))
    wanted = [time for time in range(start, stop) if not any(first <= time < last for first, last in copied)]
    assert [time for part in missing(start, stop, copied) for time in range(*part)] == wanted
