"""The OPC UA source against a real server."""

import asyncio
import math
import shutil
import time
from datetime import UTC, datetime
from uuid import UUID

import numpy as np
import pytest
from asyncua import ua

from gapless_common.samples import Flag, ValueType
from gapless_worker.conformance import Holder, SourceConformance
from tests.support.certificates import write_certificate
from tests.support.freezing import (
    after_a_short_freeze,
    check_a_channel_catches_up_only_when_its_server_answers,
    check_a_freeze_is_a_gap_from_its_start,
)
from tests.support.servers.opcua_server import NAMESPACE, OpcUaServer


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "tls", "stranger"):
        write_certificate(folder, name)
    return folder


@pytest.fixture(scope="module")
def server(keys):
    with OpcUaServer(keys) as server:
        yield server


@pytest.fixture
def secret(keys, tmp_path):
    for name in ("server.crt", "tls.crt", "tls.key"):
        shutil.copy(keys / name, tmp_path)
    (tmp_path / "username").write_text("logger\n")
    (tmp_path / "password").write_text("sésame\r\n", "utf-16")
    return tmp_path


class TestOpcUa(SourceConformance):
    bad_addresses = ("ns=2;s=Nothing", "Tank.Level", "ns=70000;i=1", "i=99999999999", "nsu=urn:other;i=1", "i=85")
    odd_values = (
        *SourceConformance.odd_values,
        np.uint64(2**64 - 1),
        -(2**63),
        np.float32(0.1),
        True,
        b"\x00\xff",
        np.array([], np.float64),
        np.arange(6, dtype=np.int16).reshape(2, 3),
    )


async def test_status_codes_become_severities(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(1.0))
        codes = [ua.StatusCodes.UncertainLastUsableValue, ua.StatusCodes.BadSensorFailure, ua.StatusCodes.GoodClamped]
        for code in codes:
            server.publish(channel.address, 2.0, status=code)
        await holder.until(lambda: len(channel.updates) == 4, "each status")
    assert [(update.severity, update.status) for update in channel.updates[1:]] == [*zip((1, 3, 0), codes, strict=True)]
    np.testing.assert_equal(channel.values, [1, 2, math.nan, 2])


async def test_missing_and_absurd_times_are_flagged(server):
    times = {
        datetime(2026, 3, 1, 0, 0, 0, 123456, UTC): 1772323200_123456000,
        None: 0,
        datetime(1601, 1, 1, tzinfo=UTC): 0,
        datetime(1650, 1, 1, tzinfo=UTC): -10098172800 * 10**9,
        datetime(9999, 1, 1, tzinfo=UTC): 253370764800 * 10**9,
    }
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        for value, moment in enumerate(times, 1):
            server.publish(channel.address, float(value), time=moment)
        await holder.until(lambda: len(times) in channel.values, "each time")
    assert [update.time_ns for update in channel.updates[1:]] == list(times.values())
    assert [bool(update.flags & Flag.RETIMED) for update in channel.updates[1:]] == [False] + 4 * [True]


async def test_reads_units_labels_and_the_protocols_own_types(server):
    units = ua.EUInformation(DisplayName=ua.LocalizedText("°C"))
    unknown = ua.ExtensionObject(TypeId=ua.NodeId(77, 2), Body=b"\x01\x02")
    plain = [
        (ua.LocalizedText("open"), "open"),
        (UUID(int=1), str(UUID(int=1))),
        (datetime(2026, 3, 1, tzinfo=UTC), "2026-03-01T00:00:00+00:00"),
        (ua.NodeId(5, 2), "ns=2;i=5"),
        (ua.Range(1, 2), {"Low": 1, "High": 2}),
        (unknown, {"typeId": "ns=2;i=77", "body": b"\x01\x02"}),
    ]
    async with Holder(server.spec) as holder:
        address = server.new_channel(20.0, EngineeringUnits=units, EURange=ua.Range(-10, math.inf))
        analog = holder.add(address.replace("ns=2", f"nsu={NAMESPACE}"))
        enum = holder.add(server.new_channel(1, "UInt32", EnumStrings=[ua.LocalizedText(t) for t in ("Off", "On")]))
        texts = holder.add(server.new_channel(["a", None], "String"))
        others = [holder.add(server.new_channel(value)) for value, _ in plain]
        await holder.until(lambda: all(channel.updates for channel in (analog, enum, texts, *others)), "each value")
    assert (analog.metadata.units, analog.metadata.display_low, analog.metadata.display_high) == ("°C", -10, None)
    assert (enum.values, enum.updates[0].type, enum.metadata.labels) == ([1], ValueType.ENUM, ("Off", "On"))
    assert texts.values[0].tolist() == ["a", ""]
    assert [channel.values[0] for channel in others] == [expected for _, expected in plain]
    assert [bool(channel.updates[0].flags & Flag.UNPARSED) for channel in others] == 5 * [False] + [True]


async def test_an_overflowing_queue_is_declared_for_its_node_alone(server):
    async with Holder(server.spec_with(queueSize=5)) as holder:
        busy, calm = [await holder.connect(server.new_channel(0.0)) for _ in range(2)]
        server.publish_many([busy.address], [float(value) for value in range(1, 21)])
        await holder.until(lambda: 20 in busy.values, "the last value")
    assert busy.values == [0, 16, 17, 18, 19, 20]
    ((from_ns, to_ns),) = busy.lags
    assert from_ns < busy.updates[1].time_ns < to_ns
    assert not calm.lags


