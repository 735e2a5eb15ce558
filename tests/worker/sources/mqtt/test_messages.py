"""Payloads, topics and packet IDs, without a broker."""

import json
import math
import time
from datetime import datetime
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from gapless_common.alarms import AlarmStatus
from gapless_common.resources.source import MqttOptions, SourceSpec
from gapless_common.resources.subscription import ChannelName
from gapless_common.samples import Flag
from gapless_common.values import encode_value
from gapless_worker.source import SourceContext, Update
from gapless_worker.sources.mqtt.broker import Broker
from gapless_worker.sources.mqtt.inbox import Inbox
from gapless_worker.sources.mqtt.numbering import Numbering
from gapless_worker.sources.mqtt.payload import PayloadReader
from gapless_worker.sources.mqtt.stamps import ZoneCheck
from gapless_worker.sources.mqtt.topics import channel_name
from gapless_worker.sources.recorder import Recorder

MARCH = 1772323200 * 10**9


def read(payload, **options):
    return PayloadReader(MqttOptions.model_validate(options)).read(payload)


@pytest.mark.parametrize(
    ("format_", "payload", "value"),
    [
        ("auto", b"21", 21.0),
        ("auto", b"\xef\xbb\xbf21.5\r\n", 21.5),
        ("auto", b"9007199254740993", 2**53 + 1),
        ("auto", b"true", True),
        ("auto", b"007", 7.0),
        ("auto", b"nan", math.nan),
        ("auto", b"-INF\n", -math.inf),
        ("auto", b"+.5", 0.5),
        ("auto", b"0x1F", 31.0),
        ("auto", b"21,5", 21.5),
        ("auto", b"0,125", 0.125),
        ("auto", "\N{MINUS SIGN}4".encode(), -4.0),
        ("auto", b'"317.4"', 317.4),
        ("auto", b"0.1000000000000000055511", 0.1),
        ("auto", b"192.168.100.200", "192.168.100.200"),
        ("auto", b"21.5 C", "21.5 C"),
        ("auto", b"open\x00", "open\x00"),
        ("auto", b'{"a": 1}\x00', {"a": 1}),
        ("json", b'"007"', "007"),
        ("number", b"1,234.5", 1234.5),
        ("number", b"1.234,5", 1234.5),
        ("number", b"1 234 567", 1234567.0),
        ("number", b'["1.5", 2]', np.array([1.5, 2])),
        ("auto", b"", ""),
        ("auto", b"21.5\x00", 21.5),
        ("auto", b"\xff\x00\x01", b"\xff\x00\x01"),
        ("auto", b"[1, 2.5]", np.array([1, 2.5])),
        ("auto", b'[1, "a"]', [1, "a"]),
        ("json", '{"a": "é"}'.encode("utf-16"), {"a": "é"}),
        ("json", b"NaN", math.nan),
        ("number", b" +007.5\r\n", 7.5),
        ("number", b"12\x00", 12.0),
        ("number", b"-inf", -math.inf),
        ("number", b"18446744073709551615", 2**64 - 1),
        ("text", b"21", "21"),
        ("bytes", b"21", b"21"),
    ],
)
def test_reads_a_payload(format_, payload, value):
    update = read(payload, format=format_)
    np.testing.assert_equal(update.value, value)
    assert (type(update.value), update.flags, update.time_ns) == (type(value), 0, None)


@pytest.mark.parametrize(
    ("options", "payload"),
    [
        ({"format": "number"}, "1,200"),
        ({"format": "number"}, "true"),
        ({"format": "number", "valuePath": "a"}, '{"a": "open"}'),
        ({}, "1,200"),
        ({}, "1,234.5"),
        ({}, "18446744073709551616"),
        ({}, "9" * 5000),
        ({}, "1e999"),
        ({}, "1e-999"),
        ({}, "3.14159265358979323846"),
        ({}, '{"a": [123456789012345678901234567890]}'),
        ({}, "[" * 100 + "]" * 100),
        ({"valuePath": "a"}, '{"a": "1,200"}'),
        ({"valuePath": "a"}, '{"a": -9223372036854775809}'),
        ({"format": "number"}, "1_000"),
        ({"format": "number"}, ""),
        ({"format": "number"}, "9" * 30),
        ({"format": "json"}, '{"a": '),
        ({"format": "json"}, "[" * 100 + "]" * 100),
        ({"format": "json"}, "[" * 100_000),
        ({"format": "json"}, " " * 2**22 + "1"),
        ({"valuePath": "a.b"}, '{"a": "text"}'),
        ({"valuePath": "a[2]"}, '{"a": [1]}'),
    ],
    ids=lambda given: str(given)[:30],
)
def test_keeps_and_flags_what_it_cannot_read(options, payload):
    update = read(payload.encode(), **options)
    assert (update.value, update.flags) == (payload, Flag.UNPARSED)


