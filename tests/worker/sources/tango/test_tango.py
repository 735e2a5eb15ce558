"""The Tango source against a real device server."""

import math
import time
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from gapless_common.alarms import AlarmStatus
from gapless_common.remarks import Topic
from gapless_common.resources.source import SourceSpec
from gapless_common.samples import Flag, ValueType
from gapless_worker.conformance import Holder, SourceConformance
from gapless_worker.source import Update
from gapless_worker.sources.recorder import Recorder
from gapless_worker.sources.tango.attribute import Attribute
from gapless_worker.sources.tango.watch import Watch
from tests.support.epics.ioc import reserve_port
from tests.support.freezing import (
    after_a_short_freeze,
    check_a_channel_catches_up_only_when_its_server_answers,
    check_a_freeze_is_a_gap_from_its_start,
)
from tests.support.servers.tango_server import (
    DEVICE,
    PollingTangoServer,
    TangoServer,
    keep_tango_on_loopback,
    tango_database,
)


@pytest.fixture(scope="module")
def server():
    with TangoServer() as server:
        yield server


class TestTango(SourceConformance):
    bad_addresses = (f"{DEVICE}/Nothing", "test/plant/2/State", "State", f"{DEVICE}/温度")
    odd_values = (
        *SourceConformance.odd_values,
        np.uint64(2**64 - 1),
        -(2**63),
        np.float32(0.1),
        True,
        np.array([], np.float64),
        np.arange(6, dtype=np.uint16).reshape(2, 3),
    )


class TestTangoWithPolledEvents(TestTango):
    @pytest.fixture(scope="class")
    @classmethod
    def server(cls):
        with PollingTangoServer() as server:
            yield server


async def test_prefers_archive_events_then_change_events_then_polling(server):
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        both, change, neither = [
            holder.add(server.new_channel(0.0, events)) for events in (("archive", "change"), ("change",), ())
        ]
        await holder.until(lambda: both.updates and change.updates and neither.updates, "the first values")
        server.publish(both.address, 1.0, events=["change"])
        server.publish(both.address, 2.0, events=["archive"])
        server.publish_many([change.address, neither.address], [3.0])
        await holder.until(lambda: 2 in both.values and 3 in change.values and 3 in neither.values, "the updates")
    assert (both.values, change.values, neither.values) == ([0, 2], [0, 3], [0, 3])
    assert [channel.updates[-1].flags for channel in (both, change, neither)] == [0, 0, Flag.FILTERED]
    assert [list(channel.remarks) for channel in (both, change, neither)] == [[], [], [Topic.DELIVERY]]


async def test_a_quality_becomes_the_alarm_that_means_the_same(server):
    limits = {"min_alarm": -9, "min_warning": -5, "max_warning": 5, "max_alarm": 9}
    cases = [
        (1.0, "CHANGING", 0, 259),
        (6.0, "WARNING", 1, AlarmStatus.HIGH),
        (-6.0, "WARNING", 1, AlarmStatus.LOW),
        (9.0, "ALARM", 2, AlarmStatus.HIHI),
        (-10.0, "ALARM", 2, AlarmStatus.LOLO),
        (2.0, "ALARM", 2, AlarmStatus.SOFT),
        (3.0, "INVALID", 3, AlarmStatus.UDF),
    ]
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0, **limits))
        for value, quality, *_ in cases:
            server.publish(channel.address, value, quality=quality)
        await holder.until(lambda: len(channel.updates) > len(cases), "each quality")
    assert [(update.severity, update.status) for update in channel.updates] == [(0, 0), *(case[2:] for case in cases)]
    np.testing.assert_equal(channel.values, [0, 1, 6, -6, 9, -10, 2, math.nan])


