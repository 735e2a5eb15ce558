"""The MQTT source against a real broker."""

import asyncio
import json
import secrets
import select
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from gapless_common import receipts
from gapless_common.remarks import Topic
from gapless_common.resources.source import SourceSpec
from gapless_common.samples import Flag
from gapless_worker.conformance import Holder, SourceConformance
from gapless_worker.sources.mqtt import connection, inbox
from gapless_worker.sources.mqtt import source as mqtt_source
from gapless_worker.sources.mqtt.connection import STALL_SECONDS
from tests.support.certificates import write_certificate
from tests.support.epics.ioc import reserve_port
from tests.support.freezing import after_a_short_freeze, check_a_freeze_is_a_gap_from_its_start, frozen
from tests.support.nats import Nats
from tests.support.servers.aedes import Aedes
from tests.support.servers.mosquitto import Mosquitto, mosquitto_tool


@pytest.fixture(scope="module", params=["v5", "v3.1.1"])
def server(request):
    with Mosquitto("max_queued_messages 200", version=request.param) as server:
        yield server


@pytest.fixture
def worker(server):
    """Makes the workers of one site."""
    site = secrets.token_hex(8)
    return lambda **options: Holder(server.spec_with(**options), site=site)


async def leave(holder, channel):
    holder.quiesce(channel)
    await holder.stored()
    holder.remove(channel)
    await holder.source.close()


async def flush(server, holder, channel):
    """Everything before this message has arrived when it has."""
    server.send(channel.address, "end")
    await holder.until(lambda: "end" in channel.values[-1:], "the last message")
    return channel.values[:-1]


class TestMqtt(SourceConformance):
    bad_addresses = ("plant/#/level", "plant/tank+")
    odd_values = (*SourceConformance.odd_values, 2**64 - 1, -(2**63), True, {"a": [1, {"b": "c"}]})


class TestAedes(TestMqtt):
    @pytest.fixture(scope="class")
    @classmethod
    def server(cls):
        with Aedes() as server:
            yield server


async def test_a_message_that_is_sent_again_behind_newer_ones_is_stored_before_them():
    with Nats() as server:
        async with Holder(server.spec, site="nats") as old, Holder(server.spec, site="nats") as new:
            first = await old.connect(server.new_topic())
            await begin_hand_over(old, first)
            server.send(first.address, "1", "2")
            await asyncio.sleep(0.3)
            before_ns = time.time_ns()
            second = await new.connect(first.address)
            newer_ns = time.time_ns()
            server.send(first.address, "3")
            await new.until(lambda: len(second.values) == 3, "the older messages")
    assert second.values == [3, 1, 2]
    assert before_ns < second.updates[1].time_ns < second.updates[2].time_ns < newer_ns


def numbers(updates):
    return receipts.numbers(np.array([update.receipt for update in updates], np.int64)).tolist()


async def begin_hand_over(holder, channel):
    holder.quiesce(channel)
    await holder.stored()
    await holder.until(lambda: holder.has_caught_up(channel), "the broker to read the acknowledgements")
    assert holder.hand_over(channel)


async def test_a_holder_hands_over_only_once_the_broker_has_read_its_acknowledgements(server, worker):
    async with worker() as old:
        channel = await old.connect(server.new_topic())
        await flush(server, old, channel)
        with frozen(server.process):
            old.quiesce(channel)
            await old.stored()
            assert not old.has_caught_up(channel)
        await old.until(lambda: old.has_caught_up(channel), "the broker's answer")


@pytest.mark.parametrize("trusted", [False, True])
async def test_a_session_that_was_kept_is_proof_only_for_a_trusted_broker(server, worker, trusted):
    async with worker() as old, worker(trustBroker=trusted) as new:
        first = await old.connect(server.new_topic())
        await leave(old, first)
        server.send(first.address, "1")
        second = await new.connect(first.address)
        assert await flush(server, new, second) == [1]
        fresh = await new.connect(f"{first.address}/#")
    assert (second.kept, second.resumed) == ([True], [trusted])
    assert (fresh.kept, fresh.resumed) == ([False], [False])


async def test_a_move_keeps_messages_of_qos_0(server, worker):
    async with worker() as old, worker() as new:
        first = await old.connect(server.new_topic())
        await begin_hand_over(old, first)
        server.send(first.address, "1", qos=0, retain=True)
        await old.until(lambda: first.values, "a message that the broker would not keep")
        assert not old.has_caught_up(first)
        second = await new.connect(first.address)
        await old.until(lambda: old.has_caught_up(first), "the successor")
        assert first.connected
        old.remove(first)
        assert await flush(server, new, second) == [1]
    assert (first.updates[0].flags, second.updates[0].flags) == (0, Flag.INITIAL)