async def test_text_that_is_not_utf_8_is_latin_1(server):
    # asyncua sends this surrogate as the byte B0.
    latin = "\udcb0C"
    units = ua.EUInformation(DisplayName=ua.LocalizedText(latin))
    values = [latin, [latin, "µ"], ua.LocalizedText(latin), [ua.LocalizedText(latin)], units]
    async with Holder(server.spec) as holder:
        channels = [holder.add(server.new_channel(value, EngineeringUnits=units)) for value in values]
        await holder.until(lambda: all(channel.updates for channel in channels), "each value")
    *texts, structure = (channel.values[0] for channel in channels)
    np.testing.assert_equal(texts, ["°C", np.array(["°C", "µ"]), "°C", np.array(["°C"])])
    assert structure["DisplayName"] == channels[0].metadata.units == "°C"


async def test_no_value_is_an_invalid_nan_even_if_the_server_calls_it_good(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(None))
    assert math.isnan(channel.values[0])
    assert channel.updates[0].severity == 3


async def test_an_audit_reads_a_change_that_was_not_sent(server):
    async with Holder(server.spec_with(publishingInterval="50ms")) as holder:
        channel = await holder.connect(server.new_channel(1.0))
        server.change_silently(channel.address, 2.0)
        holder.source.audit([0], doubted=False)
        await holder.until(lambda: channel.audits, "the answer")
    ((update, deadband, delay),) = channel.audits
    # This server states its publishing interval as the sampling interval.
    assert (channel.values, update.value, deadband, delay) == ([1], 2, 0, 0.1)


async def test_a_value_that_cannot_be_decoded_is_a_gap_and_the_others_go_on(server):
    # It claims to be a Range, and is too short for one.
    broken = ua.ExtensionObject(TypeId=ua.NodeId(ua.ObjectIds.Range_Encoding_DefaultBinary), Body=b"\x01")
    async with Holder(server.spec) as holder:
        good, bad = [await holder.connect(server.new_channel(value)) for value in (0.0, ua.Range(1, 2))]
        before_ns = time.time_ns()
        server.publish(bad.address, broken)
        await holder.until(lambda: "cannot be decoded" in bad.reason and good.connected, "the node to be left out")
        server.publish(good.address, 1.0)
        await holder.until(lambda: 1 in good.values, "the other")
    assert not bad.connected
    assert max(bad.since_ns, good.since_ns) < before_ns


async def test_a_node_that_vanishes_and_returns_disturbs_no_other(server):
    async with Holder(server.spec) as holder:
        going, staying = [await holder.connect(server.new_channel(0.0)) for _ in range(2)]
        server.delete(going.address)
        await holder.until(lambda: not going.connected, "the node to be missed")
        assert "BadNodeIdUnknown" in going.reason
        server.create(going.address)
        await holder.until(lambda: going.connected, "its return")
        server.publish_many([going.address, staying.address], [1.0])
        await holder.until(lambda: 1 in going.values and 1 in staying.values, "both")
    assert (staying.values, staying.resumed) == ([0, 1], [False])


@pytest.mark.parametrize(
    ("mode", "policy"),
    [
        ("Sign", "Basic256Sha256"),
        ("SignAndEncrypt", "Aes128_Sha256_RsaOaep"),
        ("SignAndEncrypt", "Aes256_Sha256_RsaPss"),
    ],
)
async def test_signs_encrypts_and_logs_in(server, secret, mode, policy):
    async with Holder(server.spec_with(securityMode=mode, securityPolicy=policy), secret) as holder:
        channel = await holder.connect(await asyncio.to_thread(server.new_channel, 7.0))
    assert channel.values == [7]


async def test_a_wrong_secret_is_explained_and_a_mended_one_takes_effect(server, secret, keys):
    faults = [
        ("password", b"hunter2", "BadUserAccessDenied"),
        ("tls.key", (keys / "stranger.key").read_bytes(), "does not belong"),
        ("tls.crt", b"junk", "tls.crt in the Secret is not PEM"),
        ("server.crt", (keys / "stranger.crt").read_bytes(), "server.crt"),
    ]
    spec = server.spec_with(securityMode="SignAndEncrypt")
    address = server.new_channel(7.0)
    for key, content, reason in faults:
        right = (secret / key).read_bytes()
        (secret / key).write_bytes(content)
        async with Holder(spec, secret) as holder:
            channel = holder.add(address)
            await holder.until(lambda channel=channel: channel.reason, "a reason")
            assert reason in channel.reason
            assert "hunter2" not in channel.reason
            assert not channel.resumed
            (secret / key).write_bytes(right)
            if key == "password":
                await holder.until(lambda channel=channel: channel.connected, "the mended Secret")


async def test_a_frozen_server_is_a_gap_from_when_it_last_answered(server, monkeypatch):
    monkeypatch.setattr("gapless_worker.sources.opcua.session.REPLY_SECONDS", 2)
    await check_a_freeze_is_a_gap_from_its_start(server)


async def test_a_channel_has_caught_up_only_once_its_server_has_answered(server):
    await check_a_channel_catches_up_only_when_its_server_answers(server)


async def test_a_silence_that_the_connection_survives_is_a_delay(server):
    channel, frozen_ns = await after_a_short_freeze(server)
    assert channel.delays[0] < frozen_ns
