"""Several servers at once: with one name, on one port, or one behind another."""

import asyncio
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from gapless_common.remarks import Topic
from gapless_common.resources.source import SourceSpec
from gapless_worker.conformance import Holder
from gapless_worker.sources.epics import choice, schedule
from gapless_worker.sources.pva import client
from gapless_worker.sources.pva import source as pva_source
from tests.support.epics.ioc import Ioc, counter_database, loopback_variables, reserve_port
from tests.support.epics.reading import Reading
from tests.support.freezing import frozen


def record(value, name="twin"):
    return f'record(ao, "{name}") {{ field(VAL, {value}) field(PINI, YES) }}\n'


@pytest.fixture(scope="module", params=["ca", "pva"])
def twins(request):
    """In the order in which they are preferred. The first has the value 1, and the second 1000."""
    first, second = sorted((Ioc("", protocol=request.param) for _ in range(2)), key=lambda ioc: ioc.endpoint)
    first.database, second.database = record(1), record(1000)
    with first, second:
        yield first, second


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(schedule, "SHORTEST_ROUND", 0.2)
    monkeypatch.setattr(choice, "RECOUNT_EVERY", 0.3)
    monkeypatch.setattr(choice, "RIVALS_EVERY", 0.3)


def holder_of(twins, by="endpoint"):
    endpoints = [ioc.endpoint for ioc in twins]
    where = {by: " ".join(endpoints) if by == "endpoint" else endpoints}
    return Holder(SourceSpec(protocol=twins[0].protocol, **where))


async def settled(holder, channel, ioc, value, other):
    def is_settled():
        remark = channel.remarks.get(Topic.AMBIGUOUS, "")
        names_both = f"read from {ioc.endpoint}, and not from {other.endpoint}" in remark
        return names_both and channel.connected and channel.values[-1] == value

    await holder.until(is_settled, f"{value} from {ioc.endpoint}, and a remark")
    assert channel.origin == ioc.endpoint


@pytest.mark.parametrize("by", ["endpoint", "nameServers"])
async def test_a_holder_takes_the_server_of_the_others_and_names_both(twins, by):
    first, second = twins
    async with holder_of(twins, by) as holder:
        holder.source.keep_to({0: second.endpoint})
        channel = holder.add("twin")
        await settled(holder, channel, second, 1000, first)
        assert set(channel.values) == {1000}
        holder.source.keep_to({0: first.endpoint})
        await settled(holder, channel, first, 1, second)
        assert channel.values == sorted(channel.values, reverse=True)


async def test_a_second_server_that_comes_and_goes_is_remarked_on_and_never_read(twins):
    first, second = twins
    first.stop()
    async with holder_of(twins) as holder:
        try:
            channel = await holder.connect("twin")
            assert not channel.remarks
        finally:
            await asyncio.to_thread(first.start)
        await settled(holder, channel, second, 1000, first)
        first.stop()
        try:
            await holder.until(lambda: not channel.remarks, "the remark to be withdrawn")
        finally:
            await asyncio.to_thread(first.start)
        assert set(channel.values) == {1000}


async def test_a_channel_waits_for_its_server_and_says_so_when_it_takes_another(twins, monkeypatch):
    first, second = twins
    monkeypatch.setattr(choice, "GONE_AFTER", 3600)
    async with holder_of(twins) as holder:
        holder.source.keep_to({0: first.endpoint})
        await settled(holder, channel := holder.add("twin"), first, 1, second)
        first.stop()
        try:
            await holder.until(
                lambda: f"{first.endpoint} does not answer; {second.endpoint} does" in channel.reason, ""
            )
        finally:
            await asyncio.to_thread(first.start)
        await settled(holder, channel, first, 1, second)
        assert set(channel.values) == {1}
        monkeypatch.setattr(choice, "GONE_AFTER", 0.5)
        first.stop()
        try:
            await holder.until(lambda: channel.values[-1] == 1000, "the other server")
            await holder.until(lambda: channel.origin == second.endpoint, "its origin")
            assert f"served by {first.endpoint}, which stopped answering" in channel.remarks[Topic.AMBIGUOUS]
        finally:
            await asyncio.to_thread(first.start)


@pytest.mark.parametrize("protocol", ["ca", "pva"])
async def test_four_iocs_that_share_a_port_are_all_found(protocol, monkeypatch):
    port = reserve_port()
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(port))
    iocs = [Ioc(record(n, f"IOC{n}:A") + record(n, f"IOC{n}:B") + record(n), protocol=protocol) for n in range(4)]
    with ExitStack() as stack:
        for ioc in iocs:
            ioc.port = port
            ioc.ca_port = port if protocol == "ca" else ioc.ca_port
            stack.enter_context(ioc)
        names = [f"IOC{n}:{letter}" for n in range(4) for letter in "AB"]
        async with Reading(protocol, [*names, "twin", "nothing"], endpoint=f"127.0.0.1:{port}") as reading:
            await reading.until(lambda: all(reading[name].values for name in names) and reading["nothing"].reason)
            assert [reading[name].values[0] for name in names] == [0, 0, 1, 1, 2, 2, 3, 3]
            assert ("own EPICS_CA_SERVER_PORT" in reading["nothing"].reason) == (protocol == "ca")
            await reading.until(lambda: Topic.AMBIGUOUS in reading["twin"].remarks)


async def test_a_channel_that_a_gateway_drops_is_lost_from_when_it_was_last_heard(tmp_path, monkeypatch):
    monkeypatch.setattr(client, "SILENCE_SECONDS", 3)
    monkeypatch.setattr(pva_source, "SILENCE_SECONDS", 3)
    port = reserve_port()
    with Ioc(counter_database(1), protocol="pva") as ioc, Ioc(record(1, "other"), protocol="pva") as other:
        inside = {"name": "in", "addrlist": f"{ioc.endpoint} {other.endpoint}", "autoaddrlist": False}
        outside = {"name": "out", "clients": ["in"], "interface": ["127.0.0.1"], "addrlist": "127.0.0.1"}
        outside |= {"autoaddrlist": False, "serverport": port, "bcastport": port}
        inside |= {"bcastport": reserve_port(), "EPICS_PVA_CONN_TMO": "4.5"}
        (tmp_path / "gateway.json").write_text(json.dumps({"version": 2, "clients": [inside], "servers": [outside]}))
        gateway = subprocess.Popen(
            [sys.executable, "-m", "p4p.gw", tmp_path / "gateway.json"], env=os.environ | loopback_variables()
        )
        try:
            async with Reading("pva", ["COUNTER:0", "other"], endpoint=f"127.0.0.1:{port}") as reading:
                await reading.connected()
                channel = reading["COUNTER:0"]
                with frozen(ioc):
                    frozen_ns = time.time_ns()
                    await reading.until(lambda: not channel.connected)
                    noticed_ns = time.time_ns()
                assert channel.since_ns < frozen_ns + (noticed_ns - frozen_ns) / 4
        finally:
            gateway.kill()
            gateway.wait()
