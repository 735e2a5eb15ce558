"""What servers other than an IOC may do, played to a circuit with no socket."""

import time

import pytest

from gapless_common.samples import Flag
from gapless_worker.sources.ca.circuit import Lane
from gapless_worker.sources.ca.protocol import Command
from tests.support.epics.ca_wire import ARRAY, METADATA, Wire, created, message, update


def test_a_channel_is_connected_by_its_first_value():
    wire = Wire(1)
    wire.feed(created(0))
    assert not wire[0].connected
    wire.feed(update(0, 6, [1]), update(0, 6, [2]))
    assert wire[0].connected
    assert [sample.flags for sample in wire[0].updates] == [Flag.INITIAL, 0]


@pytest.mark.parametrize(
    ("sent", "reason"),
    [
        (message(27, first=0), "dropped the channel"),
        (message(1, 20, 1, 1, 0), "cancelled the subscription"),
        (message(11, payload=message(1, 20, 1, 1000, 0) + b"no memory\0"), "cannot send the value: 'no memory'"),
    ],
)
def test_a_channel_that_the_server_gives_up_is_searched_for_and_its_neighbour_stays(sent, reason):
    wire = Wire(2)
    wire.feed(created(0), created(1), update(0, 6, [1]), sent, update(0, 6, [2]), update(1, 6, [3]))
    assert (wire[0].values, wire[0].reason) == ([1], f"127.0.0.1:1 {reason}")
    assert wire.searched == wire.channels[:1]
    assert (wire[1].values, wire[1].connected) == ([3], True)
    assert wire.recorder.faults == []


@pytest.mark.parametrize(("quiet", "lost"), [(35, 35), (3600, 42)])
def test_a_channel_that_a_gateway_drops_is_lost_since_it_was_heard_or_the_gateway_can_have_known(quiet, lost):
    wire = Wire(1)
    wire.feed(created(0), update(0, 6, [1]))
    now_ns = wire.inbox.emptied_ns = time.time_ns()
    wire[0].heard_ns = now_ns - quiet * 10**9
    wire.feed(message(27, first=0))
    assert wire[0].since_ns == now_ns - lost * 10**9


@pytest.mark.parametrize(("sent", "reason"), [(message(26, first=0), "refused"), (created(0, 38), "the type 38")])
def test_a_channel_that_cannot_be_created_says_why(sent, reason):
    wire = Wire(1)
    wire.feed(sent)
    assert reason in wire[0].reason
    assert wire.searched == wire.channels


def test_refused_metadata_costs_no_values():
    wire = Wire(1)
    wire.feed(created(0), message(11, payload=message(1, 34, 1, 1000, METADATA) + b"bad mask\0"), update(0, 6, [1]))
    assert (wire[0].values, wire[0].connected) == ([1], True)


def test_each_failed_read_is_a_gap_and_no_sample():
    wire = Wire(1)
    wire.feed(created(0))
    for value in (1, 2):
        wire.feed(update(0, 6, [value]), update(0, 6, [0], status=152))
        assert not wire[0].connected
        assert "status 152" in wire[0].reason
    assert wire[0].values == [1, 2]


def test_access_granted_without_a_value_subscribes_anew():
    wire = Wire(1)
    wire.feed(message(22, first=0, second=0), created(0), message(22, first=0, second=1))
    assert wire.moved == [(wire.channels[0], Lane.SMALL)]


def test_a_server_that_sends_no_value_is_reported():
    wire = Wire(2)
    wire.feed(created(0), created(1), update(1, 6, [1]))
    wire.circuit.report_unanswered()
    assert "has sent no value" in wire[0].reason
    assert wire[1].connected


@pytest.mark.parametrize(("version", "count"), [(11, 500), (13, 0)])
def test_only_a_server_that_can_is_asked_for_the_present_length(version, count):
    wire = Wire(1)
    wire.feed(message(0, count=version), created(0, 5, 500))
    request = wire.requests()[-1]
    assert (request.command, request.second, request.elements) == (Command.EVENT_ADD, ARRAY, count)


@pytest.mark.parametrize(("capacity", "lane"), [(10_000, Lane.LARGE), (10_000_000, Lane.ALONE)])
def test_large_arrays_leave_the_circuit_of_the_scalars(capacity, lane):
    wire = Wire(1)
    wire.feed(created(0, 6, capacity))
    assert wire.moved == [(wire.channels[0], lane)]
    assert [request.command for request in wire.requests()] == [Command.CREATE_CHANNEL, Command.CLEAR_CHANNEL]


def test_a_channel_removed_before_the_server_answers_is_cleared_afterwards():
    wire = Wire(1)
    wire.circuit.detach(wire.channels[0])
    wire.requests()
    wire.feed(created(0))
    assert [(request.command, request.first) for request in wire.requests()] == [(Command.CLEAR_CHANNEL, 1000)]


def test_updates_of_a_removed_channel_never_reach_the_next_in_its_slot():
    wire = Wire(1)
    wire.feed(created(0))
    wire.circuit.detach(wire.channels[0])
    wire.feed(update(0, 6, [1]), message(12, first=1000, second=0), flush=False)
    early = wire.add()
    wire.feed(created(early.slot))
    late = [wire.add() for _ in range(4)]
    assert 0 in [channel.slot for channel in late]
    wire.feed(*(created(channel.slot) for channel in late))
    assert [channel.updates for channel in wire.recorder.channels.values()] == [[]] * 6


def test_a_server_cannot_speak_for_the_channel_of_another():
    first = Wire(1)
    second = Wire(1, beside=first)
    first.feed(created(0), update(0, 6, [1]), update(1, 6, [666]), flush=False)
    second.feed(created(1), update(0, 6, [666]), update(1, 6, [2]), flush=False)
    first.feed(update(0, 6, [3]))
    assert (first[0].values, second[0].values) == ([1, 3], [2])
