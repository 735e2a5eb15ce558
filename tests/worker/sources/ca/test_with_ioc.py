"""Channel Access against a real IOC."""

import asyncio
import socket
import sys
import time

import numpy as np
import pytest
from epicscorelibs.path import get_lib

from gapless_common.resources.source import SourceSpec
from gapless_common.samples import Flag, ValueType
from gapless_worker.conformance import Holder
from gapless_worker.sources.ca import connection, receive_buffer, source
from gapless_worker.sources.ca.dialect import CaDialect
from gapless_worker.sources.ca.framing import datagram_messages
from gapless_worker.sources.epics import resolver, schedule, search
from tests.support.epics.ca_wire import message
from tests.support.epics.ioc import Ioc, counter_database, counter_names, reserve_port
from tests.support.epics.reading import Reading, holes, is_declared
from tests.support.freezing import frozen
from tests.support.waiting import wait_until

COUNTERS = counter_names(20)
FILLERS = [f"filler{index}" for index in range(4)]
FILLER = 'field(FTVL, DOUBLE) field(NELM, 8000) field(INP, origin) field(SCAN, ".05 second")'
DATABASE = (
    counter_database(20)
    + """
record(ao, "Größe:温度") { field(VAL, 4) field(EGU, "mm") }
record(waveform, "image") { field(FTVL, DOUBLE) field(NELM, 125000) }
record(waveform, "huge") { field(FTVL, DOUBLE) field(NELM, 8400000) }
record(waveform, "origin") { field(FTVL, DOUBLE) field(NELM, 8000) }
record(bo, "permit") { field(VAL, 0) field(PINI, YES) }
record(ao, "guarded") { field(ASG, guarded) field(VAL, 7) }
"""
    + "".join(f"record(waveform, {name}) {{ {FILLER} }}\n" for name in FILLERS)
).encode() + b'record(stringin, "latin") { field(VAL, "5 \xb5A") }\n'
ACCESS = """
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(guarded) { INPA(permit) RULE(1, READ) { CALC("A=1") } }
"""


@pytest.fixture(scope="module")
def ioc():
    with Ioc(DATABASE, access=ACCESS) as ioc:
        yield ioc


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(schedule, "EAGER_WAITS", (0.05, 0.05, 0.1))
    monkeypatch.setattr(schedule, "SHORTEST_ROUND", 0.1)
    monkeypatch.setattr(search, "RECONNECT_AFTER", 0.1)


def stall(ioc, counts):
    """Block the event loop, as SIGSTOP would, while the counters go this much further."""
    (first,) = ioc.values(COUNTERS[:1]).values()
    wait_until(lambda: ioc.values(COUNTERS[:1])[COUNTERS[0]] >= first + counts)


async def test_counters_arrive_whole_over_several_circuits(ioc, monkeypatch):
    monkeypatch.setattr(source, "CHANNELS_PER_CIRCUIT", 8)
    async with Reading("ca", COUNTERS, endpoint=ioc.endpoint) as reading:
        await reading.connected()
        await reading.reaches(COUNTERS[0], 4)
        finals = ioc.freeze(COUNTERS)
        try:
            await reading.until(lambda: all(reading[name].values[-1] == finals[name] for name in COUNTERS))
        finally:
            ioc.thaw()
        assert "3 clients connected" in ioc.shell("casr 0")
        for channel in reading.channels:
            assert (holes(channel), channel.lags) == ([], [])
            assert [sample.flags for sample in channel.updates] == [Flag.INITIAL] + [0] * (len(channel.updates) - 1)


async def test_removed_channels_are_let_go_and_the_others_go_on(ioc):
    async with Reading("ca", COUNTERS, endpoint=ioc.endpoint) as reading:
        await reading.connected()
        reading.remove(COUNTERS[1:])
        await reading.until(lambda: " 1 Channel" in ioc.shell("casr 1"))
        await reading.reaches(COUNTERS[0], len(reading[COUNTERS[0]].updates) + 2)
        assert holes(reading[COUNTERS[0]]) == []
        reading.remove(COUNTERS[:1])
        await reading.until(lambda: "No clients connected" in ioc.shell("casr 0"))