@pytest.mark.parametrize("slow", [False, True])
async def test_a_slow_move_is_a_gap_for_messages_that_will_be_stored_under_their_arrival(
    server, worker, monkeypatch, slow
):
    monkeypatch.setattr(inbox, "_LONGEST_WAIT_NS", 0 if slow else 10**12)
    monkeypatch.setattr(inbox, "_CURRENT_NS", 10**12)
    options, topic = {"valuePath": "v", "timePath": "t"}, server.new_topic()
    async with worker(**options) as old, worker(**options) as new:
        await begin_hand_over(old, first := await old.connect(f"{topic}/#"))
        for name, stamp in (("timed", time.time_ns()), ("frozen", 1_600_000_000)):
            server.send(f"{topic}/{name}", json.dumps({"v": 1, "t": stamp}))
        await old.until(lambda: len(old.recorder.channels) > 1, "the messages")
        taken_ns = time.time_ns()
        await new.connect(first.address)
        await old.until(lambda: old.has_caught_up(first), "the successor")
        lags = {channel.address: channel.lags for channel in old.recorder.channels.values() if channel.lags}
    assert list(lags) == [f"{topic}/frozen"] * slow
    assert all(since < taken_ns < until for [(since, until)] in lags.values())


async def test_a_message_that_is_read_only_after_the_session_was_taken_is_left_to_the_next_holder(server, worker):
    async with worker() as old:
        channel = await old.connect(server.new_topic())
        session = old.source._sessions[next(iter(old.recorder.channels))]
        # The event loop does not run until the broker has hung up.
        server.send(channel.address, "1")
        assert readable(session._connection, select.POLLIN)
        rival = Client(CallbackAPIVersion.VERSION2, session._client_id, clean_session=False)
        rival.connect("127.0.0.1", server.port)
        assert readable(session._connection, select.POLLRDHUP)
        rival.disconnect()
        await old.until(lambda: channel.values, "the message")
    assert (channel.values, channel.updates[0].flags) == ([1], Flag.REDELIVERED)


def readable(connection, event):
    poll = select.poll()
    poll.register(connection._transport.get_extra_info("socket"), event)
    return poll.poll(30_000)


async def test_a_broker_that_crashes_during_a_move_is_not_taken_for_the_successor(server, worker):
    async with worker() as old:
        channel = await old.connect(server.new_topic())
        await begin_hand_over(old, channel)
        quiet_ns = time.time_ns()
        server.send(channel.address, "1")
        await asyncio.sleep(0.1)
        server.stop(crash=True)
        server.start()
        await old.until(lambda: not channel.connected, "the disconnection")
        assert not old.has_caught_up(channel)
    assert channel.since_ns < quiet_ns


async def test_retained_messages_that_the_last_holder_left_in_the_broker_are_all_stored(server, worker):
    root = server.new_topic()
    for number in range(45):
        server.send(f"{root}/{number}", str(number), retain=True)
    async with worker() as old, worker() as new:
        old.storing = False
        old.remove(await old.connect(f"{root}/#"))
        await new.connect(f"{root}/#")
        await new.until(lambda: len(new.recorder.channels) == 46, "each topic")
        server.send(f"{root}/0", "end")
        await new.until(lambda: "end" in new.recorder[f"{root}/0"].values, "the last message")
        assert [new.recorder[f"{root}/{number}"].values for number in range(1, 45)] == [[n] for n in range(1, 45)]


async def test_a_retained_message_that_a_full_queue_dropped_is_fetched(server, worker):
    async with worker() as old, worker(trustBroker=True) as new:
        first = await old.connect(server.new_topic())
        await leave(old, first)
        server.send(first.address, *map(str, range(300)), retain=True)
        second = await new.connect(first.address)
        await new.until(lambda: len(second.values) >= 200, "what the broker kept")
        await new.until(lambda: second.values[-1] == 299, "the retained message")
    assert second.values == [*range(200), 299]
    assert len(second.lags) == 1


