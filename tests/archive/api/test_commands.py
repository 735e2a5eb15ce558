"""The read commands, run in this process against the real server."""

import json

import numpy as np
import pyarrow as pa
import pytest

from gapless.addresses import free_port
from gapless_archive.api import parameters
from gapless_common.metadata import Metadata
from tests.archive.api.serving import at, iso, run_command
from tests.support.archive import describing


@pytest.fixture(scope="module", autouse=True)
def channels(served):
    served.record("A", range(30), np.arange(30) / 2, event=range(100, 130), severity=[0] * 29 + [2])
    served.record(
        "[b]B", [0, 15], ["\x1b[31mred", np.arange(100)], gaps=[(5, 10, "worker lost"), (20, None, "suspended")]
    )
    served.put(describing(["A"], at(0), Metadata(units="V")), describing(["A"], at(9), Metadata(units="kV")))


@pytest.fixture
def gapless(served):
    def run(*arguments, fails=False):
        result = run_command(served.url, *arguments)
        assert bool(result.exit_code) == fails, result.exception
        return str(result.exception) if fails else result

    return run


def table(result):
    return [line.split() for line in result.stdout.splitlines()]


def test_get_shows_the_newest_samples_and_says_so(gapless):
    result = gapless("get", "A")
    assert table(result)[0] == ["TIME", "VALUE", "SEVERITY", "EVENT"]
    assert table(result)[-1] == [iso(29), "14.5", "major", "129"] and len(table(result)) == 21
    assert "the newest 20" in result.stderr


def test_get_as_json_follows_every_page(gapless, monkeypatch):
    monkeypatch.setattr(parameters, "MAX_ROWS", 7)
    reply = json.loads(gapless("get", "A", "--json").stdout)
    assert (reply["channel"], reply["value"], reply["truncated"]) == ("A", [n / 2 for n in range(30)], False)


@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        (["--from", "2021-01-01 09:00:28", "--tz", "Asia/Tokyo"], [28, 29]),
        (["--from", "-2h"], []),
        (["--count", "-2"], [28, 29]),
        (["-n", "2", "--at", iso(3.5)], [4, 5]),
        (["-n", "2", "--event", "110"], [10, 11]),
        (["--step", "10s", "--event", "1", "--modulus", "2"], [1, 11, 21]),
    ],
)
def test_get_reads_ranges_counts_and_scans(gapless, options, seconds):
    assert json.loads(gapless("get", "A", *options, "--json").stdout)["time_ns"] == [at(second) for second in seconds]


def test_get_streams_csv_and_arrow(gapless):
    assert len(gapless("get", "--glob", "*", "-o", "csv").stdout.splitlines()) == 33
    assert len(pa.ipc.open_stream(gapless("get", "A", "-o", "arrow").stdout_bytes).read_all()) == 30


def test_names_and_values_reach_the_terminal_as_text(gapless):
    text = gapless("get", "A", "[b]B", "--to", iso(16), "--tz", "+01:00").stdout
    assert "[b]B     2021-01-01T01:00:00+01:00  \\x1b[31mred" in text and "[0, 1, 2, ... 100 in all]" in text


def test_values_align_bins_describe_and_watch(gapless):
    assert table(gapless("values", "A", "[b]B", "--at", iso(12)))[1:] == [
        ["A", iso(12), "6.0", "112"],
        ["[b]B", iso(0), "\\x1b[31mred", "worker", "lost"],
    ]
    aligned = table(gapless("align", "A", "[b]B", "--from", iso(4), "--to", iso(6)))
    assert aligned[1:] == [[iso(4), "2.0", "104", "\\x1b[31mred"], [iso(5), "2.5", "105"]]
    assert table(gapless("bins", "A", "--width", "10s"))[2][:5] == [iso(10), "10", "5.0", "9.5", "7.25"]
    assert table(gapless("describe", "A"))[-2:] == [[iso(0), "units", "V"], [iso(9), "units", "kV"]]
    assert table(gapless("watch", "A", "--for", "1ms")) == [[iso(29), "A", "14.5", "major"]]


def test_gaps_lists_causes_and_coverage(gapless):
    assert table(gapless("gaps", "--from", iso(0), "--to", iso(30))) == [
        ["CHANNEL", "FROM", "TO", "LENGTH", "CAUSE"],
        ["[b]B", iso(5), iso(10), "5.000", "s", "worker", "lost"],
        ["[b]B", iso(20), "ongoing", "suspended"],
        [],
        ["CHANNEL", "COVERAGE", "GAPS"],
        ["A", "100%", "0"],
        ["[b]B", "50%", "2"],
    ]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["get", "missing"], "unknown channel 'missing'"),
        (["gaps", "missing"], "unknown channel 'missing'"),
        (["get"], "name a channel"),
        (["get", "A", "--from", "2021-01-01 00:00"], "give --tz"),
        (["get", "A", "--count", "1", "--from", "-1h"], "not with --from"),
        (["get", "A", "--tz", "Nowhere"], "is not a time zone"),
        (["get", "\udcff"], "cannot be sent"),
    ],
)
def test_a_mistake_is_explained(gapless, arguments, complaint):
    assert complaint in gapless(*arguments, fails=True)


def test_a_server_that_is_away_is_named_without_its_password():
    address = f"127.0.0.1:{free_port()}"
    message = str(run_command(f"http://user:secret@{address}", "get", "A").exception)
    assert f"cannot reach Gapless at http://{address}" in message and "secret" not in message
