"""Two holders of a channel give each update once, also where their samples differ."""

import random
import time
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.dedup.ordering import by_channel, by_time, repeats
from gapless_common.batch import Cause
from gapless_common.receipts import make_receipt
from gapless_common.samples import Flag
from gapless_common.values import python_values
from tests.support.archive import closing, make_samples, opening

MS = 10**6
rows = st.lists(
    st.tuples(st.sampled_from([0, 1, 70000]), st.integers(-1, 2), st.sampled_from([1, 2, "a", "b"]), st.booleans()),
    max_size=25,
)


def samples_of(listed):
    channels, times, values, retimed = zip(*listed, strict=True) if listed else [[]] * 4
    return make_samples(list(channels), times, values, flags=[Flag.RETIMED * each for each in retimed])


def listed(samples):
    columns = (samples.rows[name].tolist() for name in ("channel", "time"))
    return list(zip(*columns, python_values(samples), (samples.rows["flags"] != 0).tolist(), strict=True))


@given(rows, rows)
def test_exact_duplicates_go_as_in_a_plain_version(some, more):
    distinct = [row for number, row in enumerate(some) if row[3] or row not in some[:number]]
    assert listed(by_channel(samples_of(some))) == sorted(distinct, key=lambda row: row[:2])
    assert listed(by_time(samples_of(some))) == sorted(distinct, key=lambda row: row[1::-1])
    assert repeats(samples_of(some), samples_of(more)).tolist() == [not row[3] and row in some for row in more]