async def test_local_time_is_flagged_and_explained_but_a_backlog_is_not(server, worker):
    def message(hours):
        written = datetime.now(timezone(timedelta(hours=hours))).replace(tzinfo=None).isoformat()
        return json.dumps({"v": hours, "t": written})

    paths = {"valuePath": "v", "timePath": "t"}
    async with worker(**paths) as old, worker(**paths) as new, worker(timeZone="-07:00", **paths) as mended:
        first = await old.connect(server.new_topic())
        server.send(first.address, message(-7))
        await old.until(lambda: first.values, "a message in local time")
        assert first.updates[0].flags == Flag.RETIMED
        assert "7 h behind" in first.remarks[Topic.CLOCK] and "timeZone" in first.remarks[Topic.CLOCK]
        server.send(first.address, message(0))
        await old.until(lambda: len(first.values) == 2, "a message in UTC")
        assert (first.updates[1].flags, first.remarks) == (0, {})
        await leave(old, first)
        server.send(first.address, message(-1))
        second = await new.connect(first.address)
        await new.until(lambda: second.values, "a message that may have waited for an hour")
        assert (second.updates[0].flags, second.remarks) == (0, {})
        await leave(new, second)
        third, before = await mended.connect(first.address), time.time_ns()
        server.send(first.address, message(-7))
        await mended.until(lambda: third.values, "a message in the zone that is set")
        assert third.updates[0].flags == 0 and before - 1000 <= third.updates[0].time_ns <= time.time_ns()


async def test_what_was_not_stored_goes_to_the_next_holder(server, worker):
    async with worker() as killed, worker() as heir:
        first = await killed.connect(server.new_topic())
        server.send(first.address, "1", "2")
        await killed.until(lambda: len(first.values) == 2, "two messages")
        await killed.stored()
        killed.storing = False
        server.send(first.address, "3", "3")
        await killed.until(lambda: len(first.values) == 4, "four messages")
        killed.remove(first)
        server.send(first.address, "4")
        second = await heir.connect(first.address)
        assert await flush(server, heir, second) == [3, 3, 4]
    assert second.kept == [True]
    assert [update.flags for update in second.updates[:2]] == [Flag.REDELIVERED] * 2


async def test_a_repeat_after_a_kill_has_the_receipt_of_its_original(server, worker):
    async with worker() as killed, worker() as heir:
        first = await killed.connect(server.new_topic())
        while not any(numbers(first.updates[-1:])):
            await flush(server, killed, first)
            await asyncio.sleep(0.2)
        await killed.stored()
        killed.storing = False
        server.send(first.address, "1", "1")
        await killed.until(lambda: first.values[-2:] == [1, 1], "both")
        killed.remove(first)
        second = await heir.connect(first.address)
        await heir.until(lambda: second.values[-2:] == [1, 1], "both again")
    assert numbers(second.updates[-2:]) == numbers(first.updates[-2:])
    assert len({0, *numbers(first.updates[-2:])}) == 3


async def test_a_broker_restart_loses_and_repeats_nothing(server, worker):
    async with worker() as holder:
        channel = await holder.connect(server.new_channel(0))
        holder.storing = False
        server.send(channel.address, "1", "1")
        await holder.until(lambda: len(channel.values) == 3, "three messages")
        server.stop()
        server.start()
        server.send(channel.address, "2")
        assert await flush(server, holder, channel) == [0, 1, 1, 2]
    assert channel.kept == [False, True]


async def test_a_broker_that_lost_the_session_is_a_gap(server, worker):
    async with worker() as holder:
        channel = await holder.connect(server.new_channel(5))
        await holder.until(lambda: channel.values, "the retained message")
        server.stop(forget=True)
        server.start()
        server.publish(channel.address, 5)
        await holder.until(lambda: len(channel.resumed) == 2, "the reconnection")
        assert await flush(server, holder, channel) == [5]
    assert channel.kept == [False, False]


async def test_a_retained_message_is_stored_once_across_moves_and_edits(server, worker):
    topic = server.new_channel(5)
    seen = []
    for options in ({}, {}, {"format": "number"}):
        async with worker(**options) as holder:
            channel = await holder.connect(topic)
            server.send(topic, "6")
            await holder.until(lambda channel=channel: 6 in channel.values, "a live message")
            await leave(holder, channel)
        seen.append(channel.values)
    assert seen == [[5, 6], [6], [6]]


async def test_removing_for_good_ends_the_session(server, worker):
    async with worker() as holder:
        channel = await holder.connect(server.new_topic())
        holder.remove(channel, for_good=True)
        again = await holder.connect(channel.address)
    assert again.kept == [False]


