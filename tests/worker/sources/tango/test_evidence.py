"""How the Tango source finds that events have stopped or were lost, against a real device server."""

import math
import threading
import time
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from gapless_common.batch import Cause
from gapless_common.remarks import Topic
from gapless_common.samples import Flag
from gapless_worker.conformance import Holder
from gapless_worker.sources.tango.device import Device
from gapless_worker.sources.tango.watch import Watch
from tests.support.servers.tango_server import TangoServer


@pytest.fixture(scope="module")
def server():
    with TangoServer() as server:
        yield server


@pytest.fixture(autouse=True)
def frequent_checks(monkeypatch):
    monkeypatch.setattr("gapless_worker.sources.tango.device.REPORT_SECONDS", 0.1)
    monkeypatch.setattr("gapless_worker.sources.tango.counters.COUNT_SECONDS", 0.1)


def polled_channel(server, value=0.0, **properties):
    server.poll(address := server.new_channel(value, (), **properties or {"abs_change": 0.1}))
    return address


def handle_of(holder, channel):
    return next(handle for handle, held in holder.recorder.channels.items() if held is channel)


async def audit(holder, channel):
    channel.audits.clear()
    holder.source.audit([handle_of(holder, channel)], doubted=True)
    await holder.until(lambda: channel.audits, "the audit")
    return channel.audits[0]


async def arrival(holder, channel, value):
    await holder.until(lambda: value in channel.values, f"the value {value}")
    return channel.updates[channel.values.index(value)]


@pytest.mark.parametrize("revived", [True, False])
async def test_an_attribute_that_was_made_again_with_another_type_has_a_gap(server, revived):
    address = server.new_channel(0.5)
    async with Holder(server.spec) as holder, Holder(server.spec) as other:
        channel = await holder.connect(address)
        remade_ns = time.time_ns()
        server.redeclare(address, 1, ("archive",), {"dtype": "DevLong"})
        server.publish(address, 2)
        if revived:
            await other.connect(address)
        else:
            holder.source.audit([handle_of(holder, channel)], doubted=False)
            await arrival(holder, channel, 2)
        published_ns = time.time_ns()
        server.publish(address, 3)
        await arrival(holder, channel, 3)
    assert channel.lags[0][0] < remade_ns and set(channel.lag_causes) == {Cause.SILENT}
    assert (channel.lags[-1][1] > published_ns) == revived


@pytest.mark.parametrize("everything", [True, False])
async def test_polling_that_stops_is_a_gap_and_gapless_polls_until_it_resumes(server, everything):
    address = polled_channel(server)
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channel = await holder.connect(address)
        server.administer("StopPolling") if everything else server.stop_polling(address)
        try:
            changed_ns = time.time_ns()
            server.publish(address, 1.0)
            assert (await arrival(holder, channel, 1)).flags == Flag.FILTERED
            lags = channel.lags[-2:]
            assert lags[0][0] < changed_ns and lags[0][1] == lags[1][0] and changed_ns < lags[1][1]
            assert set(channel.lag_causes) == {Cause.SILENT}
            assert "reads it every 0.05 s" in channel.remarks[Topic.DELIVERY]
            server.publish(address, 2.0)
            await arrival(holder, channel, 2)
        finally:
            server.administer("StartPolling") if everything else server.poll(address)
        await holder.until(lambda: not channel.remarks, "the return to events")
        for value in (3.0, 4.0):
            server.publish(address, value)
            update = await arrival(holder, channel, value)
        assert not update.flags & Flag.FILTERED
        assert (channel.resumed, channel.lags[-2:]) == ([False], lags)


async def test_a_failed_audit_does_not_count_against_an_attribute_whose_events_were_lost_on_the_way(
    server, monkeypatch
):
    monkeypatch.setattr(Watch, "on_event", lambda watch, event: None)
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        server.publish(channel.address, 1.0)
        await holder.until(lambda: channel.lags, "the counts to show the loss")
        await audit(holder, channel)
        holder.source.remove([handle := handle_of(holder, channel)], for_good=False)
        holder.source.add({handle: channel.address})
        assert holder.source._attributes[handle][1].silences == 0


async def test_a_first_reading_does_not_go_in_before_the_events_that_it_has_overtaken(server, monkeypatch):
    address, has_read = server.new_channel(0.0), threading.Event()
    on_event, readings = Watch.on_event, Device._readings

    def read_after_a_burst(device, watches, source):
        if watches and not has_read.is_set():
            server.publish_many([address], [1.0, 2.0, 3.0])
            yield from readings(device, watches, source)
            has_read.set()
        else:
            yield from readings(device, watches, source)

    monkeypatch.setattr("gapless_worker.sources.tango.device.OVERTAKE_SECONDS", 3)
    monkeypatch.setattr(Watch, "on_event", lambda watch, event: (has_read.wait(), on_event(watch, event)))
    monkeypatch.setattr(Device, "_readings", read_after_a_burst)
    async with Holder(server.spec) as holder:
        channel = await holder.connect(address)
        server.publish(address, 4.0)
        await arrival(holder, channel, 4)
    assert channel.values == list(range(5))[-len(channel.values) :]


