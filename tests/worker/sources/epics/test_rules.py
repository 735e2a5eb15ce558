"""The decisions that both EPICS sources share, without a server and in virtual time."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_common.alarms import FIRST_OWN_CODE, AlarmStatus
from gapless_common.remarks import Topic
from gapless_worker.sources.epics.addresses import Address, seconds_variable
from gapless_worker.sources.epics.allowance import allowance_by_fields, allowance_by_name
from gapless_worker.sources.epics.choice import GONE_AFTER, Chooser
from gapless_worker.sources.epics.records import Stamp, Target
from gapless_worker.sources.epics.schedule import SearchSchedule
from gapless_worker.sources.epics.sought import Server, Sought
from gapless_worker.sources.pva.alarms import alarm_of
from gapless_worker.sources.pva.dialect import PvaDialect
from gapless_worker.sources.recorder import Recorder

SERVERS = [Server(f"ioc{n}:5064", Address(f"127.0.0.{n}", 5064)) for n in (1, 2, 3)]


class Choosing:
    def __init__(self, origin=""):
        self.now, self.taken, recorder = 1000.0, [], Recorder()
        self.chooser = Chooser(SearchSchedule(), recorder, self, (), self.now)
        (handle,) = recorder.open(["pv"])
        self.channel, self.told = Sought(handle, b"pv"), recorder["pv"]
        self.chooser.keep_to({handle: origin})
        self.chooser.add(self.channel)

    def connect(self, channel, server):
        self.taken.append(server)

    def contested(self, channel):
        pass

    def run(self, seconds, *answering):
        for _ in range(round(seconds * 4)):
            for server in answering:
                self.chooser.answered(self.channel.search, server, self.now)
            self.now += 0.25
            self.chooser.settle(self.now)

    def lose(self):
        self.chooser.search(self.channel, eager=True)


@given(st.permutations(SERVERS))
def test_holders_choose_alike_in_whatever_order_the_servers_answer(order):
    choosing = Choosing()
    choosing.run(1, *order)
    assert (choosing.taken, choosing.told.origin) == (SERVERS[:1], "ioc1:5064")
    assert all(server.name in choosing.told.remarks[Topic.AMBIGUOUS] for server in SERVERS)


@given(st.sampled_from(SERVERS), st.lists(st.permutations(SERVERS), min_size=1, max_size=5))
def test_a_holder_keeps_to_its_origin_through_any_reconnections(own, orders):
    choosing = Choosing(own.name)
    for order in orders:
        for server in order:
            choosing.run(1, server)
        choosing.lose()
    assert choosing.taken == [own] * len(orders)


@pytest.mark.parametrize(("had_rival", "away", "wait"), [(False, 10, 20), (False, 600, 0), (True, 600, GONE_AFTER)])
def test_another_server_is_taken_when_the_own_has_had_its_time(had_rival, away, wait):
    choosing = Choosing()
    choosing.run(1, *SERVERS[: 1 + had_rival])
    choosing.lose()
    choosing.run(away)
    choosing.run(wait - 1, SERVERS[1])
    assert choosing.taken == SERVERS[:1]
    choosing.run(2, SERVERS[1])
    assert choosing.taken == SERVERS[:2]
    assert "served by ioc1:5064, which stopped answering, and now is by ioc2" in choosing.told.remarks[Topic.AMBIGUOUS]


@pytest.mark.parametrize(
    ("name", "mask", "stamp"),
    [
        ("A", 6, Stamp.ALWAYS),
        ("A.VAL$", 6, Stamp.ALWAYS),
        ("A.[0:3]", 6, Stamp.ALWAYS),
        ("rack.left:T", 6, Stamp.ALWAYS),
        ("A.SEVR", 7, Stamp.ALWAYS),
        ("A.HIHI", 7, Stamp.NEVER),
        ('A.DESC${"ts":{}}', 7, Stamp.NEVER),
        ("A.RBV", 7, Stamp.IF_FRESH),
    ],
)
def test_a_name_gives_the_mask_and_says_whose_the_stamp_is(name, mask, stamp):
    assert (Target.of(name, []).mask, Target.of(name, []).stamp) == (mask, stamp)
    assert Target.of(name, ["value", "alarm", "value"]).mask == 5


def test_an_audit_allows_what_the_record_need_not_have_posted():
    value = Target.of("A", [])
    assert allowance_by_fields(value, "Passive", 0, 1.0, 3.0) == (6, 0)
    assert allowance_by_fields(value, ".5 second", 0, -1.0, None) == (0, 0.5)
    assert allowance_by_fields(value, "Passive", 1, 0.0, 0.0).deadband == math.inf
    assert allowance_by_fields(Target.of("A.HIHI", []), "Passive", 0, 1.0, 3.0).deadband == 0
    assert allowance_by_name(Target.of("A", ["alarm"])).deadband == math.inf


@pytest.mark.parametrize(
    ("status", "message", "expected"),
    [
        (0, "", (0, "")),
        (1, "HIHI", (3, "")),
        (1, "LOLO_ALARM", (5, "")),
        (2, "no reply from the pump", (AlarmStatus.COMM, "no reply from the pump")),
        (77, "odd", (FIRST_OWN_CODE + 77, "odd")),
    ],
)
def test_a_pvaccess_alarm_becomes_an_epics_status(status, message, expected):
    assert alarm_of(status, message) == expected


@given(st.sampled_from([b"", b"\xca\x02\x80\x04\x00\x00\x00\x2d"]), st.binary(max_size=100))
def test_a_garbled_reply_to_a_search_is_no_reply(header, rest):
    assert not list(PvaDialect().replies(header + rest.replace(b"tcp", b"")))


@pytest.mark.parametrize("text", ["0", "-1", "nan", "soon"])
def test_a_search_period_that_is_no_time_is_refused(text):
    with pytest.raises(ValueError, match="EPICS_CA_MAX_SEARCH_PERIOD"):
        seconds_variable({"EPICS_CA_MAX_SEARCH_PERIOD": text}, "EPICS_CA_MAX_SEARCH_PERIOD", 300)
