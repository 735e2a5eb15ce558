"""Each moment of each channel is covered, or is a gap with a cause."""

import time
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.channels.gaps import end_of, find_gaps, without
from gapless_archive.ingest.backfill import backfill
from gapless_archive.model.results import Coverage, Described, Gap, Span
from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag
from gapless_protos.batch_pb2 import Match
from tests.support.archive import closing, make_samples, opening

# Far enough ahead that a session with this watermark is still being heard when the test ends.
HEARD = time.time_ns() + 10**14


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 8), st.sampled_from(["a", "b", ""])), max_size=8))
def test_gaps_agree_with_a_look_at_each_moment(shapes):
    spans = [Span(start, n, start + length, cause, False, n, 0) for n, (start, length, cause) in enumerate(shapes)]
    since, gaps, _ = find_gaps(spans)
    assert since == min((span.opened for span in spans if span.reach > span.opened), default=None)
    for moment in range(45):
        expected = []
        if since is not None and moment >= since and not any(s.opened <= moment < s.reach for s in spans):
            last = max((span for span in spans if span.reach <= moment), key=lambda span: (span.reach, span))
            expected = [last.cause or "worker lost"]
        assert [gap.cause for gap in gaps if gap.from_ns <= moment < (gap.to_ns or 99)] == expected
    assert all((one.to_ns, one.cause) != (two.from_ns, two.cause) for one, two in pairwise(gaps))


STORIES = {
    "a planned move": ([opening("x", 1), closing("x", 9, Cause.MOVED)], [opening("x", 8)], []),
    "a takeover": ([opening("x", 1)], [opening("x", 25)], [Gap(20, 25, "worker lost")]),
    "a takeover that resumes": ([opening("x", 1)], [opening("x", 25, resumed=True)], []),
    "a resumption taken back": (
        [opening("x", 1), closing("x", 5, Cause.STOPPED)],
        [opening("x", 9, resumed=True), closing("x", 7, Cause.LAGGED), opening("x", 12)],
        [Gap(5, 9, "stopped"), Gap(9, 12, "worker lagged")],
    ),
    "resumed, and moved on at once": (
        [opening("x", 1), closing("x", 5, Cause.MOVED), opening("x", 9, resumed=True), closing("x", 8, Cause.MOVED)],
        [opening("x", 12, resumed=True)],
        [],
    ),
    "suspended while the old holder lingers": (
        [opening("x", 1), closing("x", 9, Cause.MOVED)],
        [opening("x", 5), closing("x", 7, Cause.SUSPENDED)],
        [Gap(9, None, "suspended")],
    ),
    "lags that touch": (
        [],
        [
            opening("x", 1),
            closing("x", 3, Cause.LAGGED),
            opening("x", 5),
            closing("x", 5, Cause.LAGGED),
            opening("x", 7),
        ],
        [Gap(3, 7, "worker lagged")],
    ),
    "disconnected, moved and suspended": (
        [opening("x", 1), closing("x", 4, Cause.DISCONNECTED), closing("x", 6, Cause.MOVED)],
        [closing("x", 9, Cause.SUSPENDED)],
        [Gap(4, 9, "source disconnected"), Gap(9, None, "suspended")],
    ),
}


async def test_marks_of_a_silent_session_and_a_live_one_give_these_gaps(archive):
    for story, (silent, live, expected) in STORIES.items():
        for session, marks, watermark in (("silent", silent, 20), ("live", live, HEARD)):
            for mark in marks:
                mark.channels[:] = [story]
                await archive.put(mark, session=session, watermark=watermark)
        assert await archive.reader.coverage([story]) == [Coverage(1, expected)], story
    assert (await archive.reader.coverage(["a takeover"], 25, 30))[0].gaps == []
    assert (await archive.reader.coverage(["a takeover"], 24, 30))[0].gaps == [Gap(20, 25, "worker lost")]


