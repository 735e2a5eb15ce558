"""pvAccess against a real IOC, and against a p4p server for what an IOC's records cannot hold."""

import asyncio
import os
import signal
import socket
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from p4p import Type, Value
from p4p.nt import NTNDArray, NTScalar, NTTable
from p4p.server import Server, StaticProvider
from p4p.server.thread import SharedPV

from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, ValueType
from gapless_worker.sources.epics import schedule
from gapless_worker.sources.pva import client, source
from gapless_worker.sources.pva.overrun import OverrunWatch
from tests.support.epics.ioc import Ioc, counter_database, reserve_port
from tests.support.epics.reading import Reading, holes, is_declared
from tests.support.freezing import frozen
from tests.support.waiting import wait_until

DATABASE = (
    counter_database(1, 0.02)
    + """
record(ao, "Größe") {
    field(DESC, "a length") field(EGU, "mm") field(PREC, 2) field(HOPR, 10) field(HIGH, 8) field(HSV, MINOR)
    field(VAL, 1.5) field(PINI, YES)
}
record(ao, "deadband") { field(ADEL, 10) field(PINI, YES) field(VAL, 0) }
record(int64out, "int64") { field(VAL, -9223372036854775807) }
record(mbbo, "enum") { field(ZRST, "off") field(ONST, "on") field(VAL, 1) }
record(waveform, "array") { field(FTVL, UINT64) field(NELM, 50000) }
record(waveform, "strings") { field(FTVL, STRING) field(NELM, 3) field(INP, ["a", "温度"]) }
"""
).encode() + b'record(stringin, "latin") { field(VAL, "5 \xb5A") field(DESC, "caf\xe9") }\n'


@pytest.fixture(scope="module")
def ioc():
    with Ioc(DATABASE, protocol="pva") as ioc:
        yield ioc


@pytest.fixture(scope="module")
def served():
    provider, port = StaticProvider(), str(reserve_port())
    configuration = {
        "EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.1",
        "EPICS_PVAS_SERVER_PORT": port,
        "EPICS_PVAS_BROADCAST_PORT": port,
        "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_PVAS_BEACON_ADDR_LIST": "127.0.0.1",
    }
    with Server([provider], conf=configuration, useenv=False):
        yield provider, f"127.0.0.1:{port}"


async def first_of(served, *structures):
    """The channel that serves each structure, once it has connected."""
    provider, endpoint = served
    names = [f"pv{time.time_ns()}:{index}" for index in range(len(structures))]
    for name, structure in zip(names, structures, strict=True):
        provider.add(name, SharedPV(initial=structure))
    async with Reading("pva", names, endpoint=endpoint) as reading:
        await reading.connected()
        return reading.channels


