"""Every type of value, through JSON, CSV, Arrow and the Python client."""

import csv
import io
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gapless import RequestError
from tests.archive.api.serving import at, iso

pytestmark = pytest.mark.usefixtures("small_chunks")

INTEGERS = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
NUMBERS = {dtype: np.array([np.iinfo(dtype).min, 1, np.iinfo(dtype).max], dtype) for dtype in INTEGERS}
NUMBERS |= {dtype: np.array([0.1, -0.0, np.finfo(dtype).max], dtype) for dtype in ("f4", "f8")}
NUMBERS["?"] = np.array([True, False, True])
MIXED = [1, 2**64 - 1, -(2**63), 0.5, math.inf, True, "text", b"\0\xff", {"a": [1]}, np.eye(2, dtype="u2")]


def csv_rows(served, route, **parameters):
    return list(csv.DictReader(io.StringIO(served.get(route, format="csv", **parameters).text, newline="")))


@pytest.mark.parametrize("dtype", NUMBERS)
def test_numbers_are_exact(served, dtype):
    values = NUMBERS[dtype]
    name = served.record(f"number {dtype}", range(3), values)
    assert_array_equal(served.client.read(name).value, values, strict=True)
    assert_array_equal(served.client.read_many([name])[name].value.tolist(), values.tolist())
    assert served.client.values(name).value.tolist() == values[-1:].tolist()
    assert served.json("data", channel=name)["value"] == values.tolist()
    parse = {"f": float, "b": "true".__eq__}.get(values.dtype.kind, int)
    assert [parse(row["value"]) for row in csv_rows(served, "data", channel=name)] == values.tolist()


@pytest.mark.parametrize("dtype", [*NUMBERS, "O"])
def test_images_keep_their_type_and_shape(served, dtype):
    images = np.resize(NUMBERS.get(dtype, np.array(["a", "", "é"], object)), (2, 4, 2))
    name = served.record(f"image {dtype}", range(2), images)
    assert_array_equal(served.client.read(name).value, images, strict=True)
    assert_array_equal(served.client.read_many([name])[name].value, images, strict=True)
    assert served.json("data", channel=name)["value"] == images.tolist()


def test_arrays_of_changing_length(served):
    arrays = [np.array([1, math.nan]), np.zeros(0), np.zeros((0, 3)), np.array(4.0)]
    name = served.record("ragged", range(4), arrays)
    for found, array in zip(served.client.read(name).value, arrays, strict=True):
        assert_array_equal(found, array, strict=True)
    assert served.json("data", channel=name)["value"] == [[1, "NaN"], [], [], 4]
    assert served.client.read(name).to_pandas()["value"].iloc[0][0] == 1


@pytest.mark.parametrize("first", [7, 7.5, "seven", np.arange(3)], ids=str)
def test_a_type_that_changes_in_mid_stream_loses_nothing(served, first):
    values = [first] * 30 + MIXED
    name = served.record(f"changing from {first}", range(len(values)), values)
    for found, value in zip(served.client.read(name).value, values, strict=True):
        assert_array_equal(found, value, strict=isinstance(value, np.ndarray))
    reply = served.json("data", channel=name, start=iso(30), column="type")
    assert reply["value"] == [
        1,
        2**64 - 1,
        -(2**63),
        0.5,
        "Infinity",
        True,
        "text",
        "AP8=",
        {"a": [1]},
        [[1, 0], [0, 1]],
    ]
    assert reply["type"][-4:] == ["string", "bytes", "structure", "uint16[]"]
    assert [row["value"] for row in csv_rows(served, "data", channel=name, start=iso(30))] == [
        *("1", str(2**64 - 1), str(-(2**63)), "0.5", "inf", "true", "text", "AP8=", '{"a":[1]}', "[[1,0],[0,1]]")
    ]