async def test_an_invalid_value_of_any_type_is_nan(server):
    values = (7, True, "text", np.arange(3))
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channels = [holder.add(server.new_channel(value, events)) for events in (("archive",), ()) for value in values]
        await holder.until(lambda: all(channel.updates for channel in channels), "the first values")
        for channel, value in zip(channels, values * 2, strict=True):
            server.publish(channel.address, value, quality="INVALID")
        await holder.until(lambda: all(channel.updates[-1].severity == 3 for channel in channels), "the quality")
    assert all(math.isnan(channel.values[-1]) for channel in channels)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
async def test_text_keeps_its_characters(server, encoding):
    # PyTango sends each character as one byte.
    sent = "20 °C".encode(encoding).decode("latin-1")
    async with Holder(server.spec) as holder:
        text, texts, enum = channels = [
            holder.add(server.new_channel(sent, unit=sent, description=sent)),
            holder.add(server.new_channel(np.array([sent, "b"]))),
            holder.add(server.new_channel(0, dtype="DevEnum", enum_labels=[sent, "b"])),
        ]
        await holder.until(lambda: all(channel.updates for channel in channels), "each value")
        server.publish(text.address, sent)
        await holder.until(lambda: len(text.updates) == 2, "the event")
    got = [*text.values, text.metadata.units, text.metadata.description, texts.values[0][0], enum.metadata.labels[0]]
    assert got == ["20 °C"] * 6


async def test_a_type_that_changes_at_init_is_not_converted(server):
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channel = await holder.connect(server.new_channel(3, (), dtype="DevLong"))
        server.redeclare(channel.address, 0.75, (), {"unit": "mm"})
        await holder.until(lambda: len(channel.updates) > 1 and channel.metadata.units == "mm", "the new attribute")
    assert [(u.value, u.type) for u in channel.updates] == [(3, ValueType.INT32), (0.75, ValueType.FLOAT64)]


async def test_a_polled_value_that_changes_under_one_timestamp_is_delivered(server):
    address = server.new_channel(0.0, ())
    server.publish(address, 1.0, stamp=1.7e9)
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channel = await holder.connect(address)
        server.publish(address, 2.0, stamp=1.7e9)
        await holder.until(lambda: 2 in channel.values, "the change")
    assert channel.values == [1, 2]


async def test_spectra_and_images_keep_their_shape_in_events(server):
    arrays = [np.arange(3, dtype=np.float32), np.arange(12, dtype=np.uint8).reshape(3, 4)]
    async with Holder(server.spec) as holder:
        channels = [await holder.connect(server.new_channel(array)) for array in arrays]
        for channel, array in zip(channels, arrays, strict=True):
            server.publish(channel.address, array[1:])
        await holder.until(lambda: all(len(channel.updates) == 2 for channel in channels), "the events")
    for channel, array in zip(channels, arrays, strict=True):
        np.testing.assert_array_equal(channel.values[1], array[1:], strict=True)


async def test_reads_units_limits_labels_and_the_protocols_own_types(server):
    async with Holder(server.spec) as holder:
        channels = [
            holder.add(server.new_channel(1.0, unit="mbar", format="%6.3f", max_alarm=9, min_warning=-1)),
            holder.add(server.new_channel(1, dtype="DevEnum", enum_labels=["Off", "On"])),
            holder.add(f"tango://127.0.0.1:{server.port}/{DEVICE}/State#dbase=no"),
            holder.add(server.new_channel(("jpeg", b"\xff\xd8"), dtype="DevEncoded")),
            holder.add(server.new_channel(np.array(["a", "b"]))),
        ]
        await holder.until(lambda: all(channel.updates for channel in channels), "each value")
    analog, enum, state, encoded, texts = channels
    described = analog.metadata.model_dump(exclude_defaults=True)
    assert described == {"units": "mbar", "precision": 3, "alarm_high": 9, "warning_low": -1}
    assert [(c.updates[0].type, c.metadata.labels[c.values[0]]) for c in (enum, state)] == [
        (ValueType.ENUM, "On"),
        (ValueType.ENUM, "RUNNING"),
    ]
    assert encoded.values == [{"format": "jpeg", "data": b"\xff\xd8"}]
    assert texts.values[0].tolist() == ["a", "b"]