async def test_names_are_unicode_and_strings_may_be_latin_1(ioc):
    async with Reading("ca", ["Größe:温度", "latin", "latin.NAME"], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        assert [channel.values for channel in reading.channels] == [[4], ["5 µA"], ["latin"]]


async def test_metadata_comes_before_the_value_and_follows_changes(ioc):
    async with Reading("ca", ["Größe:温度"], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        (channel,) = reading.channels
        assert channel.metadata.units == "mm"
        ioc.put("Größe:温度.EGU", "µm")
        await reading.until(lambda: channel.metadata.units == "µm")
        assert len(channel.updates) == 1


async def test_large_arrays_change_length_and_one_over_the_limit_costs_only_itself(ioc):
    async with Reading("ca", ["image", "huge", COUNTERS[0]], endpoint=ioc.endpoint) as reading:
        await reading.connected()
        ioc.ramp("huge", 8_400_000)
        await reading.until(lambda: "over the limit" in reading["huge"].reason)
        for seen, count in enumerate((125_000, 2, 70_000), 2):
            ioc.ramp("image", count, seen)
            updates = await reading.reaches("image", seen)
            assert np.array_equal(updates[-1].value, np.arange(seen, seen + count))
        assert len(reading.recorder.losses) == 1


async def test_read_access_may_come_and_go(ioc):
    async with Reading("ca", ["guarded"], endpoint=ioc.endpoint) as reading:
        channel = reading["guarded"]
        for _ in range(2):
            await reading.until(lambda: "no read access" in channel.reason)
            ioc.put("permit", 1)
            await reading.connected()
            ioc.put("permit", 0)
        await reading.until(lambda: "no read access" in channel.reason)
        assert set(channel.values) == {7}


async def test_a_name_that_cannot_be_found_says_why(ioc, impatient):
    closed = f"127.0.0.1:{reserve_port()}"
    async with Reading("ca", ["nothing", "x" * 1500], endpoint=ioc.endpoint, nameServers=[closed]) as reading:
        await reading.until(lambda: reading["nothing"].reason)
        assert reading["nothing"].reason.startswith(f"not found: searched {ioc.endpoint}, the name server {closed} (")
        assert "refused" in reading["nothing"].reason
        assert "1400 bytes" in reading["x" * 1500].reason


@pytest.mark.parametrize("variable", ["EPICS_CA_ADDR_LIST", "EPICS_CA_NAME_SERVERS"])
async def test_the_epics_variables_apply(ioc, monkeypatch, variable):
    monkeypatch.setenv("EPICS_CA_SERVER_PORT", str(ioc.port))
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", "")
    monkeypatch.setenv(variable, "localhost")
    async with Reading("ca", COUNTERS) as reading:
        await reading.connected()
        assert all(channel.updates for channel in reading.channels)


async def test_a_host_name_is_resolved_again_while_channels_are_missing(ioc, monkeypatch, impatient):
    hosts = []

    async def look_up(_name):
        if not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [hosts.pop(0) if len(hosts) > 1 else hosts[0]]

    monkeypatch.setattr(resolver, "look_up", look_up)
    monkeypatch.setattr(resolver, "RESOLVE_EVERY", 0.1)
    async with Reading("ca", COUNTERS[:1], endpoint=f"ioc.test:{ioc.port}") as reading:
        await reading.until(lambda: "host not resolved: Name or service not known" in reading[COUNTERS[0]].reason)
        hosts += ["127.0.0.2", "127.0.0.1"]
        await reading.connected()


async def test_a_stall_that_the_buffer_absorbs_is_no_gap(ioc, monkeypatch):
    monkeypatch.setattr(connection, "ECHO_AFTER", 0.1)
    names = counter_names(20) * 100
    async with Reading("ca", names, endpoint=ioc.endpoint) as reading:
        await reading.connected()
        # 1.6 MB, many times what a socket holds by default.
        stall(ioc, 20)
        await reading.until(lambda: len(reading.channels[-1].updates) > 22)
        assert not any(holes(channel) or channel.lags for channel in reading.channels)
        assert reading.recorder.losses == []


async def test_a_stall_that_fills_the_buffer_is_declared_from_when_it_was_full(ioc, monkeypatch):
    monkeypatch.setattr(receive_buffer, "WANTED_BYTES", 3 * 2**20)
    async with Reading("ca", COUNTERS + FILLERS, endpoint=ioc.endpoint) as reading:
        await reading.connected()
        began_ns = time.time_ns()
        # Until now the fillers were empty, so no earlier pause of this process can have filled the buffer.
        ioc.ramp("origin", 8000)
        stall(ioc, 45)
        (last,) = ioc.values(COUNTERS[:1]).values()
        await reading.until(lambda: all(reading[name].values[-1] > last + 4 for name in COUNTERS))
        assert holes(reading[COUNTERS[0]])
        for channel in map(reading.__getitem__, COUNTERS):
            assert all(is_declared(channel, before.time_ns, after.time_ns) for before, after in holes(channel))
            assert channel.lags[0][0] > began_ns


async def test_a_silent_server_is_lost_from_when_it_was_last_heard(monkeypatch, impatient):
    monkeypatch.setattr(connection, "ECHO_AFTER", 0.1)
    with Ioc(counter_database(1) + 'record(ao, "quiet") {}') as ioc:
        async with Reading("ca", ["quiet"], endpoint=ioc.endpoint) as reading:
            await reading.connected()
            connected_ns = time.time_ns()
            (link,) = reading.source._links.values()
            await reading.until(lambda: link.connection._heard_ns > connected_ns + 300 * 10**6, "answers to echoes")
            monkeypatch.setattr(connection, "ECHO_TIMEOUT", 1.0)
            with frozen(ioc):
                await reading.until(lambda: reading.recorder.losses)
            ((reason, since_ns),) = reading.recorder.losses
            assert reason == f"{ioc.endpoint} does not answer"
            assert connected_ns < since_ns < time.time_ns() - 10**9
            await reading.connected()


@pytest.mark.parametrize("by", ["endpoint", "nameServers"])
async def test_a_restarted_ioc_is_found_again_even_with_another_type(impatient, by):
    with Ioc('record(ao, "pv") { field(VAL, 1.5) }') as ioc:
        async with Reading("ca", ["pv"], **{by: ioc.endpoint if by == "endpoint" else [ioc.endpoint]}) as reading:
            await reading.connected()
            ioc.kill()
            await reading.until(lambda: reading.recorder.losses)
            await asyncio.to_thread(ioc.restart, 'record(stringout, "pv") { field(VAL, "text") }')
            await reading.connected()
            samples = [(sample.value, sample.type, sample.flags) for sample in reading["pv"].updates]
            assert samples == [(1.5, ValueType.FLOAT64, Flag.INITIAL), ("text", ValueType.STRING, Flag.INITIAL)]
            assert reading.recorder.losses[0][0].startswith(f"lost the connection to {ioc.endpoint}")


async def test_a_beacon_through_the_real_repeater_prompts_a_search(monkeypatch, impatient):
    port = str(reserve_port())
    monkeypatch.setenv("EPICS_CA_REPEATER_PORT", port)
    monkeypatch.setattr(schedule, "SHORTEST_ROUND", 3600)
    monkeypatch.setattr(search, "REFRESH_EVERY", 0.1)
    program = f"""import ctypes, sys, threading
threading.Thread(target=ctypes.CDLL({get_lib("ca")!r}).caRepeaterThread, args=[None], daemon=True).start()
sys.stdin.read()"""
    repeater = await asyncio.create_subprocess_exec(sys.executable, "-c", program, stdin=asyncio.subprocess.PIPE)
    heard = []
    replies = CaDialect.replies
    monkeypatch.setattr(CaDialect, "replies", lambda *call: heard.append(call[1][1]) or replies(*call))
    ioc = Ioc(counter_database(1), environment={"EPICS_CA_REPEATER_PORT": port})
    try:
        async with Reading("ca", COUNTERS[:1], endpoint=ioc.endpoint) as reading:
            await reading.until(lambda: heard and reading[COUNTERS[0]].reason, "the repeater to confirm")
            with ioc:
                await reading.connected()
                assert 13 in heard
    finally:
        repeater.kill()
        await repeater.wait()


async def test_a_server_that_sends_nonsense_costs_only_its_own_connection(ioc):
    async def serve(reader, writer):
        """A name server that claims the channel, and then answers its creation with a web page."""
        while data := await reader.read(4096):
            for request in datagram_messages(data):
                if request.command == 6 and request.payload[:4] == b"junk":
                    writer.write(message(6, port, 0, 0xFFFFFFFF, request.second))
                elif request.command == 18:
                    writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        spec = {"endpoint": ioc.endpoint, "nameServers": [f"127.0.0.1:{port}"]}
        async with Reading("ca", ["junk", COUNTERS[0]], **spec) as reading:
            await reading.until(lambda: "sent what cannot be read" in reading["junk"].reason)
            await reading.reaches(COUNTERS[0], len(reading[COUNTERS[0]].updates) + 3)
            assert (holes(reading[COUNTERS[0]]), reading.recorder.losses) == ([], [])


async def test_a_channel_has_caught_up_only_once_its_server_has_answered(monkeypatch):
    monkeypatch.setattr(connection, "ECHO_TIMEOUT", 3600)
    with Ioc(counter_database(1)) as ioc:
        async with Reading("ca", ["COUNTER:0"], endpoint=ioc.endpoint) as reading:
            await reading.connected()
            [handle] = reading.recorder.channels
            with frozen(ioc):
                reading.source.quiesce([handle])
                reading.source.poll()
                assert not reading.source.has_caught_up(handle)
            await reading.until(lambda: reading.source.has_caught_up(handle), "the answer")


async def test_a_silence_that_the_connection_survives_is_unverified(monkeypatch):
    monkeypatch.setattr(connection, "ECHO_AFTER", 0.1)
    monkeypatch.setattr(connection, "ECHO_LATE", 0.2)
    with Ioc('record(ao, "pv") { field(VAL, 1.5) }') as ioc:
        async with Holder(SourceSpec(protocol="ca", endpoint=ioc.endpoint)) as holder:
            channel = await holder.connect("pv")
            (link,) = holder.source._links.values()
            with frozen(ioc):
                await holder.until(lambda: link.connection._silent_since_ns, "the echo to be late")
                frozen_ns = time.time_ns()
            await holder.until(lambda: channel.lags and channel.lags[-1][1] > frozen_ns, "the gap")
    assert channel.lags[0][0] < frozen_ns and set(channel.lag_causes) == {"unverified"} and channel.resumed == [False]


async def test_connections_leave_files_for_the_rest_of_the_worker(ioc, monkeypatch):
    async with Holder(SourceSpec(protocol="ca", endpoint=ioc.endpoint)) as holder:
        with monkeypatch.context() as patch:
            patch.setattr(connection.resource, "getrlimit", lambda _: (65, 65))
            channel = holder.add(COUNTERS[0])
            await holder.until(lambda: "limit of 65 open files" in channel.reason, "the refusal")
        await holder.until(lambda: channel.values, "a value")


async def test_a_channel_that_its_server_keeps_refusing_starts_no_sweeps(monkeypatch):
    sweeps, attempts, attach = [], [], source.ChannelAccessSource.search_again
    monkeypatch.setattr(source.ChannelAccessSource, "server_is_back", sweeps.append)
    monkeypatch.setattr(source.ChannelAccessSource, "search_again", lambda *a, **k: attempts.append(attach(*a, **k)))
    small = {"EPICS_CA_AUTO_ARRAY_BYTES": "NO", "EPICS_CA_MAX_ARRAY_BYTES": "16384"}
    with Ioc('record(waveform, "wide") { field(FTVL, DOUBLE) field(NELM, 20000) }', environment=small) as ioc:
        async with Holder(SourceSpec(protocol="ca", endpoint=ioc.endpoint)) as holder:
            holder.add("wide")
            await holder.until(lambda: len(attempts) >= 3, "three attempts")
    # The first search may have been slow enough to count as overdue.
    assert len(sweeps) <= 1


async def test_each_address_is_searched_from_a_socket_of_its_own():
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:
        for listener in (one, two):
            listener.bind(("127.0.0.1", 0))
            listener.setblocking(False)
        endpoint = " ".join(f"127.0.0.1:{listener.getsockname()[1]}" for listener in (one, two))
        async with Holder(SourceSpec(protocol="ca", endpoint=endpoint)) as holder:
            holder.add("missing")
            senders = [(await asyncio.get_running_loop().sock_recvfrom(each, 2048))[1] for each in (one, two)]
    assert senders[0] != senders[1]
