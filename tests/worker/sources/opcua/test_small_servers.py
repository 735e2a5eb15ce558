"""The OPC UA source against a server as small as a PLC's: queues of 1, and messages of 16 kB."""

import time

import pytest

from gapless_common.batch import Cause
from gapless_common.remarks import Topic
from gapless_worker.conformance import Holder
from tests.support.servers.opcua_server import NAMESPACE, OpcUaServer

OTHER = "urn:gapless:other"


@pytest.fixture(scope="module")
def server():
    server = OpcUaServer(queue_size=1, message_bytes=16384)
    server.namespaces = [NAMESPACE, OTHER]
    server.nodes = {"ns=2;s=T": (90.0, None, {}), "ns=3;s=T": (4.0, None, {})}
    with server:
        yield server


async def test_records_more_nodes_than_one_message_can_name(server):
    addresses = [server.new_channel(float(value)) for value in range(400)]
    async with Holder(server.spec) as holder:
        channels = [holder.add(address) for address in addresses]
        await holder.until(lambda: all(c.updates for c in channels) or channels[0].reason, "each node")
        assert not channels[0].reason
        holder.source.audit(range(400), doubted=False)
        await holder.until(lambda: all(channel.audits for channel in channels), "each audit")
    assert [(c.values, c.audits[0].update.value) for c in channels] == [([value], value) for value in range(400)]


async def test_a_stall_is_a_gap_and_the_queue_is_shown(server):
    async with Holder(server.spec) as holder:
        busy, calm = [await holder.connect(server.new_channel(0.0)) for _ in range(2)]
        # Nothing is awaited, so the worker stalls. The server has one request, which may take the first value.
        server.publish(busy.address, 1.0)
        time.sleep(0.7)
        before_ns = time.time_ns()
        server.publish_many([busy.address], [2.0, 3.0])
        after_ns = time.time_ns()
        await holder.until(lambda: 3 in busy.values, "the last value")
    assert 2 not in busy.values
    assert any(from_ns < before_ns and after_ns < to_ns for from_ns, to_ns in busy.lags)
    assert set(busy.lag_causes) == {Cause.UNVERIFIED}
    assert not calm.lags
    assert "a queue of 1, not the 1000" in busy.remarks[Topic.DELIVERY]


async def test_a_channel_keeps_to_its_namespace_when_the_order_changes(server):
    async with Holder(server.spec) as first, Holder(server.spec) as heir, Holder(server.spec) as stranger:
        channel = await first.connect("ns=2;s=T")
        origin = channel.origin
        assert origin == f"{server.spec.endpoint.removeprefix('opc.tcp://')} {NAMESPACE}"
        assert Topic.AMBIGUOUS not in channel.remarks
        server.stop()
        server.namespaces = [OTHER, NAMESPACE]
        server.nodes = {"ns=3;s=T": (91.0, None, {}), "ns=2;s=T": (4.0, None, {})}
        server.start()
        await first.until(lambda: len(channel.updates) == 2, "the reconnection")

        heir.source.keep_to({0: origin})
        inherited = await heir.connect("ns=2;s=T")

        strayed = await stranger.connect("ns=2;s=T")
        assert strayed.origin.endswith(OTHER)
        stranger.source.keep_to({0: origin})
        await stranger.until(lambda: len(strayed.updates) == 2, "the change over")
    assert (channel.values, inherited.values, strayed.values) == ([90, 91], [91], [4, 91])
    for each in (channel, inherited, strayed):
        assert each.origin == origin
        assert f"{NAMESPACE} was ns=2 and is now ns=3" in each.remarks[Topic.AMBIGUOUS]
