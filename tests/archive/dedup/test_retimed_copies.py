"""An update that two holders stored under their arrivals is read once, also where neither is the primary."""

import time

import pytest

from gapless_common.batch import Cause
from gapless_common.receipts import make_receipt
from gapless_common.samples import Flag
from gapless_common.values import python_values
from tests.support.archive import closing, make_samples, opening

S = 10**9
LONG_AGO = time.time_ns() - 1000 * S


def arrived(seconds, values, flags=0, base=LONG_AGO):
    """Under a frozen clock."""
    return make_samples("x", [base + round(s * S) for s in seconds], values, other_time=7, flags=Flag.RETIMED | flags)


async def check(archive, expected):
    for _ in range(2):
        assert python_values(await archive.read("x")) == expected
        assert python_values(await archive.reader.at(["x"])) == expected[-1:]
        await archive.compact()


@pytest.mark.parametrize("values", [[0, 1, 0], ["off", "on", "off"]])
async def test_both_holders_took_their_coverage_back(archive, values):
    for session, delay in (("one", 0.02), ("two", 0.01)):
        updates = arrived([second + delay for second in (5, 6, 7)], values)
        await archive.put(opening("x", LONG_AGO), updates, closing("x", LONG_AGO + S, Cause.SILENT), session=session)
    await check(archive, values)


async def test_an_audit_stores_what_the_other_holder_already_has(archive):
    await archive.put(opening("x", LONG_AGO), closing("x", LONG_AGO + S, Cause.SILENT), session="two")
    await archive.put(opening("x", LONG_AGO + 5 * S), arrived([5], [1]), session="one", watermark=LONG_AGO + 20 * S)
    await archive.put(arrived([9], [1], Flag.INITIAL), session="two")
    await check(archive, [1])


@pytest.mark.parametrize(("base", "restatements"), [(time.time_ns, 0), (lambda: LONG_AGO, 1)], ids=["short", "long"])
async def test_a_holder_that_was_cut_off_delivers_after_compaction(archive, base, restatements):
    base = base() - 30 * S
    await archive.put(opening("x", base), arrived([0], [0], base=base), session="cut off", watermark=base + S)
    successor = opening("x", base + 5 * S), arrived([5], [1], Flag.INITIAL, base), arrived([6.1, 7.1], [0, 1], 0, base)
    await archive.put(*successor, session="next", watermark=base + 9 * S)
    await archive.compact()
    await archive.put(arrived([2, 6, 7], [1, 0, 1], base=base), session="cut off", watermark=base + 9 * S)
    await check(archive, [0, 1, *[1] * restatements, 0, 1])


@pytest.mark.parametrize(("again", "new"), [([1, 0], []), ([0, 1], [1]), ([1], [1]), ([0, 1, 0, 2], [2])])
async def test_a_broker_sends_again_the_end_of_what_was_stored(archive, again, new):
    await archive.put(opening("x", LONG_AGO), arrived([1, 2, 3], [0, 1, 0]), session="killed")
    repeats = arrived([9 + number / 1000 for number in range(len(again))], again, Flag.REDELIVERED)
    await archive.put(opening("x", LONG_AGO + 9 * S), repeats, session="next", watermark=LONG_AGO + 20 * S)
    await check(archive, [0, 1, 0, *new])


async def test_a_retained_message_that_follows_a_repeat_of_itself_is_no_new_one(archive):
    await archive.put(opening("x", LONG_AGO), arrived([1], [1]), session="cut off")
    again = arrived([3], [1], Flag.REDELIVERED), arrived([6], [1], Flag.REDELIVERED | Flag.INITIAL)
    await archive.put(opening("x", LONG_AGO + 3 * S), *again, arrived([6.001], [2], Flag.REDELIVERED), session="next")
    await check(archive, [1, 2])


@pytest.mark.parametrize("timeless", [False, True])
async def test_what_a_broker_sent_again_is_not_flushed_before_a_holder_that_was_cut_off_delivers(archive, timeless):
    base = time.time_ns() - 30 * S

    def messages(seconds, flags=0):
        samples = arrived(seconds, [1, 2], flags, base)
        if timeless:
            samples.rows["flags"], samples.rows["other_time"] = flags, [make_receipt(9, n, new=False) for n in (4, 5)]
        return samples

    await archive.put(opening("x", base + 5 * S), messages([5, 5.1], Flag.REDELIVERED), session="next")
    await archive.compact()
    assert python_values(await archive.read("x")) == [1, 2]
    taken_over = closing("x", base + 4 * S, Cause.DISCONNECTED)
    await archive.put(opening("x", base), messages([1, 2]), taken_over, session="cut off")
    await check(archive, [1, 2])