@pytest.mark.parametrize("format_", ["auto", "number"])
def test_a_number_in_a_json_string_is_a_number(format_):
    assert read(b'{"value": "317.4"}', valuePath="value", format=format_) == (317.4, None, *Update(0, 0)[2:])


@pytest.mark.parametrize(
    ("payload", "options"), [(b"null", {}), (b"null\0", {"format": "number"}), (b'{"v": null}', {"valuePath": "v"})]
)
def test_null_is_an_invalid_nan(payload, options):
    update = read(payload, **options)
    assert math.isnan(update.value)
    assert (update.severity, update.status, update.flags) == (3, AlarmStatus.UDF, 0)


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:+.17g}", "{:.25e}", " {:.17E}\r\n\0", '"{!r}"']))
def test_a_double_comes_back_however_it_is_printed(number, spelling):
    update = read(spelling.format(number).encode())
    assert not update.flags
    assert float(update.value) == number


@pytest.mark.parametrize("path", ["a[1].b/c", "$.a[1].b/c", "a.1.b/c", "/a/1/b~1c"])
def test_follows_a_path(path):
    assert read(b'{"a": [0, {"b/c": 5}]}', valuePath=path).value == 5


def test_refuses_a_malformed_path():
    with pytest.raises(ValueError, match=r"valuePath 'a\.\.b' is not a path"):
        read(b"", valuePath="a..b")


@pytest.mark.parametrize(
    ("written", "unit", "time_ns"),
    [
        (1772323200.1, "auto", MARCH + 10**8),
        (1772323200_001, "auto", MARCH + 10**6),
        ("1772323200000001", "auto", MARCH + 1000),
        (MARCH + 1, "auto", MARCH + 1),
        (5, "ms", 5 * 10**6),
        ("2026-03-01T01:00:00.123456789+01:00", "auto", MARCH + 123456789),
        ("2026-03-01 00:00:00", "auto", MARCH),
        ("9999-01-01T00:00:00Z", "auto", 253370764800 * 10**9),
        ("yesterday", "auto", 0),
        ("2026-03-01", "auto", 0),
        ("2026-03-01T25:00:00", "auto", 0),
        (None, "auto", 0),
        (True, "auto", 0),
    ],
)
def test_reads_a_time(written, unit, time_ns):
    update = read(json.dumps({"v": 1, "t": written}).encode(), valuePath="v", timePath="t", timeUnit=unit)
    assert (update.value, update.time_ns) == (1, time_ns)


def test_a_time_keeps_digits_that_a_double_would_lose():
    update = read(b'{"v": 1, "t": 1772323200.123456789}', valuePath="v", timePath="t")
    assert (update.value, update.time_ns, update.flags) == (1, MARCH + 123456789, 0)


def utc(text):
    return int(datetime.fromisoformat(f"{text}Z").timestamp()) * 10**9


@pytest.mark.parametrize(
    ("zone", "written", "near", "meant"),
    [
        ("-07:00", "2026-03-01T00:00", "2026-03-01T00:00", "2026-03-01T07:00"),
        ("UTC+5:30", "2026-03-01T05:30", "2026-03-01T00:00", "2026-03-01T00:00"),
        ("-07:00", "2026-03-01T00:00+01:00", "2026-03-01T00:00", "2026-02-28T23:00"),
        ("Europe/Berlin", "2026-07-01T12:00", "2026-03-01T00:00", "2026-07-01T10:00"),
        ("Europe/Berlin", "2026-10-25T02:30", "2026-10-25T00:31", "2026-10-25T00:30"),
        ("Europe/Berlin", "2026-10-25T02:30", "2026-10-25T01:31", "2026-10-25T01:30"),
        ("Europe/Berlin", "2026-03-29T02:30", "2026-03-29T01:00", "1970-01-01T00:00"),
    ],
)
def test_reads_a_local_time(zone, written, near, meant):
    reader = PayloadReader(MqttOptions.model_validate({"timePath": "t", "timeZone": zone}))
    assert reader.read(json.dumps({"t": written}).encode(), utc(near)).time_ns == utc(meant)


@pytest.mark.parametrize("zone", ["Mars/Olympus", "../etc", "+25:00", "", "Europe"])
def test_refuses_an_unknown_zone(zone):
    with pytest.raises(ValueError, match="timeZone"):
        read(b"", timeZone=zone)