class Holder:
    """A worker that holds some counters, each a value every 100 ms, from `opened` to `ended`."""

    def __init__(self, session, chance, base, opened, ended, *, killed=False):
        self.session, self.base, self.opened, self.ended, self.killed = session, base, opened, ended, killed
        self.delay = chance.choice([1, 30, 170])

    def at(self, milliseconds):
        return self.base + milliseconds * MS

    def samples(self, name, start, stop):
        """Those that arrive from one millisecond to another."""
        kind, skew = name.split()[0], int(name.split()[1])
        current, found = (self.opened - self.delay) // 100, []
        for count in range(current, (self.ended - self.delay - 1) // 100 + 1):
            arrived, stamped = max(100 * count + self.delay, self.opened), self.at(100 * count + skew)
            flags, value, other = Flag.INITIAL * (count == current), count, self.at(arrived) * (count == current)
            if kind == "frozen":
                flags, stamped, other = flags | Flag.RETIMED, self.at(arrived), 0
            elif kind == "deadband" and count != current:
                if (count - current) % 3:
                    continue
                flags = Flag.FILTERED
            if start <= arrived < stop:
                found.append(make_samples(name, [stamped], [value], flags=flags, other_time=other))
        return found

    def batches(self, names):
        """One for each second, as contents and a watermark."""
        for start in range(self.opened, self.ended, 1000):
            stop = min(start + 1000, self.ended)
            marks = [opening(names, self.at(start))] if start == self.opened else []
            if stop == self.ended and not self.killed:
                marks.append(closing(names, self.at(stop), Cause.MOVED))
            yield [*marks, *(each for name in names for each in self.samples(name, start, stop))], self.at(stop - 250)


NAMES = ["plain 0", "plain -5000", "frozen 0", "deadband 0", "deadband -5000", "deadband 700"]


async def check_counters(archive, first, last, swaps):
    for name in NAMES:
        counts = (await archive.read(name)).rows["value"].tolist()
        if name.startswith("deadband"):
            # At a handover the new holder's choice may follow sooner, but never later than the deadband allows.
            steps = [two - one for one, two in pairwise(counts)]
            assert counts[0] == first and last - counts[-1] < 3, name
            assert set(steps) <= {1, 2, 3} and len(steps) - steps.count(3) <= 2, (name, counts)
        elif name.startswith("frozen"):
            # Each holder stamps by its own clock, so where a slow one hands over to a quick one, two may be swapped.
            assert sorted(counts) == list(range(first, last + 1)), name
            assert sum(two < one for one, two in pairwise(counts)) <= swaps
        else:
            assert counts == list(range(first, last + 1)), name
        assert (await archive.reader.at([name])).rows["value"].tolist() == counts[-1:]


@pytest.mark.parametrize("seed", range(8))
async def test_a_chain_of_holders_gives_each_update_once(archive, seed):
    chance, base = random.Random(seed), time.time_ns() - 600 * 10**9
    one = Holder("one", chance, base, 1180, chance.randint(5000, 6000), killed=chance.random() < 0.5)
    two = Holder("two", chance, base, chance.randint(1200, 4500), chance.randint(9000, 9900), killed=seed % 3 == 0)
    three = Holder("three", chance, base, chance.randint(6500, 8500), 13090)
    three.delay = 1
    # The sessions' batches come interleaved by their time, as they do when no worker is spooling.
    batches = [(watermark, h.session, contents) for h in (one, two, three) for contents, watermark in h.batches(NAMES)]
    for watermark, session, contents in sorted(batches, key=lambda batch: batch[0]):
        await archive.put(*contents, session=session, watermark=watermark)
        if seed % 2 and chance.random() < 0.25:
            await compact_at(archive, watermark)
    swaps = sum(old.delay - new.delay > 100 for old, new in pairwise((one, two, three)))
    await check_counters(archive, (one.opened - one.delay) // 100, 130, swaps)
    before = (await archive.read(NAMES)).rows.tolist()
    await archive.compact()
    assert (await archive.read(NAMES)).rows.tolist() == before
    assert await archive.sql("SELECT sum(rows) FROM parts WHERE kind = 'scalars'") == [(len(before),)]


async def compact_at(archive, now):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gapless_archive.query.deduplication.time", type("Clock", (), {"time_ns": lambda: now}))
        await archive.compact(tidy=False)


async def test_a_primary_that_was_given_up_adds_no_duplicates_when_its_spool_comes(archive):
    chance, base = random.Random(1), time.time_ns() - 600 * 10**9
    primary, secondary = Holder("primary", chance, base, 1180, 13090), Holder("secondary", chance, base, 2250, 10000)
    primary.delay, secondary.delay = 1, 90
    spooled = list(primary.batches(NAMES))
    for contents, watermark in spooled[:3]:
        await archive.put(*contents, session="primary", watermark=watermark)
    for contents, watermark in secondary.batches(NAMES):
        await archive.put(*contents, session="secondary", watermark=watermark)
    await archive.compact()
    for contents, watermark in spooled[3:]:
        await archive.put(*contents, session="primary", watermark=watermark)
    for _ in range(2):
        await check_counters(archive, 11, 130, swaps=0)
        await archive.compact()


async def test_a_sample_left_out_for_coverage_that_is_taken_back_survives_compaction(archive):
    now, heard = time.time_ns(), time.time_ns() + 10**14
    await archive.put(opening("x", now - 9), make_samples("x", [now - 8], [1], flags=Flag.FILTERED), watermark=heard)
    secondary = make_samples("x", [now], [2], flags=Flag.FILTERED)
    await archive.put(opening("x", now - 7), secondary, session="secondary", watermark=heard)
    assert python_values(await archive.read("x")) == [1]
    await compact_at(archive, now)
    await archive.put(closing("x", now - 5, Cause.DISCONNECTED), watermark=heard)
    assert python_values(await archive.read("x")) == [1, 2]


async def test_a_message_that_the_broker_sent_again_is_read_once(archive):
    await archive.record("topic", [1 * MS, 2 * MS], ["a", "b"], other_time=[7, 8])
    await archive.compact()
    times = [900 * MS, 901 * MS, 902 * MS, 70_000 * MS]
    again = make_samples("topic", times, ["b", "b", "a", "b"], other_time=[8, 9, 7, 8], flags=Flag.REDELIVERED)
    again.rows["flags"][2] = 0
    await archive.put(again, session="t")
    for _ in range(2):
        assert python_values(await archive.read("topic")) == ["a", "b", "b", "a", "b"]
        await archive.compact()


@pytest.mark.parametrize(
    ("number", "flags", "copy"), [(12, 0, True), (0, 0, False), (3, 0, False), (0, Flag.INITIAL, False)]
)
async def test_a_number_of_a_session_that_the_broker_has_lost_marks_no_copy(archive, number, flags, copy):
    def message(time, value, number, flags=0):
        receipt = time if flags & Flag.INITIAL else make_receipt(5, number, new=False)
        return make_samples("door", [time], [value], other_time=receipt, flags=flags)

    await archive.put(opening("door", 0), message(1000 * MS, 1, 11), message(9000 * MS, 0, number, flags))
    await archive.put(message(20_000 * MS, 1, 11, Flag.REDELIVERED), session="t")
    assert python_values(await archive.read("door")) == [1, 0, *[1] * (not copy)]


async def test_a_current_value_that_the_primary_never_stored_is_kept(archive):
    await archive.put(opening("x", 100), closing("x", 300, Cause.MOVED), session="validator")
    await archive.put(opening("x", 200), make_samples("x", [7], [1], flags=Flag.INITIAL, other_time=200), watermark=900)
    for _ in range(2):
        assert python_values(await archive.read("x")) == [1]
        await archive.compact()
