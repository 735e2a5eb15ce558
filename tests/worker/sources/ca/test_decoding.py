"""The batch decoder against a plain one, which takes a message at a time."""

import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless_common.samples import Flag, ValueType
from gapless_worker.sources.ca.framing import NUMBER_UPDATE, STRING_UPDATE
from gapless_worker.sources.ca.payloads import text
from gapless_worker.sources.ca.protocol import ProtocolError
from tests.fuzz.targets.channel_access import fuzz, seeds
from tests.support.epics.ca_wire import ARRAY, METADATA, TIME_STRUCTURES, Wire, created, message, update

TYPES = ["STRING", "INT16", "FLOAT32", "ENUM", "UINT8", "INT32", "FLOAT64"]
LIKE_A_HEADER = [NUMBER_UPDATE[:8], STRING_UPDATE[:8]]
ELEMENTS = [
    st.binary(max_size=40) | st.text(max_size=9).map(str.encode) | st.just(b"abcd" + NUMBER_UPDATE * 2),
    st.integers(-(2**15), 2**15 - 1),
    st.floats(width=32),
    st.integers(0, 2**16 - 1),
    st.integers(0, 255),
    st.integers(-(2**31), 2**31 - 1),
    st.floats() | st.sampled_from([struct.unpack(">d", word)[0] for word in LIKE_A_HEADER]),
]
STAMPS = st.tuples(st.integers(0, 2**16 - 1), st.integers(0, 5), st.integers(0, 2**32 - 1), st.integers(0, 10**9 - 1))


@st.composite
def server_messages(draw):
    """Slots 0 to 6 are scalars of each native type, and 7 to 13 arrays."""
    native, stamp = draw(st.integers(0, 6)), draw(STAMPS)
    match draw(st.sampled_from(["scalar"] * 6 + ["array", "array", "other"])):
        case "scalar":
            return update(native, 6 if native else 0, [draw(ELEMENTS[native])], stamp)
        case "array":
            return update(ARRAY | 7 + native, native, draw(st.lists(ELEMENTS[native], max_size=5)), stamp)
    return draw(st.sampled_from([message(23), message(22, second=3), update(5000, 6, [1.0])]))


def decode_plainly(stream):
    samples = {slot: [] for slot in range(14)}
    while stream:
        command, size, data_type, count, _, subscription = struct.unpack_from(">HHHHII", stream)
        payload, stream = stream[16 : 16 + size], stream[16 + size :]
        if command != 1 or (slot := subscription % ARRAY) not in samples:
            continue
        padding, code = TIME_STRUCTURES[data_type - 14]
        status, severity, seconds, nanoseconds, *elements = struct.unpack_from(
            f">HHII{padding}x" + code * count, payload
        )
        convert = [text, int, float, int, int, int, float][slot % 7]
        value = [convert(element) for element in elements]
        value, type_ = (value, "ARRAY") if slot >= 7 else (value[0], TYPES[slot])
        time_ns = (seconds + 631_152_000) * 10**9 + nanoseconds
        flags = 0 if samples[slot] else Flag.INITIAL
        samples[slot].append((repr(value), ValueType[type_], time_ns, min(severity, 3), status, flags))
    return samples


def comparable(sample):
    value = sample.value.tolist() if isinstance(sample.value, np.ndarray) else sample.value
    return repr(value), sample.type, sample.time_ns, sample.severity, sample.status, sample.flags


@settings(max_examples=60)
@given(st.lists(server_messages(), max_size=30), st.data())
def test_batches_agree_with_a_plain_decoder_however_the_stream_is_split(messages, data):
    stream = b"".join(messages)
    wire = Wire(14)
    wire.feed(*(created(slot, slot % 7, 1 if slot < 7 else 5) for slot in range(14)))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=12)))
    for start, end in pairwise([0, *cuts, len(stream)]):
        wire.feed(stream[start:end], flush=data.draw(st.booleans()))
    wire.inbox.flush()
    assert {slot: list(map(comparable, wire[slot].updates)) for slot in range(14)} == decode_plainly(stream)
    assert wire.recorder.faults == []


def test_a_value_that_looks_like_a_header_is_a_value():
    wire = Wire(2)
    odd = [struct.unpack(">d", word)[0] for word in LIKE_A_HEADER]
    wire.feed(created(0), created(1, 0), update(0, 6, odd[:1]), update(1, 0, [b"x"]), update(0, 6, odd[1:]))
    assert (wire[0].values, wire[1].values) == (odd, ["x"])


def test_a_long_run_loses_nothing_between_its_pieces():
    wire = Wire(1)
    wire.feed(created(0), *(update(0, 6, [value]) for value in range(5000)))
    assert wire[0].values == list(range(5000))


@pytest.mark.parametrize("step", [1, 7, 20, 1000, 100_000])
def test_an_extended_header_may_be_split_anywhere(step):
    wire = Wire(1)
    stream = created(0, 5, 10) + update(ARRAY, 5, range(16_400)) + update(ARRAY, 5, [7])
    for start in range(0, len(stream), step):
        wire.feed(stream[start : start + step])
    assert [value.tolist() for value in wire[0].values] == [list(range(16_400)), [7]]


def test_a_string_may_end_at_its_zero():
    wire = Wire(1)
    wire.feed(created(0, 0), message(1, 14, 1, 1, 0, bytes(12) + b"on\0"))
    assert wire[0].values == ["on"]


@pytest.mark.parametrize(
    ("field", "expected"),
    [("µA".encode(), "µA"), (b"\xb5A", "µA"), (b"caf\xe9", "café"), (b"ab\0junk", "ab"), ("мбар".encode()[:7], "мба�")],
)
def test_text_is_utf_8_or_else_latin_1(field, expected):
    assert text(field) == expected


@pytest.mark.parametrize(
    ("stream", "complaint"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "no command"),
        (struct.pack(">HHHHIIII", 1, 0xFFFF, 20, 0, 1, 0, 2**31, 1), "over the limit"),
        (struct.pack(">HHHHIIII", 11, 0xFFFF, 0, 0, 0, 0, 2**20, 0), "over the limit"),
        (message(1, 20, 500, 1, ARRAY, bytes(24)), "cannot hold 500"),
        (message(1, 99, 1, 1, 0, bytes(24)), "data type 99"),
        (message(1, 34, 1, 1, METADATA, bytes(8)), "metadata"),
        (message(11), "which request"),
        (created(0), "twice"),
    ],
)
def test_a_malformed_message_is_refused_and_what_came_before_is_kept(stream, complaint):
    wire = Wire(1)
    with pytest.raises(ProtocolError, match=complaint):
        wire.feed(created(0), update(0, 6, [5]), stream)
    wire.circuit.end("malformed")
    assert (wire[0].values, wire[0].connected) == ([5], False)


@given(st.sampled_from(seeds()), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4))
def test_damaged_streams_raise_nothing_else(seed, damage):
    data = bytearray(seed)
    for position, byte in damage:
        data[position % len(data)] = byte
    fuzz(bytes(data))
