"""The OPC UA source against node-opcua, whose server does what asyncua's never does."""

import time

import pytest

from gapless_worker.conformance import Holder, SourceConformance
from tests.support.servers.opcua_node_server import NodeOpcUaServer


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with NodeOpcUaServer(tmp_path_factory.mktemp("node-opcua")) as server:
        yield server


@pytest.fixture
def paging(server):
    server.set_page_size(10)
    yield server
    server.set_page_size(1000)


class TestNodeOpcUa(SourceConformance):
    bad_addresses = ("ns=2;s=Nothing", "ns=9;i=1", "nsu=urn:other;i=1", "i=85")


async def _connect(server, holder, count):
    channels = [holder.add(server.new_channel(0.0)) for _ in range(count)]
    await holder.until(lambda: all(channel.updates for channel in channels), "each node")
    return channels


def _burst(server, channels, count):
    """Returns a time before it. Nothing is awaited, so no page of it has been read."""
    before_ns = time.time_ns()
    server.publish_many([channel.address for channel in channels], [float(value) for value in range(1, count + 1)])
    return before_ns


async def test_a_node_that_is_deleted_and_made_again_is_a_gap_and_is_monitored_anew(server):
    async with Holder(server.spec) as holder:
        going, staying = await _connect(server, holder, 2)
        before_ns = time.time_ns()
        server.replace(going.address, 5.0)
        await holder.until(lambda: 5 in going.values, "the new node")
        server.publish(going.address, 6.0)
        await holder.until(lambda: 6 in going.values, "its update")
    assert (going.values, going.resumed, staying.resumed) == ([0, 5, 6], [False, False], [False])
    assert going.since_ns < before_ns


async def test_an_overflow_on_a_late_page_is_a_gap_from_before_the_backlog(paging):
    async with Holder(paging.spec_with(queueSize=5)) as holder:
        *busy, calm = await _connect(paging, holder, 13)
        before_ns = _burst(paging, busy, 20)
        await holder.until(lambda: all(20 in channel.values for channel in busy), "the backlog")
    for channel in busy:
        assert channel.values == [0, 16, 17, 18, 19, 20]
        ((from_ns, to_ns),) = channel.lags
        assert from_ns < before_ns < channel.updates[1].time_ns + 10**6
        assert channel.updates[1].time_ns <= to_ns
        assert channel.updates[1].status == 0
    assert not calm.lags


async def test_a_backlog_that_fits_its_queues_is_no_gap_and_a_holder_catches_up_only_after_it(paging):
    async with Holder(paging.spec) as holder:
        channels = await _connect(paging, holder, 4)
        _burst(paging, channels, 100)
        holder.quiesce(channels[-1])
        await holder.until(lambda: holder.has_caught_up(channels[-1]), "the holder to catch up")
        assert [(channel.values, channel.lags) for channel in channels] == 4 * [(list(range(101)), [])]


async def test_an_audit_is_not_answered_while_the_update_is_in_a_backlog(paging):
    async with Holder(paging.spec) as holder:
        channels = await _connect(paging, holder, 4)
        _burst(paging, channels, 100)
        # The worker stalls, for longer than an update may take by the server's intervals.
        time.sleep(0.3)
        holder.source.audit([3], doubted=True)
        await holder.until(lambda: channels[3].audits, "the answer")
        assert channels[3].audits[0].update.value == channels[3].values[-1] == 100


async def test_new_units_are_read_when_the_server_says_that_the_meaning_has_changed(server):
    async with Holder(server.spec) as holder:
        (channel,) = await _connect(server, holder, 1)
        server.set_units(channel.address, "°C")
        await holder.until(lambda: channel.metadata.units == "°C", "the units")
    assert {update.status for update in channel.updates} == {0}


async def test_a_link_that_breaks_while_a_backlog_drains_is_a_gap_from_before_the_backlog(paging, monkeypatch):
    async with Holder(paging.spec) as holder:
        channels = await _connect(paging, holder, 4)
        deliver = holder.recorder.deliver_one

        def deliver_and_break(handle, update):
            deliver(handle, update)
            if (handle, update.value) == (0, 50):
                paging.break_links()

        monkeypatch.setattr(holder.recorder, "deliver_one", deliver_and_break)
        before_ns = _burst(paging, channels, 100)
        await holder.until(lambda: all(len(channel.resumed) == 2 for channel in channels), "the reconnection")
    assert channels[-1].values == [0, 100]
    assert all(channel.since_ns < before_ns and channel.resumed == [False, False] for channel in channels)
