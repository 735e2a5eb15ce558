"""The pace of searches, in virtual time."""

from collections import defaultdict
from itertools import pairwise

import pytest

from gapless_worker.sources.ca.dialect import CaDialect
from gapless_worker.sources.ca.framing import datagram_messages
from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.schedule import BURST, DATAGRAM_BYTES, FAST_RATE, SLOW_RATE, SearchSchedule
from gapless_worker.sources.epics.sought import Server, Sought

STEP = 0.02
DIALECT = CaDialect(1, 2)


class Network:
    def __init__(self, count, *, eager=True, **options):
        self.schedule, self.now = SearchSchedule(**options), 100.0
        # By handle, when each name was sent, other than as a scout.
        self.turns, self.searches = defaultdict(list), 0
        self.schedule._random.seed(0)
        self.served, self.found, self.overdue = range(0), {}, {}
        for handle in range(count):
            self.schedule.add(Sought(handle, b"SR:VAC:%09d:P" % handle), eager=eager)

    def run(self, seconds):
        """The datagrams sent, each with its time."""
        sent, began = [], self.now
        for _ in range(round(seconds / STEP)):
            self.overdue |= {channel.handle: self.now - began for channel in self.schedule.expire(self.now)}
            batches = self.schedule.batches(self.now)
            assert len(batches) <= BURST
            for channel in (channel for batch in batches for channel in batch):
                self.turns[channel.handle].append(self.now)
            for batch in batches + self.schedule.scouts(self.now):
                self.searches += len(batch)
                datagram = DIALECT.datagram(DIALECT.requests(batch), None, 0)
                assert len(datagram) <= DATAGRAM_BYTES
                sent.append(self.now - began)
                for request in list(datagram_messages(datagram))[1:] if self.served else ():
                    if int(request.payload[7:16]) in self.served and (channel := self.schedule.take(request.second)):
                        self.found[channel.handle] = self.now - began
                        if channel.overdue:
                            self.schedule.sweep()
            self.now += STEP
        return sent


def test_ninety_thousand_names_are_each_sent_once_within_three_seconds():
    network = Network(90_000)
    network.served = range(90_000)
    assert len(network.run(3)) == 90_000 / 25
    assert (len(network.found), network.overdue) == (90_000, {})


def test_a_missing_name_backs_off_is_reported_once_and_is_then_tried_each_second():
    network = Network(1)
    sent = network.run(10)
    assert [round(time * 4) / 4 for time in sent[:3]] == [0, 0.25, 0.75]
    assert 2 <= network.overdue[0] < 2.2
    assert max(after - before for before, after in pairwise([*sent[3:], 10])) < 1.1
    assert len(sent[3:]) <= 12


def test_a_thousand_dead_names_cost_little_in_their_second_minute():
    network = Network(1000)
    network.run(60)
    network.searches = 0
    network.run(60)
    assert network.searches <= 1600


def test_no_name_rests_for_longer_than_the_longest_search_period():
    network = Network(100, longest_rest=6)
    network.run(40)
    for turns in network.turns.values():
        assert [round(after - before) for before, after in pairwise(turns[3:])] == [2, 4, 6, 6, 6, 6, 6]


@pytest.mark.parametrize(
    ("prefix", "server"), [(b"SR:VAC:", Server("ioc:1", Address("ioc", 1))), (b"LI:MAG:", None)], ids=["lost", "new"]
)
def test_a_small_server_among_dead_names_is_found_in_seconds_after_long(prefix, server):
    network = Network(3000)
    for handle in range(3000, 3003):
        network.schedule.add(Sought(handle, prefix + b"%09d:P" % handle, server=server), eager=True)
    network.run(140)
    network.served = range(3000, 3003)
    network.run(1.5)
    assert sorted(network.found) == list(network.served)


def test_many_missing_names_are_searched_at_a_bounded_rate():
    assert SLOW_RATE * 9 < len(Network(20_000, eager=False).run(10)) <= SLOW_RATE * 10 + BURST + 10


def test_a_server_that_returns_among_many_missing_names_is_found_whole_within_three_seconds():
    network = Network(30_000, eager=False)
    network.run(3)
    network.served = range(12_000, 12_100)
    network.run(3)
    assert sorted(network.found) == list(network.served)


def test_a_storm_of_beacons_leaves_the_rate_bounded():
    network, sent = Network(20_000, eager=False), []
    for _ in range(100):
        network.schedule.sweep()
        sent += network.run(0.1)
    assert SLOW_RATE * 20 < len(sent) < 10 * (FAST_RATE / 4 + SLOW_RATE)


def test_a_search_that_has_ended_is_neither_sent_nor_answered():
    network = Network(1)
    assert network.schedule.take(1).handle == 0
    assert network.schedule.take(1) is None
    assert (network.run(3), network.overdue) == ([], {})