@pytest.mark.parametrize("outlasting", [False, True])
async def test_a_burst_that_overflows_the_queues_is_a_gap_and_the_last_value_is_right(server, monkeypatch, outlasting):
    if not outlasting:
        monkeypatch.setattr("gapless_worker.sources.tango.counters.COUNT_SECONDS", 0.5)
    flowing, on_event = threading.Event(), Watch.on_event
    monkeypatch.setattr(Watch, "on_event", lambda watch, event: (flowing.wait(), on_event(watch, event)))
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(np.zeros(500)))
        try:
            server.publish_many([channel.address], [np.full(500, float(n)) for n in range(1, 6001)])
            ended_ns = time.time_ns()
            if outlasting:
                await holder.until(lambda: len(channel.updates) == 2, "a reading, with the events still queued")
        finally:
            flowing.set()
        await holder.until(
            lambda: len(channel.updates) > 1000 and channel.updates[-1].value[0] == 6000, "the present value"
        )
    events = sorted(channel.updates, key=lambda update: update.value[0])
    before_the_loss = next(a for a, b in pairwise(events) if b.value[0] != a.value[0] + 1)
    assert min(channel.lags)[0] <= before_the_loss.time_ns and channel.lags[-1][1] >= ended_ns
    assert set(channel.lag_causes) == {Cause.LAGGED}


async def test_a_holder_has_not_caught_up_while_events_are_on_their_way(server, monkeypatch):
    flowing, on_event = threading.Event(), Watch.on_event
    monkeypatch.setattr(Watch, "on_event", lambda watch, event: (flowing.wait(), on_event(watch, event)))
    async with Holder(server.spec) as holder:
        channel, quiet = [await holder.connect(server.new_channel(0.0)) for _ in range(2)]
        try:
            server.publish(channel.address, 1.0)
            holder.quiesce(channel)
            holder.quiesce(quiet)
            await holder.until(lambda: holder.has_caught_up(quiet), "the server's answer")
            assert not holder.has_caught_up(channel) or channel.lags
        finally:
            flowing.set()
        await holder.until(lambda: holder.has_caught_up(channel) and 1 in channel.values, "the event")


async def test_an_audit_tells_what_the_thresholds_explain(server):
    async with Holder(server.spec) as holder:
        pushed, polled, _ = channels = [
            holder.add(server.new_channel(0.0)),
            holder.add(polled_channel(server, archive_abs_change="-2,3", abs_change=0.1)),
            holder.add(polled_channel(server, archive_period=600_000)),
        ]
        await holder.until(lambda: all(channel.updates for channel in channels), "the first values")
        server.change_silently(pushed.address, 1.0)
        server.publish(polled.address, 10.0)
        await holder.until(lambda: polled.values[-1] == 10, "the event")
        server.publish(polled.address, 20.0)
        await arrival(holder, polled, 20)
        answers = [await audit(holder, channel) for channel in channels]
    assert [answer.update.value for answer in answers] == [1, 20, 0]
    assert [answer.deadband for answer in answers] == pytest.approx([0, 3, 0], 1e-5)
    assert answers[0].delay == 0 and 0.05 <= answers[1].delay < 600 < answers[2].delay < math.inf
    assert pushed.values == [0]


async def test_an_attribute_that_is_found_silent_twice_is_polled_until_it_sends_an_event(server):
    async with Holder(server.spec_with(pollPeriod="50ms")) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        for _ in range(2):
            assert not channel.remarks
            await audit(holder, channel)
            channel = holder.add(channel.address, holder.remove(channel))
            await holder.until(lambda: channel.updates, "the new subscription")  # noqa: B023
        server.change_silently(channel.address, 1.0)
        await arrival(holder, channel, 1)
        assert "without sending events" in channel.remarks[Topic.DELIVERY]
        server.publish(channel.address, 2.0)
        await holder.until(lambda: not channel.remarks, "the return to events")


async def test_an_audit_finds_an_attribute_that_has_gone_without_a_word(server):
    async with Holder(server.spec) as holder:
        channel, other = [await holder.connect(server.new_channel(0.0)) for _ in range(2)]
        gone_ns = time.time_ns()
        server.redeclare(channel.address)
        holder.source.audit([handle_of(holder, channel), handle_of(holder, other)], doubted=False)
        await holder.until(lambda: other.audits and not channel.connected, "the audit")
    assert channel.since_ns < gone_ns and "not found" in channel.reason


async def test_names_its_server_and_remarks_when_the_name_leads_to_another(server):
    address = server.new_channel(0.0)
    origin = f"tango://127.0.0.1:{server.port}/plant/test {address.lower()}"
    async with Holder(server.spec) as holder:
        handles = holder.recorder.open([address, address])
        same, moved = holder.recorder.channels.values()
        holder.source.keep_to(dict(zip(handles, [origin, origin.replace("plant/test", "plant/old")], strict=True)))
        holder.source.add(handles)
        await holder.until(lambda: same.updates and moved.updates, "the first values")
    assert (same.origin, same.remarks, moved.origin) == (origin, {}, origin)
    assert origin in moved.remarks[Topic.AMBIGUOUS] and "plant/old" in moved.remarks[Topic.AMBIGUOUS]


async def test_an_event_that_follows_a_lost_heartbeat_does_not_end_the_gap(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        [device] = holder.source._devices.values()
        [watch] = device._watches.values()
        stale = device._proxy.read_attribute(watch.name)
        server.publish(channel.address, 1.0)
        await arrival(holder, channel, 1)
        timeout = SimpleNamespace(reason="API_EventTimeout", desc="Event channel is not responding")
        watch.on_event(SimpleNamespace(err=True, errors=[timeout]))
        watch.on_event(SimpleNamespace(err=False, attr_value=stale))
        await holder.until(lambda: len(channel.resumed) > 1, "the new subscription")
    assert channel.values == [0, 1, 1]