def test_the_values_of_channels_of_every_type_share_a_table(served):
    names = [served.record(f"kind {index}", [index], [value]) for index, value in enumerate(MIXED)]
    table = served.client.values([*names, served.record("no samples", [], [])])
    for found, value in zip(table.value, [*MIXED, None], strict=True):
        assert type(found) is type(value)
        assert_array_equal(found, value)
    assert np.isnat(table.time).tolist() == [False] * len(MIXED) + [True]
    assert table.to_pandas().loc["kind 6", "value"] == "text"


def test_text_stays_text_in_csv(served):
    texts = ["=1+1", "-2", "@x", "'quoted", 'a,"b"\r\nc', "plain é"]
    name = served.record("=name()", range(6), texts)
    rows = csv_rows(served, "series", channel=name)
    assert [row["value"] for row in rows] == ["'=1+1", "'-2", "'@x", "''quoted", 'a,"b"\r\nc', "plain é"]
    assert rows[1].items() >= {"channel": "'=name()", "time": "2021-01-01T00:00:01.000000000Z"}.items()
    assert int(rows[1]["time_ns"]) == at(1)
    assert "'=name().value" in csv_rows(served, "align", reference=name, channel=name)[0]


def test_arrow_is_a_plain_stream(served):
    name = served.record("arrow", range(50), np.arange(50, dtype="f4"), event=np.arange(50) - 1)
    table = pa.ipc.open_stream(served.get("data", channel=name, format="arrow").content).read_all()
    assert (table["time"].type, table["value"].type) == (pa.timestamp("ns", "UTC"), pa.float32())
    assert table["event"].to_pylist() == [None, *range(49)]
    frame = served.client.read(name).to_pandas()
    assert frame.index[1] == pandas.Timestamp(iso(1)) and frame["value"].tolist() == list(range(50))
    assert len(served.client.read(name, iso(99)).to_pandas()) == 0


def test_a_field_of_a_structure_reads_like_a_channel(served):
    structures = [{"beam": {"x": index / 2, "profile": np.arange(2, dtype="i2")}, "tags": ["a"]} for index in range(60)]
    name = served.record("structure", range(61), [*structures, {"other": 1}])
    assert served.json("data", channel=name, field="beam.x")["value"] == [index / 2 for index in range(60)] + [None]
    assert served.client.take(name, 2, field="beam.profile").value.dtype == np.int16
    assert served.client.values(name, iso(3), field="tags.0").value.tolist() == ["a"]
    assert served.client.take(name, 1).value[0] == {"beam": {"x": 0, "profile": [0, 1]}, "tags": ["a"]}
    aligned = served.client.align(name, name, iso(2), iso(4), field="beam.x")
    assert aligned["structure.value"].tolist() == [1, 1.5]
    bins = served.client.bins(name, width=30, field="beam.x")
    assert (bins.count.tolist(), bins.mean[:2].tolist(), bins.max[1]) == ([30, 30, 0], [7.25, 22.25], 29.5)
    assert bins.std[0] == pytest.approx(np.std(np.arange(30) / 2, ddof=1))
    with pytest.raises(RequestError, match=r"no field 'bean\.x'; its fields are beam, tags"):
        served.client.read(name, field="bean.x")


def test_a_deep_structure_is_readable(served):
    deep = 1
    for _ in range(400):
        deep = [deep]
    assert served.json("data", channel=served.record("deep", [0], [deep]))["value"] == [deep]


def test_the_client_takes_times_as_python_has_them(served):
    name = served.record("timed", [0, 1, 1 + 1e-9], [0, 1, 2])
    second = datetime(2021, 1, 1, 0, 0, 1, tzinfo=UTC)
    for start in (second, at(1), at(1) // 10**9, at(1) / 1e9, np.int64(at(1)), np.datetime64(at(1), "ns"), iso(1)):
        assert served.client.read(name, start).value.tolist() == [1, 2]
    assert served.client.read(name, pandas.Timestamp(at(1) + 1, tz="UTC")).value.tolist() == [2]
    assert len(served.client.read(name, timedelta(hours=-1))) == 0
    with pytest.raises(RequestError, match="has no time zone"):
        served.client.read(name, second.replace(tzinfo=None))