async def test_the_gap_of_a_lost_worker_closes_when_its_batches_come(archive):
    await archive.put(opening("x", 1), watermark=5)
    assert (await archive.reader.coverage(["x"]))[0].gaps == [Gap(5, None, "worker lost")]
    await archive.put(watermark=HEARD)
    assert (await archive.reader.coverage(["x"]))[0].gaps == []


async def test_a_channel_that_never_connected_has_one_open_gap(archive):
    await archive.sql(
        "INSERT INTO placements VALUES ('x', 's', 'Waiting', '', '{}', false, 0, 0, to_timestamp(7), now())"
    )
    gap = Gap(7 * 10**9, None, "source disconnected")
    assert await archive.reader.coverage(["x", "y"]) == [Coverage(gap.from_ns, [gap]), Coverage(None, [])]


async def test_a_backfill_can_be_repeated_before_and_after_compaction(archive):
    await archive.record("x", [100, 101], [5.0, 6.0], watermark=HEARD)
    old, units = make_samples("ignored", [10, 20, 100], [1.0, 2.0, 5.0]), Described(10, Metadata(units="V"))
    for _ in range(2):
        for _ in range(2):
            await backfill(archive.database, "x", old, covered=[(10, 50, "stopped")], described=[units])
        assert (await archive.read("x")).rows["time"].tolist() == [10, 20, 100, 101]
        await archive.compact()
    assert await archive.sql("SELECT sum(rows) FROM parts WHERE kind LIKE '%scalars'") == [(4,)]
    assert await archive.reader.coverage(["x"]) == [Coverage(10, [Gap(50, 100, "stopped")])]
    assert await archive.reader.metadata("x") == [units]
    with pytest.raises(ValueError, match="re-timed"):
        await backfill(archive.database, "x", make_samples("x", [1], [1.0], flags=Flag.RETIMED))


_moments = st.lists(st.integers(0, 20), unique=True, max_size=8).map(sorted)
_gone = st.builds(Gap, st.integers(-5, 20), st.none() | st.integers(0, 20), st.sampled_from(["data lost", "expired"]))


@given(_moments, st.lists(_gone, max_size=4))
def test_samples_that_are_gone_make_a_gap_of_time_that_was_covered(edges, gone):
    def cause_at(moment, gaps):
        return next((gap.cause for gap in gaps if gap.from_ns <= moment < end_of(gap)), None)

    own = [Gap(start, stop, "stopped") for start, stop in zip(edges[::2], [*edges[1::2], None], strict=False)]
    ends = frozenset(edges[1::2])
    _, gaps, confirmed = without(Coverage(0, own, ends), gone)
    assert [cause_at(t, gaps) for t in range(-5, 22)] == [None] * 5 + [cause_at(t, own + gone) for t in range(22)]
    assert gaps == sorted(gaps) and all(gap.from_ns < end_of(gap) for gap in gaps)
    assert confirmed == {end for end in ends if not cause_at(end, gone)}


async def test_a_wildcard_covers_a_match_only_until_its_holder_knows_it(archive):
    match = Match(wildcard="a/#", channels=["a/b"])
    await archive.put(opening(["a/#", "a/b"], 1), match, closing(["a/#", "a/b"], 9, Cause.MOVED), session="old")
    lag = closing("a/b", 30, Cause.LAGGED), opening("a/b", 35)
    await archive.put(opening("a/#", 8), opening("a/b", 20), *lag, session="new", watermark=HEARD)
    assert (await archive.reader.coverage(["a/b"]))[0].gaps == [Gap(30, 35, Cause.LAGGED)]


async def test_a_wildcard_that_moves_there_and_back_covers_a_match_that_it_has_yet_to_meet_again(archive):
    await archive.put(opening(["a/#", "a/b"], 1), Match(wildcard="a/#", channels=["a/b"]))
    back = closing("a/#", 8, Cause.MOVED), opening("a/#", 8)
    await archive.put(*back, closing("a/b", 9, Cause.MOVED), opening("a/b", 20), watermark=HEARD)
    assert (await archive.reader.coverage(["a/b"]))[0].gaps == []