async def test_sites_and_probes_do_not_take_each_others_messages(server, worker):
    async with worker() as ours, Holder(server.spec, site="another") as theirs, Holder(server.spec) as probe:
        topic = server.new_topic()
        channels = [await holder.connect(topic) for holder in (ours, theirs, probe)]
        server.send(topic, "1")
        await ours.until(lambda: all(channel.values for channel in channels), "all three")
    assert [(channel.values, channel.kept) for channel in channels] == 3 * [([1], [False])]


async def test_a_holder_that_is_cut_off_takes_nothing_from_its_successor(server, worker):
    async with worker() as cut_off, worker() as heir:
        cut_off.storing = False
        stale = await cut_off.connect(server.new_topic())
        channel = await heir.connect(stale.address)
        await cut_off.until(lambda: len(stale.resumed) > 1, "the old holder to take the session back")
        server.send(channel.address, "1", "2", "3")
        await heir.until(lambda: 3 in channel.values, "the last message")
    # An acknowledgement may be lost with its connection, and the repeat is then flagged.
    assert list(dict.fromkeys(channel.values)) == [1, 2, 3]
    assert all(u.flags & Flag.REDELIVERED for n, u in enumerate(channel.updates) if u.value in channel.values[:n])


async def test_messages_that_the_worker_dropped_are_fetched_again(server, worker, monkeypatch):
    monkeypatch.setattr(mqtt_source, "ASK_AGAIN_SECONDS", 0.1)
    async with worker() as holder:
        channel = await holder.connect(server.new_topic())
        holder.storing = False
        server.send(channel.address, "1")
        await holder.until(lambda: channel.values, "the message")
        holder.source.poll()
        holder.recorder.store(dropped=True)
        holder.storing = True
        await holder.until(lambda: channel.values == [1, 1], "the message again")
    assert channel.updates[1].flags == Flag.REDELIVERED


async def test_a_full_queue_in_the_broker_is_declared(server, worker):
    async with worker() as old, worker() as new:
        first = await old.connect(server.new_topic())
        await leave(old, first)
        server.send(first.address, *map(str, range(300)))
        dropped_ns = time.time_ns()
        second = await new.connect(first.address)
        connected_ns = time.time_ns()
        await new.until(lambda: len(second.values) >= 200, "what the broker kept")
        assert not second.lags
        assert await flush(server, new, second) == list(range(200))
    [(from_ns, to_ns)] = second.lags
    # A lag from before the connection takes back that it resumed, so the gap reaches back to the last holder.
    assert from_ns < connected_ns - 10**9 and dropped_ns < to_ns


async def test_a_move_is_declared_if_the_publisher_uses_qos_0(server, worker):
    async with worker() as old, worker() as new:
        first = await old.connect(server.new_topic())
        old.quiesce(first)
        server.send(first.address, "1", qos=0)
        await old.until(lambda: first.values, "a message that the broker would not keep")
        await leave(old, first)
        second = await new.connect(first.address)
        server.send(first.address, "2", qos=0)
        await new.until(lambda: second.values, "a message")
    assert len(second.lags) == 1


async def test_with_qos_0_nothing_is_resumed_and_the_retained_message_is_fetched(server, worker):
    async with worker(qos=0) as old, worker(qos=0, trustBroker=True) as new:
        first = await old.connect(server.new_channel(5))
        await old.until(lambda: first.values, "the retained message")
        await leave(old, first)
        server.send(first.address, "6", qos=0, retain=True)
        await asyncio.to_thread(server.send, server.new_topic(), "has it arrived?")
        second = await new.connect(first.address)
        assert await flush(server, new, second) == [6]
    assert (second.resumed, second.kept) == ([False], [False])


async def test_a_wildcard_makes_a_bounded_number_of_channels(server, worker):
    root = server.new_topic()
    topics = [f"{root}/a/温度", f"{root}/b ", f"{root}/{'c' * 500}", f"{root}/d"]
    async with worker(maxTopics=3) as holder:
        wildcard = await holder.connect(f"{root}/#")
        for value, topic in enumerate([*topics, topics[0]]):
            server.send(topic, str(value))
        await holder.until(lambda: wildcard.values and len(holder.recorder[topics[0]].values) == 2, "all")
        children = [channel for channel in holder.recorder.channels.values() if channel is not wildcard]
    assert [channel.values for channel in children] == [[0, 4], [1], [2]]
    assert all(len(channel.address) <= 400 and channel.address == channel.address.strip() for channel in children)
    assert (wildcard.values, wildcard.updates[0].flags) == ([{"topic": topics[3], "payload": "3"}], Flag.UNPARSED)
    assert wildcard.crowded and "maxTopics" in wildcard.remarks[Topic.DELIVERY]


