"""Gapless and libca monitor the same records of one IOC, and must see the same."""

import asyncio
import json
import math
import os
import sys
from pathlib import Path

import numpy as np

from gapless_common.samples import ValueType
from tests.support.epics.ioc import Ioc, reserve_port
from tests.support.epics.reading import Reading

LIMITS = """field(EGU, "mbar") field(HOPR, 100) field(LOPR, -100) field(DRVH, 2000000000) field(DRVL, -2000000000)
    field(HIHI, 90) field(HIGH, 80) field(LOW, -70) field(LOLO, -95)
    field(HHSV, MAJOR) field(HSV, MINOR) field(LSV, MINOR) field(LLSV, INVALID)"""
ELEMENTS = {
    "CHAR": [-128, 0, 127],
    "UCHAR": [0, 200, 255],
    "SHORT": [-32768, 1, 32767],
    "USHORT": [0, 40000, 65535],
    "LONG": [-(2**31), 1, 2**31 - 1],
    "ULONG": [0, 2**31, 2**32 - 1],
    "INT64": [-(2**53), 1, 2**53],
    "FLOAT": [-0.1, 1e-30, 3e38],
    "DOUBLE": [-0.1, 1e-300, 1e308],
    "STRING": ["", "µ and 温度", "x" * 39],
}
DATABASE = f"""
record(ao, "double") {{ {LIMITS} field(PREC, 3) }}
record(longout, "long") {{ {LIMITS} }}
record(ao, "special") {{ field(ADEL, -1) }}
record(ao, "deadband") {{ field(ADEL, 10) field(MDEL, 0) }}
record(mbbo, "enum") {{ field(ZRST, "off") field(ONST, "on") field(TWST, "défaut") field(TWSV, MAJOR) }}
record(stringout, "string") {{ }}
record(ai, "never") {{ }}
""" + "".join(
    f'record(waveform, "{kind}{length}") {{ field(FTVL, {kind}) field(NELM, {length}) }}\n'
    for kind in ELEMENTS
    for length in (1, 20_000)
)
# Each of these writes causes one update.
WRITES = {
    "double": [1.5, 85, 95, -75, -99.25],
    "long": [-2_000_000_000, 85, 7],
    "special": ["NaN", "Inf", "-Inf", -0.0],
    "enum": [1, 2, 0],
    "string": ["text", "Größe 温度", ""],
    "deadband": [1, 20],
    "never": [],
}
WRITES |= {f"{kind}1": elements for kind, elements in ELEMENTS.items()}
WRITES |= {f"{kind}20000": [elements, elements[:1], elements[1:]] for kind, elements in ELEMENTS.items()}
SCALAR_TYPES = ["STRING", "INT16", "FLOAT32", "ENUM", "UINT8", "INT32", "FLOAT64"]
ARRAY_TYPES = [object, np.int16, np.float32, np.uint16, np.uint8, np.int32, np.float64]


async def test_every_value_alarm_time_and_limit_is_the_same():
    expected = {name: [] for name in WRITES}
    with Ioc(DATABASE) as ioc:
        libca = await asyncio.create_subprocess_exec(
            *(sys.executable, Path(__file__).with_name("libca_monitor.py"), *WRITES),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"EPICS_CA_ADDR_LIST": ioc.endpoint, "EPICS_CA_REPEATER_PORT": str(reserve_port())},
            limit=2**22,
        )

        async def both_see(names):
            """An IOC keeps one update of an array for each client, so the next write must wait."""
            for _ in names:
                seen = json.loads(await libca.stdout.readline())
                expected[seen.pop("name")].append(seen)
            await reading.until(lambda: all(len(reading[name].updates) >= len(expected[name]) for name in names))

        try:
            async with Reading("ca", list(WRITES), endpoint=ioc.endpoint) as reading:
                await both_see(WRITES)
                for turn in range(max(map(len, WRITES.values()))):
                    names = [name for name, values in WRITES.items() if turn < len(values)]
                    if turn == 1:
                        # Within the archive deadband, though not within that for displays.
                        ioc.put("deadband", 2)
                    for name in names:
                        ioc.put(name, WRITES[name][turn])
                    await both_see(names)
                arrays = [f"{kind}20000" for kind in ELEMENTS if kind != "STRING"]
                for count in (20_000, 3000):
                    for name in arrays:
                        ioc.ramp(name, count)
                    await both_see(arrays)
                channels = {name: reading[name] for name in WRITES}
        finally:
            libca.stdin.close()
            described = [json.loads(line) for line in (await libca.stdout.read()).splitlines()]
            await libca.wait()

    assert channels["deadband"].values == [0, 1, 20]
    assert channels["never"].updates[0].time_ns == 631_152_000 * 10**9
    assert {sample.severity for sample in channels["double"].updates} == {0, 1, 2, 3}
    assert len(channels["DOUBLE20000"].values[-2]) == 20_000
    assert len(described) == len(WRITES)
    for description in described:
        name, native = description["name"], description["native"]
        channel = channels[name]
        ours = [
            {"value": np.asarray(value).tolist(), "time_ns": time_ns, "alarm": [severity, status]}
            for value, time_ns, severity, status, *_ in channel.updates
        ]
        assert json.dumps(ours) == json.dumps(expected[name]), name
        if name.endswith("20000"):
            assert {value.dtype for value in channel.values} == {np.dtype(ARRAY_TYPES[native])}, name
            assert channel.metadata.elements == 20_000
        else:
            assert {sample.type for sample in channel.updates} == {ValueType[SCALAR_TYPES[native]]}, name
        assert_same_metadata(channel.metadata, description)


def assert_same_metadata(metadata, description):
    assert metadata.units == description.get("units", "")
    assert metadata.precision == description.get("precision")
    assert list(metadata.labels) == description.get("enums", [])
    if description["name"] in ("double", "long", "special"):
        for kind, theirs in {"display": "disp", "control": "ctrl", "warning": "warning", "alarm": "alarm"}.items():
            limits = [description[f"{side}_{theirs}_limit"] for side in ("lower", "upper")]
            is_set = limits != [0, 0] and not math.isnan(limits[0])
            assert [getattr(metadata, f"{kind}_{side}") for side in ("low", "high")] == (
                limits if is_set else [None] * 2
            )
