"""The Tango source's rules that need no server."""

import math
import time
from collections import deque
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gapless_worker.source import Update
from gapless_worker.sources.tango.attribute import Attribute
from gapless_worker.sources.tango.counters import Tally
from gapless_worker.sources.tango.polling import Polling, parse_polling
from gapless_worker.sources.tango.thresholds import Thresholds
from gapless_worker.sources.tango.watch import Watch

quick = settings(max_examples=100, derandomize=True, deadline=None)
HEAD = "Polled attribute name = Flow\nPolling period (mS) = 3000\nPolling ring buffer depth = 10\n"


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        (HEAD + "Data not updated since 93 mS\nDelta between last records (in mS) = 99", (99.907, True)),
        (HEAD + "Data not updated since 13 S and 8 mS", (86.992, True)),
        (HEAD + "Data not updated since 1 MN ,2 S and 500 mS", (37.5, False)),
        (HEAD + "No data recorded yet", (0, False)),
        ("Polled attribute name = Flow\nPolling externally triggered\nData not updated since 9 MN", None),
        (HEAD.replace("attribute", "command"), None),
    ],
)
def test_reads_a_report_on_polling(report, expected):
    found = {"flow": Polling(3, round(expected[0] * 1e9), expected[1])} if expected else {}
    assert parse_polling([report], 100 * 10**9) == found


@quick
@given(st.lists(st.tuples(st.integers(0, 5), st.booleans()), max_size=20), st.integers(0, 20), st.integers(0, 3))
def test_a_tally_finds_every_loss_and_takes_nothing_in_flight_for_one(rounds, lossy_round, lost):
    tally, sent, arrived, on_the_way = Tally("a"), 40, 1, 0
    tally.compare(arrived, sent, 1)
    rounds = [*rounds, *[(0, False)] * 25]
    for number, (new, late) in enumerate(rounds):
        sent += new + lost * (number == lossy_round)
        arrived, on_the_way = arrived + on_the_way + new * (not late), new * late
        tally.compare(arrived, sent, number + 2)
    assert bool(tally.lost_ns) == bool(lost) and not tally.unheard_ns
    assert tally.balanced_ns == len(rounds) + 1


@pytest.mark.parametrize("lost", [0, 3])
def test_a_loss_before_the_first_event_is_found_though_events_flow(lost):
    tally = Tally("a")
    for number in range(6):
        tally.compare(5 * number, 40 + 5 * number + lost * (number > 0), number + 1)
    assert (tally.unheard_ns, tally.lost_ns) == (bool(lost), 0)


@quick
@given(st.data(), st.sampled_from([math.inf, 0.5, 30.0]), st.sampled_from([math.inf, 1.0, 60.0, 150.0]), st.booleans())
def test_the_deadband_explains_all_that_the_server_would_not_send(data, absolute, percent, last_was_event):
    thresholds, reference = Thresholds(absolute, percent), data.draw(st.floats(1, 1000) | st.floats(-1000, -1))
    reach = min(absolute, abs(reference) * percent / 100) if thresholds.are_set else 0
    unsent = st.floats(-1, 1).map(lambda share: reference + share * reach)
    last, present = reference if last_was_event else data.draw(unsent), data.draw(unsent)
    assert abs(present - last) <= thresholds.deadband(last, present, last_was_event=last_was_event)
    assert present == last or math.isinf(
        thresholds.deadband(np.array([last]), np.array([present]), last_was_event=last_was_event)
    )


@pytest.mark.parametrize(
    ("last", "present", "deadband"),
    [(100.0, 0.0, 2), (10.0, 0.0, 0.5), (np.zeros(2), np.ones(2), 0), (np.ones(2), np.ones(3), 0), ("a", "b", 0)],
)
def test_the_deadband_is_no_wider_than_the_nearer_threshold(last, present, deadband):
    assert Thresholds(2, 5).deadband(last, present, last_was_event=True) == pytest.approx(deadband, 1e-5)


@pytest.mark.parametrize("overdue", [False, True])
def test_an_event_that_comes_while_an_answer_is_overdue_ends_coverage_before_it_is_delivered(overdue):
    sink, news = Mock(), deque()
    attribute = Attribute(7, "flow", sink, news)
    attribute.update(Update(1.0, 1))
    attribute.vouched_ns, attribute.is_overdue = lambda: 5, lambda: overdue
    attribute.update(Update(2.0, 2))
    for _, act in news:
        act()
    assert [call[0] for call in sink.method_calls] == ["connected", "deliver_one", *["lagged"] * overdue, "deliver_one"]
    assert [(call.args[1], call.args[3]) for call in sink.lagged.mock_calls] == [(5, "unverified")] * overdue


@pytest.mark.parametrize(
    ("stamp", "balanced", "since"), [(-3, -4, -3), (-3, None, -3), (600, -4, -4), (-9000, -4, -4), (600, None, -20)]
)
def test_an_event_that_tango_held_up_does_not_vouch_for_the_time_until_it_arrived(stamp, balanced, since):
    sink, news, now_ns = Mock(), deque(), time.time_ns()
    attribute = Attribute(7, "flow", sink, news)
    attribute.tally = Tally("")
    attribute.tally.balanced_ns = now_ns + balanced * 10**9 if balanced else 0
    attribute.update(Update(1.0, now_ns + stamp * 10**9))
    attribute.fail("no heartbeat", now_ns - 20 * 10**9)
    for _, act in news:
        act()
    sink.disconnected.assert_called_once_with([7], "no heartbeat", now_ns + since * 10**9)


@pytest.mark.parametrize(("counted", "since"), [(True, 97), (False, 80)])
def test_a_lost_heartbeat_ends_coverage_when_the_counts_last_agreed(monkeypatch, counted, since):
    monkeypatch.setattr(time, "time_ns", lambda: 100 * 10**9)
    sink, news = Mock(), deque()
    watch = Watch(Attribute(7, "flow", sink, news), None, None, Mock())
    watch.kind, watch.tally.balanced_ns = "archive", 97 * 10**9 * counted
    watch.attribute.update(Update(1.0, 1))
    watch.on_event(SimpleNamespace(err=True, errors=[SimpleNamespace(reason="API_EventTimeout", desc="No heartbeat")]))
    for _, act in news:
        act()
    assert sink.disconnected.call_args.args[2] == since * 10**9