async def test_records_keep_their_type_alarm_and_metadata(ioc):
    async with Reading("pva", ["Größe", "int64", "enum", "strings", "latin"], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        assert (reading["int64"].values, reading["int64"].updates[0].type) == ([-(2**63) + 1], ValueType.INT64)
        assert (reading["enum"].values, reading["enum"].updates[0].type) == ([1], ValueType.ENUM)
        assert reading["enum"].metadata.labels == ("off", "on")
        assert reading["strings"].values[0].tolist() == ["a", "温度"]
        assert (reading["latin"].values, reading["latin"].metadata.description) == (["5 µA"], "café")
        length = reading["Größe"]
        assert length.metadata == Metadata(
            units="mm", description="a length", precision=2, display_low=0, display_high=10, warning_high=8
        )
        ioc.put("Größe.EGU", "m")
        await reading.until(lambda: length.metadata.units == "m")
        before_ns = time.time_ns()
        ioc.put("Größe", 9)
        first, second = await reading.reaches("Größe", 2)
        assert (first.value, first.severity, first.flags) == (1.5, 0, Flag.INITIAL)
        assert (second.value, second.severity, second.flags) == (9, 1, 0)
        assert before_ns < second.time_ns < time.time_ns()


async def test_the_archive_deadband_applies(ioc):
    async with Reading("pva", ["deadband"], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        ioc.put("deadband", 2)
        ioc.put("deadband", 20)
        await reading.reaches("deadband", 2)
        assert reading["deadband"].values == [0, 20]


async def test_arrays_change_length_and_may_be_empty(ioc):
    async with Reading("pva", ["array"], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        for seen, count in enumerate((50_000, 1), 2):
            ioc.ramp("array", count)
            await reading.reaches("array", seen)
        assert [value.tolist() for value in reading["array"].values] == [[], list(range(50_000)), [0]]
        assert {value.dtype for value in reading["array"].values} == {np.dtype(np.uint64)}


async def test_every_number_is_exact_and_keeps_its_type(served):
    numbers = {
        "BOOL": ("?", True),
        "INT8": ("b", -128),
        "UINT8": ("B", 255),
        "INT16": ("h", -32768),
        "UINT16": ("H", 65535),
        "INT32": ("i", -(2**31)),
        "UINT32": ("I", 2**32 - 1),
        "INT64": ("l", 2**63 - 1),
        "UINT64": ("L", 2**64 - 1),
        "FLOAT32": ("f", float(np.float32(0.1))),
        "FLOAT64": ("d", 0.1),
    }
    channels = await first_of(served, *(NTScalar(code).wrap(value) for code, value in numbers.values()))
    assert [(c.updates[0].type.name, c.values) for c in channels] == [(n, [v]) for n, (_, v) in numbers.items()]


async def test_the_user_tag_is_the_event_number_and_absurd_times_are_marked(served):
    stamps = [{"secondsPastEpoch": 1_800_000_000, "nanoseconds": 5, "userTag": -1}, {"secondsPastEpoch": 2**62}]
    structures = [Value(NTScalar.buildType("d"), {"timeStamp": stamp, "alarm.severity": 4}) for stamp in stamps]
    tagged, absurd = (channel.updates[0] for channel in await first_of(served, *structures))
    assert (tagged.time_ns, tagged.event, tagged.severity) == (1_800_000_000 * 10**9 + 5, 2**32 - 1, 3)
    assert absurd.time_ns == 0


async def test_images_keep_their_shape_and_odd_ones_are_kept_whole(served):
    pixels = np.arange(12, dtype=np.uint16).reshape(3, 4)
    image, compressed, misshapen = (NTNDArray().wrap(pixels) for _ in range(3))
    compressed["codec.name"] = "lz4"
    misshapen["dimension"] = [{"size": 5}]
    (image,), (compressed,), (misshapen,) = (c.values for c in await first_of(served, image, compressed, misshapen))
    assert (image.dtype, image.tolist()) == (np.uint16, pixels.tolist())
    assert (compressed["codec"]["name"], compressed["value"].tolist()) == ("lz4", list(range(12)))
    assert misshapen["dimension"][0]["size"] == 5


async def test_a_structure_that_belies_its_type_is_kept_whole_and_flagged(served):
    image = Value(Type([("dimension", "i")], id="epics:nt/NTNDArray:1.0"), {"dimension": 3})
    enum = Value(Type([("value", ("S", "enum_t", [("other", "i")]))]), {"value.other": 1})
    channels = await first_of(served, image, enum)
    assert [channel.values for channel in channels] == [[{"dimension": 3}], [{"value": {"other": 1}}]]
    assert all(channel.updates[0].flags & Flag.UNPARSED for channel in channels)


async def test_tables_and_any_structure(served):
    table = NTTable([("name", "s"), ("x", "d")]).wrap([{"name": "a", "x": 1.0}, {"name": "b", "x": 2.0}])
    inner = ("S", None, [("count", "L"), ("none", "ai")])
    custom = Value(
        Type([("value", "d"), ("inner", inner), ("any", "v"), ("list", ("aS", None, [("k", "s")]))]),
        {"value": 0.5, "inner.count": 2**64 - 1, "any": "text", "list": [{"k": "v"}]},
    )
    table, custom = await first_of(served, table, custom)
    assert {name: column.tolist() for name, column in table.values[0].items()} == {"name": ["a", "b"], "x": [1, 2]}
    assert table.metadata.labels == ("name", "x")
    (members,) = custom.values
    assert members["inner"].pop("none").dtype == np.int32
    assert members == {"value": 0.5, "inner": {"count": 2**64 - 1}, "any": "text", "list": [{"k": "v"}]}
    assert custom.updates[0].time_ns is None


@pytest.mark.parametrize(("queue", "overruns"), [(512, False), (16, True)])
async def test_a_stall_is_a_gap_only_if_the_queue_overran(ioc, monkeypatch, queue, overruns):
    monkeypatch.setattr(source, "SCALAR_QUEUE", queue)
    async with Reading("pva", ["COUNTER:0"], endpoint=ioc.endpoint) as reading:
        channel = reading["COUNTER:0"]
        await reading.reaches("COUNTER:0", 3)
        wait_until(lambda: ioc.values(["COUNTER:0"])["COUNTER:0"] > channel.values[-1] + 40)
        await reading.reaches("COUNTER:0", len(channel.updates) + 45)
        assert bool(holes(channel)) == bool(channel.lags) == overruns
        assert all(is_declared(channel, before.time_ns, after.time_ns) for before, after in holes(channel))


@given(st.lists(st.integers(1, 30), max_size=20), st.integers(-(10**12), 10**12), st.integers(1, 12))
def test_every_merge_in_the_servers_queue_is_noticed(stalls, skew_ns, pieces):
    """A counter at 10 Hz whose server cannot send for some periods, and whose backlog is then read in pieces."""
    watch, period, now_ns = OverrunWatch(12), 10**8, 10**18
    for made in [1, 1, *stalls]:
        queue = [now_ns + step * period + skew_ns for step in range(1, made + 1)]
        queue[11:] = queue[11:][-1:]
        now_ns, lags = now_ns + made * period, []
        for position, time_ns in enumerate(queue):
            taken_ns = now_ns + position // pieces * 10**6
            lags += filter(None, [watch.note(time_ns, taken_ns - 1, taken_ns)])
        if made > 12:
            assert (queue[-2], queue[-1]) in lags
        elif made < 11:
            assert lags == []


async def test_a_missing_name_says_where_was_searched(ioc, monkeypatch):
    monkeypatch.setattr(schedule, "EAGER_WAITS", (0.05, 0.05, 0.1))
    async with Reading("pva", ["nothing"], endpoint=ioc.endpoint) as reading:
        assert await reading.until(lambda: reading["nothing"].reason) == f"not found: searched {ioc.endpoint}"


@pytest.mark.parametrize("by", ["endpoint", "nameServers"])
async def test_a_restarted_ioc_is_found_again_even_with_another_type(monkeypatch, by):
    monkeypatch.setattr(schedule, "SHORTEST_ROUND", 0.3)
    with Ioc('record(ao, "pv") { field(VAL, 1.5) }', protocol="pva") as ioc:
        spec = {by: ioc.endpoint if by == "endpoint" else [f"localhost:{ioc.port}"]}
        async with Reading("pva", ["pv", "pv.NAME", "pv.SCAN"], **spec) as reading:
            await reading.connected()
            ioc.kill()
            await reading.until(lambda: len(reading.recorder.losses) == 3)
            await asyncio.to_thread(ioc.restart, 'record(waveform, "pv") { field(FTVL, SHORT) field(NELM, 2) }')
            await reading.connected()
            first, second = reading["pv"].updates
            assert (first.value, second.value.dtype, second.flags) == (1.5, np.int16, Flag.INITIAL)


async def test_a_silent_server_is_lost_from_when_it_was_last_heard(monkeypatch):
    monkeypatch.setattr(client, "SILENCE_SECONDS", 3)
    monkeypatch.setattr(source, "SILENCE_SECONDS", 3)
    with Ioc(counter_database(1), protocol="pva") as ioc:
        async with Reading("pva", ["COUNTER:0"], endpoint=ioc.endpoint) as reading:
            await reading.reaches("COUNTER:0", 2)
            os.kill(ioc.pid, signal.SIGSTOP)
            await reading.until(lambda: not reading["COUNTER:0"].connected)
            assert reading.recorder.losses[-1][1] < time.time_ns() - 2 * 10**9


async def test_a_new_connection_to_the_server_does_not_pass_for_one_that_a_gateway_has_kept(monkeypatch):
    monkeypatch.setattr(source, "SILENCE_SECONDS", 2)
    with Ioc('record(ao, "quiet") { field(PINI, YES) }', protocol="pva") as ioc:
        async with Reading("pva", ["quiet"], endpoint=ioc.endpoint) as reading:
            await reading.connected()
            channel, heard_ns = reading["quiet"], time.time_ns()
            await reading.until(lambda: time.time_ns() > heard_ns + 3 * 10**9)
            [old] = [c for c in psutil.Process().net_connections("tcp") if c.raddr == ("127.0.0.1", ioc.port)]
            with socket.create_connection(old.raddr), socket.socket(fileno=os.dup(old.fd)) as dropped:
                dropped.shutdown(socket.SHUT_RDWR)
                await reading.until(lambda: channel.since_ns)
            assert channel.since_ns > heard_ns


async def test_a_silence_that_the_connection_survives_is_unverified():
    with Ioc('record(ao, "pv") { field(VAL, 1.5) }', protocol="pva") as ioc:
        async with Reading("pva", ["pv"], endpoint=ioc.endpoint) as reading:
            await reading.connected()
            with frozen(ioc):
                frozen_ns = time.time_ns()
                await asyncio.sleep(4.5)
            channel = reading["pv"]
            await reading.until(lambda: channel.lags, "the gap")
    assert channel.lags[0][0] < frozen_ns < channel.lags[0][1] and channel.lag_causes == ["unverified"]