def _off(messages, waited):
    """Each message is the second of its arrival and its age."""
    check = ZoneCheck()
    return [check.is_off(MARCH + (at - age) * 10**9, MARCH + at * 10**9, waited=waited) for at, age in messages]


def test_a_backlog_that_passes_through_whole_hours_is_no_zone():
    backlog = [(n // 1000, 7300 - n) for n in range(7300)]
    assert not any(_off(backlog, waited=True)) and not any(_off(backlog, waited=False))


def test_times_that_stay_off_are_a_zone_even_while_a_backlog_is_possible():
    assert _off([(at, 3600) for at in range(8)], waited=True) == 5 * [False] + 3 * [True]
    assert _off([(0, -19800), (1, 600), (2, 0)], waited=True) == [True, False, False]


documents = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["v", "t", "\ud800"]), inner),
    max_leaves=8,
)


@given(
    st.binary() | documents.map(lambda document: json.dumps(document).encode()),
    st.sampled_from([{}, {"format": "number"}, {"format": "text"}, {"valuePath": "v", "timePath": "t"}]),
)
def test_any_payload_becomes_something_storable(payload, options):
    update = read(payload, **options)
    encode_value(update.value)
    assert not update.flags or update.value in (payload, payload.decode(errors="replace"))


@given(st.sets(st.builds(lambda text, times: text * times, st.text(" a%0\t\x7fé/"), st.sampled_from([1, 150]))))
def test_each_topic_has_a_storable_name_of_its_own(topics):
    names = {TypeAdapter(ChannelName).validate_python(channel_name(topic)) for topic in topics}
    assert len(names) == len(topics)


def test_a_client_id_never_changes():
    """Another would leave behind the messages that the broker holds during an upgrade."""
    spec = SourceSpec(protocol="mqtt", endpoint="127.0.0.1")
    assert Broker(SourceContext(spec, Recorder(), site="site")).client_id("plant/#") == "gaplessd5b4fa0a17b5c939"


def _numbering(packet_ids, step):
    numbering = Numbering()
    numbering.acknowledged(0)
    return numbering, [id_ for index, id_ in enumerate(packet_ids) if numbering.skips(id_, index * step)]


def test_counted_ids_are_distinct_and_show_a_loss():
    numbering, after_losses = _numbering([65533, 65534, 65535, 1, 2, 9, 10], 1)
    assert (numbering.distinct, after_losses) == (True, [9])


@pytest.mark.parametrize("packet_ids", [[1, 1, 1, 1], [*range(1, 31), *range(1, 21), 31, 32]])
def test_reused_ids_prove_nothing(packet_ids):
    numbering, after_losses = _numbering(packet_ids, 0.03)
    assert (numbering.distinct, after_losses) == (False, [])


def test_ids_that_come_round_quickly_are_not_distinct():
    assert not _numbering(range(1, 10_000), 0.001)[0].distinct
    assert _numbering(range(1, 10_000), 0.01)[0].distinct


@pytest.mark.parametrize(("age", "retimed"), [(0, True), (600, False)])
def test_a_current_message_of_any_topic_shows_that_the_backlog_is_over(age, retimed):
    sink, options = Mock(), MqttOptions.model_validate({"timePath": "t"})
    sink.child.side_effect = [2, 3]
    inbox = Inbox(1, "plant/#", options, PayloadReader(options), sink)
    inbox.begin(session_present=True)
    for mid, (topic, late) in enumerate((("plant/counter", age), ("plant/behind", 7 * 3600)), 1):
        payload = json.dumps({"t": time.time() - late}).encode()
        inbox.take(SimpleNamespace(topic=topic, payload=payload, mid=mid, qos=1, retain=False, dup=False))
    assert bool(sink.deliver_one.call_args.args[1].flags & Flag.RETIMED) == retimed


@pytest.mark.parametrize(("mid", "deliveries"), [(7, 1), (9, 2)])
def test_a_message_whose_acknowledgement_was_lost_is_known_by_its_packet_id(mid, deliveries):
    options, sink = MqttOptions(valuePath="v", timePath="t"), Mock()
    inbox = Inbox(1, "door", options, PayloadReader(options), sink)
    message = {"topic": "door", "payload": b'{"v": 1, "t": 1600000000}', "qos": 1, "retain": False}
    inbox.take(SimpleNamespace(**message, mid=7, dup=False))
    inbox.acknowledged([7])
    inbox.take(SimpleNamespace(**message, mid=mid, dup=True))
    assert sink.deliver_one.call_count == deliveries
