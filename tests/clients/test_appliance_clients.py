"""The appliance's Python clients, unchanged, read every type across a New Year."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gapless_common.metadata import Metadata
from gapless_common.samples import ValueType
from gapless_common.times import SECOND
from gapless_common.values import encode_array
from tests.archive.api.serving import at
from tests.clients.environments import python_with
from tests.support.archive import describing

# On a new machine each test first installs its client.
pytestmark = pytest.mark.timeout(1200)

# The first is the prior sample, the last is in range, and the bytes of the values are those that raw must escape.
SECONDS = [-20, -0.25, 0, 27.5]
SEVERITIES, STATUSES = [0, 1, 2, 3], [0, 10, 13, 9]
SCALARS = {
    "double": np.array([1, -2.5e300, np.frombuffer(b"\n\r\x1b\x01\x1b\x02\n ", "f8")[0], 0.1]),
    "float": np.array([1, -0.1, 3e38, 8.625], "f4"),
    "int": np.array([-(2**31), 0x0A0D1B02, 2**31 - 1, 10], "i4"),
    "short": np.array([-(2**15), 5, 2**15 - 1, -7], "i2"),
    "char": np.array([0, 10, 27, 127], "u1"),
    "enum": np.array([0, 1, 1, 0], "u2"),
    "string": np.array(["", "two\nlines\r", "\x1b\x02", "ends in a space "], object),
}
ARRAYS = {f"{name}s": np.stack([values, values[::-1], values], 1) for name, values in SCALARS.items()}
EXPECTED = {name: values.tolist() for name, values in (SCALARS | ARRAYS).items()}
TIMES = [at(second) for second in SECONDS]


@pytest.fixture(scope="module", autouse=True)
def channels(served):
    for name, values in (SCALARS | ARRAYS).items():
        types = {"enum": {"type": ValueType.ENUM}, "enums": {"type": ValueType.ARRAY}}.get(name, {})
        if name == "enums":
            values = [encode_array(array, ValueType.ENUM) for array in values]
        gaps = [(10, 20, "worker lost")] if name == "float" else []
        served.record(name, SECONDS, values, gaps, **types, severity=SEVERITIES, status=STATUSES)
    served.record("changing", [-20, 1, 2, 3, 4], [np.int32(1), np.int32(5), None, 0.75, np.int32(7)])
    served.put(describing(["enum"], at(-20), Metadata(labels=("off", "on"), units="°C")))
    served.sql("INSERT INTO placements VALUES ('double', 's', 'Active', '', '{}', false, 0, 0, now(), now())")


def read_with(client, served, names=EXPECTED):
    script = Path(__file__).parent / "scripts" / f"with_{client}.py"
    command = [python_with(client), "-I", script, str(served.port), *names]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"no_proxy": "*"})
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def as_rows(values):
    return [value if isinstance(value, list) else [value] for value in values]


def test_aapy(served):
    found = read_with("aapy", served)
    # Its reader of raw takes bytes for text, so it has no type for characters.
    assert found["raw"].keys() == EXPECTED.keys() - {"char", "chars"} and found["json"].keys() == EXPECTED.keys()
    for format_ in ("raw", "json"):
        for name, data in found[format_].items():
            # It keeps one character of each string in an array.
            wanted = [[text[:1] for text in row] for row in EXPECTED[name]] if name == "strings" else EXPECTED[name]
            assert data["values"] == as_rows(wanted), (format_, name)
            assert data["at"] == as_rows(wanted)[2]
            assert (data["seconds"], data["severities"]) == ([time / SECOND for time in TIMES], SEVERITIES)
        assert found[format_]["enum"]["labels"] == ["off", "on"]
    assert (found["unknown"], found["names"]) == (0, sorted([*EXPECTED, "changing"]))
    assert found["status"][0]["status"] == "Being archived"


def test_aapy_reads_no_zero_where_the_type_changes(served):
    found = read_with("aapy", served, ["changing"])
    for data in (found["raw"]["changing"], found["json"]["changing"]):
        np.testing.assert_equal(data["values"], [[1], [5], [np.nan], [0.75], [7]])
        assert data["severities"] == [0, 0, 3, 0, 0]


def test_aaclient(served):
    # Its decoder overruns its arrays for shorts, enums and characters, whoever wrote them.
    expected = {name: values for name, values in EXPECTED.items() if not name.startswith(("short", "enum", "char"))}
    found = read_with("aaclient", served, expected)
    # It shows a gap as a sample with the severity `Disconnected`.
    assert [column.pop(3) for column in found["float"].values()] == [at(10), [0], 3904, 0]
    for name, values in expected.items():
        wanted = {"times": TIMES, "values": as_rows(values), "severities": SEVERITIES, "statuses": STATUSES}
        assert found[name] == wanted, name
    assert found["plot"]["values"] == as_rows(EXPECTED["double"])
    assert found["search"] == ["floats"]


def test_epicsarchiver_retrieval_client(served):
    found = read_with("epicsarchiver", served)
    for name, values in EXPECTED.items():
        wanted = {"times": TIMES, "severities": SEVERITIES, "statuses": STATUSES}
        assert found[name].items() >= (wanted | {"values": as_rows(values) if name == "char" else values}).items(), name
    headers = {"ENUM_0": "off", "ENUM_1": "on", "EGU": "°C", "PREC": "0"}
    assert found["enum"]["headers"] == {"2020": headers, "2021": headers}
    assert found["float"]["fields"][3] == {
        "cnxlostepsecs": str(at(10) // SECOND),
        "cnxregainedepsecs": str(at(20) // SECOND),
    }
    assert found["max"]["times"] == [at(-90), at(-30), at(30), at(90)]
    assert found["max"]["values"] == [-(2**31), 0x0A0D1B02, 2**31 - 1, 2**31 - 1]
    assert sum(count for *_, count in found["optimized"]["values"][:3]) >= 4
    assert found["search"] == ["floats"]