async def test_a_payload_that_does_not_parse_is_kept_and_stalls_nothing(server, worker):
    async with worker(valuePath="v", timePath="t") as holder:
        channel = await holder.connect(server.new_topic())
        server.send(channel.address, *50 * [b"\xfe{"], '{"v": 1.5, "t": 1772323200}')
        await holder.until(lambda: len(channel.values) == 51, "all")
    assert {(update.value, update.flags) for update in channel.updates[:50]} == {(b"\xfe{", Flag.UNPARSED)}
    assert channel.updates[50][:2] == (1.5, 1772323200 * 10**9)


async def test_connections_leave_files_for_the_rest_of_the_worker(server, worker, monkeypatch):
    monkeypatch.setattr(connection.resource, "getrlimit", lambda _: (2, 2))
    async with worker() as holder:
        first = await holder.connect(server.new_topic())
        second = holder.add(server.new_topic())
        await holder.until(lambda: "use wildcards" in second.reason, "the refusal")
        holder.remove(first)
        await holder.until(lambda: second.connected, "the connection that became free")


async def test_v5_is_not_held_to_the_brokers_window():
    with Mosquitto() as server:
        async with Holder(server.spec, site="site") as holder:
            holder.storing = False
            channel = await holder.connect(server.new_topic())
            await asyncio.to_thread(server.send, channel.address, *map(str, range(1500)))
            assert await flush(server, holder, channel) == list(range(1500))


async def test_logs_in_over_tls_and_explains_each_refusal(tmp_path):
    for name in ("broker", "tls", "stranger"):
        write_certificate(tmp_path, name)
    subprocess.run([mosquitto_tool("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "logger", "sésame"], check=True)
    port = reserve_port()
    listener = (
        f"listener {port} 127.0.0.1\npassword_file {tmp_path}/users\nrequire_certificate true\n"
        f"cafile {tmp_path}/tls.crt\ncertfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key"
    )
    shutil.copy(tmp_path / "broker.crt", tmp_path / "ca.crt")
    (tmp_path / "username").write_text("logger\r\n", "utf-8-sig")
    (tmp_path / "password").write_text("sésame\n")
    faults = [
        ("password", b"hunter2", "refused: Not authorized"),
        ("ca.crt", (tmp_path / "stranger.crt").read_bytes(), "not trusted"),
        ("ca.crt", b"junk", "ca.crt in the Secret is not"),
        ("tls.key", (tmp_path / "stranger.key").read_bytes(), "not a PEM pair"),
    ]
    with Mosquitto(listener) as server:
        topic = server.new_channel(7)
        for key, content, reason in faults:
            right = (tmp_path / key).read_bytes()
            (tmp_path / key).write_bytes(content)
            async with Holder(SourceSpec(protocol="mqtt", endpoint=f"mqtts://127.0.0.1:{port}"), tmp_path) as holder:
                channel = holder.add(topic)
                await holder.until(lambda channel=channel: channel.reason, "a reason")
                assert reason in channel.reason
                (tmp_path / key).write_bytes(right)
                await holder.until(lambda channel=channel: channel.values == [7], "the mended Secret")


async def test_a_frozen_server_is_a_gap_from_when_it_last_answered(server, monkeypatch):
    monkeypatch.setattr("gapless_worker.sources.mqtt.connection.KEEPALIVE_SECONDS", 1)
    await check_a_freeze_is_a_gap_from_its_start(server)


async def test_a_silence_that_the_connection_survives_is_a_delay(server):
    channel, frozen_ns = await after_a_short_freeze(server)
    assert channel.delays[0] < frozen_ns


async def test_a_holder_that_stood_still_leaves_to_its_successor_what_the_broker_gave_both(server, worker):
    async def take_over(topic):
        async with worker() as heir:
            taken = await heir.connect(topic)
            await heir.until(lambda: taken.values, "the message")
            await leave(heir, taken)
        return taken.values

    async with worker() as stalled:
        channel = await stalled.connect(server.new_topic())
        await asyncio.sleep(0.1)
        stalled_ns = time.time_ns()
        server.send(channel.address, "1")
        # Nothing here awaits, so the holder's loop stands still.
        time.sleep(STALL_SECONDS)
        assert ThreadPoolExecutor(1).submit(asyncio.run, take_over(channel.address)).result() == [1]
        await stalled.until(lambda: not channel.connected, "the loss")
        assert channel.since_ns < stalled_ns
        await stalled.until(lambda: channel.connected, "the reconnection")
        assert await flush(server, stalled, channel) == []