@pytest.mark.parametrize("until", [9.15, 99])
async def test_older_repeats_do_not_stay_behind_when_the_last_of_them_is_recognised(archive, until):
    def messages(seconds, values, numbers, flags=Flag.REDELIVERED):
        receipts = [make_receipt(9, number, new=False) for number in numbers]
        return make_samples("x", [LONG_AGO + round(s * S) for s in seconds], values, other_time=receipts, flags=flags)

    await archive.put(
        opening("x", LONG_AGO), messages([1, 2], [0, 1], [4, 5], 0), messages([8], [0], [6]), session="one"
    )
    # A holder that has only just begun does not yet trust the broker's numbers.
    await archive.put(messages([7], [0], [0], 0), session="two")
    await archive.put(messages([9, 9.1, 9.2], [0, 1, 0], [4, 5, 6]), session="three")
    assert python_values(await archive.read("x", LONG_AGO, LONG_AGO + round(until * S))) == [0, 1, 0, 0]
    await check(archive, [0, 1, 0, 0])


async def test_what_a_broker_sent_again_is_flushed_once_nobody_can_deliver_it_any_more(archive):
    await archive.put(opening("x", LONG_AGO), arrived([1, 2], [1, 2], Flag.REDELIVERED))
    await archive.compact()
    assert await archive.sql("SELECT count(*) FROM pages") == [(0,)]
    await check(archive, [1, 2])


async def test_equal_messages_of_one_holder_are_all_kept(archive):
    await archive.put(opening("x", LONG_AGO), closing("x", LONG_AGO + S, Cause.MOVED), session="before")
    await archive.put(opening("x", LONG_AGO + S), arrived([5, 5.1], [1, 1]), watermark=LONG_AGO + 9 * S)
    await check(archive, [1, 1])


@pytest.mark.parametrize("flags", [0, Flag.INITIAL])
async def test_what_comes_to_a_holder_that_does_not_cover_is_not_the_newest(archive, flags):
    await archive.put(opening("x", LONG_AGO), closing("x", LONG_AGO + S, Cause.SILENT), session="two")
    later = opening("x", LONG_AGO + 5 * S), arrived([5, 8], [1, 2])
    await archive.put(*later, session="one", watermark=LONG_AGO + 20 * S)
    await archive.put(arrived([9], [1], flags), session="two")
    await check(archive, [1, 2])


async def test_what_an_audit_finds_counts_against_a_holder_that_has_not_noticed(archive):
    await archive.put(opening("x", LONG_AGO), arrived([0], [1]), session="killed", watermark=LONG_AGO + 20 * S)
    failed = opening("x", LONG_AGO + S), closing("x", LONG_AGO + 2 * S, Cause.SILENT), arrived([9], [2], Flag.INITIAL)
    await archive.put(*failed, session="two")
    await check(archive, [1, 2])


@pytest.mark.parametrize("present", [1, 2])
async def test_a_move_shows_what_the_old_holder_had_missed(archive, present):
    old = opening("x", LONG_AGO), arrived([0], [1]), closing("x", LONG_AGO + 10 * S, Cause.MOVED)
    await archive.put(*old, session="old")
    new = opening("x", LONG_AGO + 9 * S), arrived([9], [present], Flag.INITIAL)
    await archive.put(*new, session="new", watermark=LONG_AGO + 20 * S)
    await check(archive, sorted({1, present}))


async def test_a_move_there_and_back_keeps_what_only_the_other_holder_had(archive):
    again = closing("x", LONG_AGO + 6 * S, Cause.MOVED), opening("x", LONG_AGO + 6 * S)
    await archive.put(opening("x", LONG_AGO), *again, arrived([1, 6.1], [1, 3]), watermark=LONG_AGO + 20 * S)
    other = opening("x", LONG_AGO + 5 * S), arrived([5], [2]), closing("x", LONG_AGO + 7 * S, Cause.MOVED)
    await archive.put(*other, session="other")
    await check(archive, [1, 2, 3])


async def test_a_sample_in_a_gap_does_not_give_way_to_a_primary_of_long_ago(archive):
    await archive.put(
        opening("x", LONG_AGO), arrived([0], [1]), closing("x", LONG_AGO + 20 * S, Cause.LAGGED), session="one"
    )
    await archive.put(opening("x", LONG_AGO + S), closing("x", LONG_AGO + 9 * S, Cause.MOVED))
    doubted = opening("x", LONG_AGO + 50 * S), closing("x", LONG_AGO + 50 * S, Cause.LAGGED)
    await archive.put(*doubted, arrived([50.1], [2]), opening("x", LONG_AGO + 51 * S), watermark=LONG_AGO + 60 * S)
    await check(archive, [1, 2])


async def test_a_later_first_value_that_is_news_does_not_make_an_earlier_one_so(archive):
    lost = closing("x", LONG_AGO + 10 * S, Cause.DISCONNECTED)
    await archive.put(opening("x", LONG_AGO), arrived([0], [1], Flag.INITIAL), arrived([1], [2]), lost, session="one")
    await archive.put(opening("x", LONG_AGO + 2 * S), arrived([2], [1], Flag.INITIAL), arrived([2.001], [2]), lost)
    await archive.put(opening("x", LONG_AGO + 11 * S), arrived([11], [3], Flag.INITIAL), watermark=LONG_AGO + 20 * S)
    await check(archive, [1, 2, 3])