@pytest.mark.parametrize("events", [("archive",), ()])
async def test_an_attribute_that_fails_is_a_gap_with_its_error(server, events):
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channel = await holder.connect(server.new_channel(0.0, events))
        server.publish(channel.address, RuntimeError("the gauge is off"))
        await holder.until(lambda: not channel.connected, "the failure")
        assert "the gauge is off" in channel.reason
        server.publish(channel.address, 1.0)
        await holder.until(lambda: channel.connected and 1 in channel.values, "the recovery")


async def test_goes_on_after_the_device_restarts_within_its_server(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        server.administer("DevRestart", DEVICE)

        def arrives():
            server.publish(channel.address, 1.0)
            return 1 in channel.values

        await holder.until(arrives, "an event")
        assert channel.connected


async def test_a_database_that_is_away_is_explained():
    keep_tango_on_loopback()
    async with Holder(SourceSpec(protocol="tango", endpoint=f"127.0.0.1:{reserve_port()}")) as holder:
        channel = holder.add(f"{DEVICE}/State")
        await holder.until(lambda: channel.reason, "a reason")
    assert "database" in channel.reason.lower()


async def test_a_frozen_server_is_a_gap_from_when_it_last_answered(server, monkeypatch):
    monkeypatch.setattr("gapless_worker.sources.tango.device.REPLY_SECONDS", 2)
    await check_a_freeze_is_a_gap_from_its_start(server)


async def test_a_channel_has_caught_up_only_once_its_server_has_answered(server):
    await check_a_channel_catches_up_only_when_its_server_answers(server)


async def test_a_reading_that_hangs_does_not_stop_the_devices_events(server, monkeypatch):
    monkeypatch.setattr("gapless_worker.sources.tango.device.REPLY_SECONDS", 3)
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        pushed, polled = [await holder.connect(server.new_channel(0.0, events)) for events in (("archive",), ())]
        with server.hanging():
            await holder.until(lambda: not polled.connected, "the timeout")
            assert (pushed.connected, pushed.resumed) == (True, [False])
        await holder.until(lambda: polled.connected, "the recovery")


def test_missed_events_are_declared_from_the_last_that_arrived():
    """A server drops events only when its buffers and the kernel's are full, so this is the error that Tango gives."""
    recorder, news = Recorder(), deque()
    (handle,) = recorder.open(["a"])
    attribute = Attribute(handle, "a", recorder, news)
    attribute.update(Update(1.0, sent_ns := time.time_ns() - 10**9))
    error = SimpleNamespace(reason="API_MissedEvents", desc="Missed some events!")
    Watch(attribute, None, None, print).on_event(SimpleNamespace(err=True, errors=[error]))
    for _, tell in news:
        tell()
    ((from_ns, to_ns),) = recorder["a"].lags
    assert (from_ns, recorder["a"].connected) == (sent_ns, True)
    assert to_ns >= sent_ns + 10**9


async def test_a_device_is_found_by_its_database_also_when_it_returns_on_another_port(tmp_path):
    with tango_database(tmp_path) as database, TangoServer(database) as server:
        async with Holder(server.spec) as holder:
            channel = await holder.connect(server.new_channel(0.0))
            server.publish(channel.address, 1.0)
            await holder.until(lambda: channel.values == [0, 1], "an event")
            server.stop()
            await holder.until(lambda: not channel.connected, "the loss to be noticed")
            server.port = reserve_port()
            server.start()
            await holder.until(lambda: channel.connected, "the reconnection")
            server.publish(channel.address, 2.0)
            await holder.until(lambda: channel.values[-1] == 2, "an event from the new port")
    assert not any(update.flags & Flag.FILTERED for update in channel.updates), "it was never polled"


async def test_a_silence_that_the_connection_survives_is_unverified(server):
    channel, frozen_ns = await after_a_short_freeze(server)
    assert channel.lags[0][0] < frozen_ns < channel.lags[0][1] and channel.lag_causes[0] == "unverified"
