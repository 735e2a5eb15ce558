"""Retention shows as a gap, keeps the value in force, can be taken back, and is not fooled by the clock."""

import logging
import time
from importlib.resources import files as package_files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.channels.gaps import end_of
from gapless_archive.compaction import clock
from gapless_archive.compaction.clock import PATIENCE_NS, Reading
from gapless_archive.compaction.policy import pending_removals
from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.compaction.service import Compactor
from gapless_archive.model.results import Gap
from gapless_common.batch import Cause
from gapless_common.samples import Flag
from gapless_common.values import python_values
from gapless_protos.batch_pb2 import Match
from tests.archive.compaction.test_compaction import DAY, SECOND, expire_now, globbed, retain
from tests.support.archive import WINDOW_SIZE, Archive, closing, make_samples, opening

DELAY = 300


class Machine:
    """Upkeep's two clocks, which stand still unless a test moves them."""

    def __init__(self, archive):
        self._archive, self.now, self.monotonic = archive, time.time_ns(), 0
        self.restart()

    def time_ns(self):
        return self.now

    def monotonic_ns(self):
        return self.monotonic

    def restart(self):
        archive = self._archive
        archive.compactor = Compactor(archive.database, archive.storages, WINDOW_SIZE, 10**6, DELAY)

    async def run(self, seconds):
        await self._archive.compact()
        for _ in range(seconds // 15):
            self.now, self.monotonic = self.now + 15 * SECOND, self.monotonic + 15 * SECOND
            await self._archive.compactor._clock.tick()
        await self._archive.compact()


@pytest.fixture
def machine(archive, monkeypatch):
    monkeypatch.setattr(clock, "time", machine := Machine(archive))
    return machine


async def values(archive, name):
    return python_values(await archive.read(name))


async def pending(archive, channel=None):
    async with archive.database.connection() as connection:
        return await pending_removals(connection, channel)


async def expired_until(archive, name):
    [gap] = [gap for gap in (await archive.reader.coverage([name]))[0].gaps if gap.cause == "expired"]
    return end_of(gap)


async def ask_for(archive, interval):
    await archive.sql("UPDATE subscriptions SET retention = $1::text::interval", interval)


async def test_expired_time_is_a_gap_also_in_a_new_database(archive, postgres_server):
    days = [time.time_ns() - (9 - day) * DAY for day in range(9)]
    marks = [opening("x", days[0]), closing("x", days[1], Cause.LAGGED), opening("x", days[2], confirms=True)]
    await archive.put(*marks, make_samples("x", days, np.arange(9)), closing("x", days[8], Cause.STOPPED))
    await retain(archive, "x", "4 days 12 hours")
    await archive.compact()
    fresh = await Archive.open(postgres_server.create_database(), archive.storage_url)
    await rebuild(fresh.database, fresh.storages)
    for each in (archive, fresh):
        [(_, gaps, confirmed)] = await each.reader.coverage(["x"])
        assert gaps == [
            Gap(days[0], days[1], "expired"),
            Gap(days[1], days[2], "worker lagged"),
            Gap(days[2], days[4], "expired"),
            Gap(days[8], None, "stopped"),
        ]
        assert (await values(each, "x"), confirmed) == ([4, 5, 6, 7, 8], set())
    fresh.close()


@pytest.mark.parametrize("value", [1.0, bytes(1000)], ids=["number", "too large for the notes"])
async def test_the_value_in_force_stays_until_the_next_one_is_as_old(archive, value):
    now = time.time_ns()
    await archive.record("x", [now - 9 * DAY], [value], watermark=now)
    await retain(archive, "x", "1 day")
    await archive.compact()
    assert python_values(await archive.reader.at(["x"])) == [value]
    assert (await archive.reader.coverage(["x"], stop=now))[0].gaps == []

    # In another file, which is never merged with the first.
    following = "text" if isinstance(value, bytes) else b"bytes"
    await archive.record("x", [now - 2 * DAY], [following], watermark=now)
    await archive.compact()
    assert await values(archive, "x") == [following]
    assert (await archive.reader.coverage(["x"], stop=now))[0].gaps == [Gap(now - 9 * DAY, now - 2 * DAY, "expired")]


async def test_a_value_that_an_earlier_release_expired_is_stored_again_when_its_source_repeats_it(archive):
    now = time.time_ns()
    await archive.record("x", [now - 9 * DAY], [1.0], watermark=now)
    await archive.compact()
    await archive.sql("DELETE FROM parts WHERE kind = 'late-scalars'")
    await archive.sql("UPDATE channels SET expired_before = $1", now - DAY)
    assert len(await archive.reader.at(["x"])) == 0
    assert await expired_until(archive, "x") == now - DAY
    await archive.compact()
    assert await expired_until(archive, "x") >= now, "no value is known since then either"
    for _ in range(2):
        await archive.put(make_samples("x", [now - 9 * DAY], [1.0], flags=Flag.INITIAL, other_time=now))
        await archive.compact()
        assert python_values(await archive.reader.at(["x"])) == [1.0]
        assert await archive.sql("SELECT sum(rows) FROM parts WHERE kind = 'late-scalars'") == [(1,)]
        assert await expired_until(archive, "x") == now - DAY


async def test_what_an_earlier_release_expired_is_a_gap_until_the_next_sample(archive):
    now = time.time_ns()
    await archive.record("x", [now - 9 * DAY], [b"in a file of its own"], watermark=now)
    await archive.record("x", [now - 60 * SECOND, now - SECOND], [2, 3], watermark=now)
    await archive.compact()
    await archive.sql("DELETE FROM parts WHERE kind = 'late-arrays'")
    await archive.sql("UPDATE channels SET expired_before = $1", now - DAY)
    await archive.compact()
    assert (await archive.reader.coverage(["x"], stop=now))[0].gaps == [
        Gap(now - 9 * DAY, now - 60 * SECOND, "expired")
    ]


async def test_a_retention_that_an_earlier_release_applied_goes_on(archive):
    await archive.record("x", time.time_ns() - np.array([9, 8]) * DAY, [1, 2], watermark=time.time_ns())
    await retain(archive, "x", "1 day", at_once=False)
    async with archive.database.transaction() as connection:
        await connection.execute("DROP TABLE retentions, steady_clock, losses; ALTER TABLE channels DROP kept")
        await connection.execute((package_files("gapless_common") / "migrations/0007_retention.sql").read_text())
    await archive.compact()
    assert (await values(archive, "x"), await pending(archive)) == ([2], [])


async def test_a_shorter_retention_is_announced_and_waits_while_the_old_one_goes_on(archive, machine, caplog):
    times = machine.now - np.array([100, 99, 60, 1]) * DAY
    await archive.record("x", times, [1, 2, 3, 4])
    await retain(archive, "x", "90 days")
    await ask_for(archive, "6 minutes")
    await machine.run(DELAY - 15)
    assert await values(archive, "x") == [2, 3, 4]
    [warning] = [record.message for record in caplog.records if "keeps" in record.message]
    assert "x keeps the samples of 1 channel for only 6 min. That deletes up to 99 days of history" in warning
    assert {record.levelno for record in caplog.records if "keeps" in record.message} == {logging.WARNING}
    [removal] = await pending(archive, "x")
    assert (removal.from_ns, await pending(archive, "other")) == (times[1], [])

    await ask_for(archive, "180 days")
    assert await pending(archive) == []
    await machine.run(DELAY)
    assert await values(archive, "x") == [2, 3, 4]

    await ask_for(archive, "6 minutes")
    await machine.run(DELAY - 15)
    assert await values(archive, "x") == [2, 3, 4], "each change has its own wait"
    await machine.run(15)
    assert (await values(archive, "x"), await pending(archive)) == ([4], [])


async def test_a_channel_that_comes_under_another_subscriptions_retention_waits_too(archive, machine):
    names, times = ["moved", "lab/old", "lab/new"], machine.now - np.array([9, 8]) * DAY
    await retain(archive, "lab/#", "1 day")
    await retain(archive, "moved", "1 year")
    await archive.put(opening(names[:2], times[0]))
    await archive.put(Match(wildcard="lab/#", channels=names[1:]), opening(names[2], times[0]))
    await archive.sql("UPDATE placements SET subscription = 'lab/#'")
    for name in names:
        await archive.record(name, times, [1, 2])
    await machine.run(0)
    assert [await values(archive, name) for name in names] == [[1, 2], [1, 2], [2]]
    assert [(each.subscription, each.channels) for each in await pending(archive)] == [("lab/#", 2)]
    await expire_now(archive, "lab/#")
    await machine.run(0)
    assert [await values(archive, name) for name in names] == [[2], [2], [2]]


@pytest.mark.parametrize("how", ["alone", "across a restart", "with the monotonic clock"])
async def test_a_clock_that_jumps_deletes_nothing_and_shortens_no_wait(archive, machine, how):
    for name in ("applied", "waiting"):
        await archive.record(name, machine.now - np.array([86000, 600, 5]) * SECOND, [1, 2, 3])
    await retain(archive, "applied", "1 day")
    await retain(archive, "waiting", "1 second", at_once=False)
    await machine.run(15)
    machine.now += 2 * DAY
    if how == "across a restart":
        machine.restart()
    elif how == "with the monotonic clock":
        machine.monotonic += 2 * DAY
    await archive.record("applied", [machine.now], [4])
    await machine.run(15)
    machine.now -= 2 * DAY
    # As PostgreSQL leaves them if its clock has jumped too.
    await archive.sql("UPDATE compaction_leases SET expires = now() + interval '2 days'")
    await machine.run(15)
    assert [row[2] for row in globbed(archive)] == [1, 2, 3, 4, 1, 2, 3]
    assert len(await pending(archive)) == 1


async def test_retention_catches_up_after_downtime(archive, machine, monkeypatch):
    monkeypatch.setattr(clock, "PATIENCE_NS", 60 * SECOND)
    await archive.record("x", machine.now - np.array([9, 5]) * SECOND, [1, 2])
    await retain(archive, "x", "1 day")
    machine.now += 2 * DAY
    await machine.run(45)
    assert await values(archive, "x") == [1, 2]
    await machine.run(15)
    assert await values(archive, "x") == [2]


async def test_replicas_do_not_count_the_same_time_twice(archive, machine):
    replicas = [clock.SteadyClock(archive.database) for _ in range(3)]
    for step in range(10):
        reading = await replicas[step % 3].tick()
        machine.now, machine.monotonic = machine.now + SECOND, machine.monotonic + SECOND
    assert 7 * SECOND <= reading.seen <= 9 * SECOND


HOUR = 3600 * SECOND
_errors = st.sampled_from([0, 0, 30 * SECOND, 2 * DAY, 400 * DAY])


@given(st.lists(st.tuples(_errors, st.integers(1, 23)), max_size=12))
def test_a_clock_that_is_wrong_for_less_than_a_day_is_never_believed(faults):
    reading, true = Reading(0), 0
    for error, hours in faults:
        for wrong in [error] * hours + [0]:
            true += HOUR
            reading = reading.after(HOUR, true + wrong)
            assert reading.time == reading.seen == true


@given(st.lists(st.tuples(st.integers(-99, 99), st.integers(0, 30)), max_size=8))
def test_the_clock_is_never_ahead_and_catches_up_within_two_days(steps):
    reading, system = Reading(0), 0
    for step, hours in [*steps, (0, 2 * (PATIENCE_NS // HOUR + 1))]:
        system += step * HOUR
        for _ in range(hours):
            system += HOUR
            reading = reading.after(HOUR, system)
            assert reading.time <= system
    assert reading.time == system
