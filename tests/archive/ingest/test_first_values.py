"""A value that a source repeats to a new holder is compared with the last one stored."""

import time

import pytest

from gapless_common.samples import Flag
from gapless_common.values import python_values
from tests.support.archive import closing, entry_fields, make_samples, opening

S = 10**9
T = (time.time_ns() // S - 10_000) * S


def initial(value, stamp, arrival, retimed=False):
    times = (arrival, stamp) if retimed else (stamp, arrival)
    flags = Flag.INITIAL | (Flag.RETIMED if retimed else 0)
    return opening("V", arrival, confirms=True), make_samples("V", times[:1], [value], other_time=times[1], flags=flags)


def frozen(first, second, stamp=T):
    """A holder records two values under one stamp, and stops at 100 s."""
    change = make_samples("V", [T + 20 * S], [second], other_time=stamp, flags=Flag.RETIMED)
    return *initial(first, stamp, T + 10 * S, retimed=stamp != T), change, closing("V", T + 100 * S, "stopped")


async def history(archive):
    samples = await archive.read("V")
    return list(zip(((samples.rows["time"] - T) / S).round().tolist(), python_values(samples), strict=True))


async def confirmed(archive):
    return sorted((await archive.reader.coverage(["V"]))[0].confirmed_ns)


@pytest.mark.parametrize("flushed", [False, True])
@pytest.mark.parametrize("stamp", [T, T - 500 * S, T + 50 * S], ids=["frozen", "earlier", "covered"])
@pytest.mark.parametrize("values", [(1.0, 2.0, 3.0), (1.0, 2.0, 1.0), ("a", "b", "c")])
async def test_a_changed_value_is_the_newest_and_leaves_the_past_alone(archive, values, stamp, flushed):
    await archive.put(*frozen(*values[:2]), session="old")
    if flushed:
        await archive.compact()
    await archive.put(*initial(values[2], stamp, T + 200 * S), session="new", watermark=T + 300 * S)
    assert await history(archive) == list(zip([0, 20, 200], values, strict=True))
    [newest] = (await archive.reader.at(["V"])).rows
    assert (newest["other_time"], newest["flags"]) == (stamp, Flag.INITIAL | Flag.RETIMED)
    assert await confirmed(archive) == []


@pytest.mark.parametrize("stamp", [T, 631_152_000 * S], ids=["frozen", "1990"])
async def test_the_same_value_confirms_the_last_sample_and_makes_none(archive, stamp):
    await archive.put(*frozen(1.0, 2.0, stamp), session="old")
    await archive.put(*initial(2.0, stamp, T + 200 * S, retimed=stamp != T), session="new", watermark=T + 300 * S)
    assert [value for _, value in await history(archive)] == [1, 2]
    assert await confirmed(archive) == [T + 200 * S]


async def test_a_value_that_changed_in_the_gap_keeps_its_own_time(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    await archive.put(*initial(3.0, T + 150 * S, T + 200 * S), session="new", watermark=T + 300 * S)
    assert (await history(archive))[-1] == (150, 3)
    assert await confirmed(archive) == []


async def test_both_holders_may_come_in_one_round(archive):
    new = entry_fields("new", 1, *initial(3.0, T, T + 200 * S), watermark=T + 300 * S)
    await archive.ingest(entry_fields("old", 1, *frozen(1.0, 2.0)), new, new)
    assert await history(archive) == [(0, 1), (20, 2), (200, 3)]


async def test_updates_from_a_lagging_clock_still_follow_the_repeated_value(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    await archive.put(*initial(3.0, T + 95 * S, T + 105 * S), session="new", watermark=T + 105 * S)
    for value, stamp in ((4.0, 96), (5.0, 97), (6.0, 106)):
        await archive.put(make_samples("V", [T + stamp * S], [value]), session="new", watermark=T + (stamp + 10) * S)
    assert await history(archive) == [(0, 1), (20, 2), (105, 3), (105, 4), (105, 5), (106, 6)]


async def test_a_storage_that_is_away_holds_up_no_recording_and_changes_no_past(archive, tmp_path):
    await archive.put(*frozen(1.0, 2.0), session="old")
    await archive.compact()
    (tmp_path / "archive").rename(tmp_path / "away")
    await archive.put(*initial(3.0, T, T + 200 * S), session="new", watermark=T + 300 * S)
    (tmp_path / "away").rename(tmp_path / "archive")
    assert await history(archive) == [(0, 1), (20, 2), (200, 3)]


@pytest.mark.parametrize("flags", [0, Flag.REDELIVERED])
@pytest.mark.parametrize("before", [1, 2])
async def test_a_kept_message_under_a_frozen_clock_does_not_go_into_the_past(archive, before, flags):
    await archive.put(*frozen(1.0, 2.0)[: before + 1], session="old")
    kept = make_samples("V", [T], [3.0], flags=flags)
    await archive.put(opening("V", T + 200 * S), kept, session="new", watermark=T + 200 * S)
    assert await history(archive) == [*[(0, 1), (20, 2)][:before], (200, 3)]


@pytest.mark.parametrize("later", [5, 500])
async def test_messages_under_a_frozen_clock_that_are_delivered_late_do_not_follow_newer_ones(archive, later):
    await archive.put(*frozen(1.0, 2.0), session="old")
    newest = make_samples("V", [at := T + (200 + later) * S], [5.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(opening("V", at), newest, session="quick", watermark=at)
    first = opening("V", T + 200 * S), make_samples("V", [T], [3.0])
    await archive.put(*first, session="cut off", watermark=T + 200 * S)
    second = make_samples("V", [T + 1], [4.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(
        second, closing("V", T + 202 * S, "source disconnected"), session="cut off", watermark=T + 201 * S
    )
    assert await history(archive) == [(0, 1), (20, 2), (200, 3), (201, 4), (200 + later, 5)]


async def test_a_retained_message_that_is_sent_again_is_not_the_newest(archive):
    updates = make_samples("V", [T + 90 * S, T + 95 * S], [1.0, 2.0])
    await archive.put(opening("V", T), updates, closing("V", T + 100 * S, "stopped"), session="old")
    again = make_samples("V", [T + 90 * S], [1.0], other_time=T + 110 * S, flags=Flag.INITIAL | Flag.REDELIVERED)
    await archive.put(opening("V", T + 110 * S), again, session="new", watermark=T + 110 * S)
    assert await history(archive) == [(90, 1), (95, 2)]


@pytest.mark.parametrize("retimed", [False, True])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
async def test_two_holders_that_reconnect_together_store_the_change_once(archive, order, retimed):
    await archive.put(*frozen(1.0, 2.0), session="old")
    for number in order:
        arrival = T + 200 * S + number * S // 10
        await archive.put(*initial(3.0, T, arrival, retimed), session=f"new {number}", watermark=T + 199 * S)
    for number in order:
        await archive.put(session=f"new {number}", watermark=T + 300 * S)
    assert (await history(archive), await confirmed(archive)) == ([(0, 1), (20, 2), (200, 3)], [])


async def test_later_messages_under_a_frozen_clock_are_stored_near_their_arrival(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    await archive.put(opening("V", T + 200 * S), make_samples("V", [T], [3.0]), session="new", watermark=T + 200 * S)
    following = make_samples("V", [T + 1], [4.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(following, session="new", watermark=T + 201 * S)
    assert await history(archive) == [(0, 1), (20, 2), (200, 3), (201, 4)]


async def test_a_message_under_a_frozen_clock_survives_a_move_back_to_an_earlier_holder(archive):
    await archive.put(opening("V", T - 9 * S), closing("V", T - 8 * S, "moved"), session="first")
    await archive.put(*frozen(1.0, 2.0), session="second")
    back = opening("V", T + 99 * S), make_samples("V", [T], [3.0])
    await archive.put(*back, session="first", watermark=T + 99 * S - S // 4)
    assert await history(archive) == [(0, 1), (20, 2), (99, 3)]


@pytest.mark.parametrize("changed", [False, True])
async def test_a_value_that_came_back_outlasts_what_a_frozen_holder_delivers_late(archive, changed):
    await archive.put(*frozen(1.0, 2.0)[:-1], session="old", watermark=T + 21 * S)
    await archive.put(*initial(2.0, T, T + 30 * S), session="new", watermark=T + 40 * S)
    late = make_samples("V", [T + 22 * S], [3.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(*[late][:changed], closing("V", T + 23 * S, "worker lagged"), session="old")
    assert await history(archive) == [(0, 1), (20, 2), *[(22, 3), (30, 2)] * changed]


async def test_the_first_value_is_read_though_it_reached_the_secondary_first(archive):
    for session, opened, arrived in (("primary", 0, 9), ("secondary", 1, 2)):
        sample = make_samples("V", [T], [1.0], other_time=T + S + arrived, flags=Flag.INITIAL)
        await archive.put(opening("V", T + S + opened), sample, session=session, watermark=T + 9 * S)
    await archive.put(session="primary", watermark=T + 99 * S)
    assert await history(archive) == [(0, 1)]


async def test_a_backlog_keeps_its_times(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    backlog = make_samples("V", [T + 110 * S, T + 120 * S], [3.0, 4.0])
    await archive.put(opening("V", T + 200 * S), backlog, session="new", watermark=T + 200 * S)
    assert await history(archive) == [(0, 1), (20, 2), (110, 3), (120, 4)]


async def test_the_same_value_under_another_unusable_time_makes_no_sample(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    await archive.put(*initial(2.0, T + 9999 * S, T + 200 * S, retimed=True), session="new", watermark=T + 300 * S)
    assert (await history(archive), await confirmed(archive)) == ([(0, 1), (20, 2)], [T + 200 * S])


async def test_a_value_that_the_other_holder_has_just_overtaken_is_no_new_one(archive):
    updates = make_samples("V", [T + 95 * S, T + 100 * S], [1.0, 2.0])
    await archive.put(opening("V", T), updates, session="old", watermark=T + 100 * S)
    await archive.put(*initial(1.0, T + 95 * S, T + 101 * S), updates[1:], session="new", watermark=T + 101 * S)
    assert await history(archive) == [(95, 1), (100, 2)]


@pytest.mark.parametrize("value", [1.0, 2.0])
async def test_a_repeated_value_counts_once_the_other_holder_takes_its_coverage_back(archive, value):
    await archive.put(*frozen(1.0, 2.0)[:-1], session="old", watermark=T + 41 * S)
    await archive.put(*initial(value, T, T + 40 * S), session="new", watermark=T + 50 * S)
    await archive.put(closing("V", T + 21 * S, "source disconnected"), session="old")
    assert await history(archive) == [(0, 1), (20, 2), *[(40, 1)] * (value == 1)]


async def test_the_first_value_of_a_primary_that_delivers_late_is_stored_where_it_arrived(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    change = make_samples("V", [T + 210 * S], [4.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(*initial(3.0, T, T + 200 * S + S // 10), session="secondary", watermark=T + 200 * S)
    await archive.put(change, session="secondary", watermark=T + 300 * S)
    await archive.put(*initial(3.0, T, T + 200 * S), session="primary", watermark=T + 200 * S)
    await archive.put(change, session="primary", watermark=T + 300 * S)
    assert await history(archive) == [(0, 1), (20, 2), (200, 3), (210, 4)]


async def test_a_first_value_that_is_delivered_late_does_not_follow_what_came_after_it(archive):
    updates = make_samples("V", [T + 107 * S, T + 113 * S], [4.0, 5.0])
    await archive.put(*frozen(1.0, 2.0), session="old")
    for session in ("quick", "late"):
        await archive.put(*initial(3.0, T + 104 * S, T + 105 * S), session=session, watermark=T + 105 * S)
        await archive.put(
            updates, closing("V", T + 104 * S, "subscription failed"), session=session, watermark=T + 114 * S
        )
    assert await history(archive) == [(0, 1), (20, 2), (104, 3), (107, 4), (113, 5)]


async def test_a_first_value_is_kept_though_a_secondary_has_just_stored_it_as_an_update(archive):
    await archive.put(*frozen(1.0, 2.0), session="old")
    update = make_samples("V", [T + 200 * S + S // 20], [3.0], other_time=T, flags=Flag.RETIMED)
    await archive.put(opening("V", T + 200 * S + S // 50), update, session="secondary", watermark=T + 199 * S)
    await archive.put(*initial(3.0, T, T + 200 * S, retimed=True), session="primary", watermark=T + 199 * S)
    for session in ("primary", "secondary"):
        change = make_samples("V", [T + 210 * S], [4.0], other_time=T, flags=Flag.RETIMED)
        await archive.put(change, session=session, watermark=T + 300 * S)
    assert await history(archive) == [(0, 1), (20, 2), (200, 3), (210, 4)]


async def test_a_backlog_with_useless_times_gives_way_to_the_holder_that_had_it_in_time(archive):
    def ahead(times, values):
        return make_samples("V", times, values, other_time=[T + int(600 + v) * S for v in values], flags=Flag.RETIMED)

    await archive.put(opening("V", T), make_samples("V", [T], [1.0]), session="frozen", watermark=T + S)
    await archive.put(
        opening("V", T + 5 * S), ahead([T + 6 * S, T + 8 * S], [4.0, 5.0]), session="new", watermark=T + 20 * S
    )
    backlog = make_samples("V", [T + 2 * S], [2.0]), ahead([T + 2 * S + n for n in (1, 2, 3)], [3.0, 4.0, 5.0])
    await archive.put(*backlog, closing("V", T + S, "worker lagged"), session="frozen")
    assert await history(archive) == [(0, 1), (2, 2), (2, 3), (6, 4), (8, 5)]


@pytest.mark.parametrize("runs", [True, False])
async def test_an_update_that_reached_one_holder_after_a_stall_is_read_once(archive, runs):
    for session, late in (("quick", 0), ("held up", 9)):
        stamps = [T + 600 * S, T + (600 + 4 * runs) * S]
        updates = make_samples("V", [T + S, T + (5 + late) * S], [1.0, 2.0], other_time=stamps, flags=Flag.RETIMED)
        await archive.put(opening("V", T), updates, closing("V", T + 4 * S, "source disconnected"), session=session)
    assert await history(archive) == [(1, 1), (5, 2)]


async def test_a_sample_that_a_stored_handover_rests_on_outlasts_its_holders_coverage(archive):
    def change(at, value):
        return make_samples("V", [T + at], [value], other_time=T, flags=Flag.RETIMED)

    await archive.put(opening("V", T), change(S, 1.0), change(5 * S + 100, 2.0), session="primary", watermark=T + 5 * S)
    copies = change(S + 50, 1.0), change(5 * S + 150, 2.0), change(9 * S, 3.0)
    await archive.put(opening("V", T + 9), *copies, session="secondary", watermark=T + 20 * S)
    # As a flush stores it that has to leave these samples in PostgreSQL.
    handover = T + 5 * S, T + 5 * S + 100, T + 5 * S + 150
    await archive.sql("INSERT INTO handovers SELECT min(id), max(id), $1, $2, $3 FROM spans", *handover)
    await archive.put(closing("V", T + 5 * S, "worker lagged"), session="primary")
    assert await history(archive) == [(1, 1), (5, 2), (9, 3)]
