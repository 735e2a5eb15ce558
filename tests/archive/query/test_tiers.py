"""Every read agrees with a plain version, wherever the samples are."""

import math
import random
import statistics
import time
from contextlib import aclosing

import numpy as np
import pytest

from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.parquet import lookup as file_lookup
from gapless_archive.parquet import sample_files
from gapless_archive.parquet import tier as parquet_tier
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_archive.query import merge_buffer, scan
from gapless_archive.query.chunks import gather
from gapless_archive.query.reads.values import take
from gapless_archive.recent import tier as recent_tier
from gapless_common.samples import Flag, Samples, ValueType
from gapless_common.values import as_floats
from tests.support.archive import Archive, make_samples, opening

SECOND = 10**9
NAMES = ["a", "b:é", "b:\U0001f600", "b:\uffff", "quiet", "zz"]
VALUES = [
    *(0.0, -0.0, 1.5, math.nan, -3.0, np.float32(0.1), 1, -7, True, np.int16(-3), 2**53 + 1),
    *("", "on", "x" * 300, b"\xff", np.arange(3.0), np.arange(200, dtype="u2"), {"k": [1, None]}),
]


def plain(samples):
    """Each as (position, time, type, value, severity, status, flags, event, other_time)."""
    fields = ["channel", "time", "type", "value", "severity", "status", "flags", "event", "other_time"]
    return [
        (channel, when, type_, bytes(samples.blobs[value]) if type_ >= ValueType.STRING else value, *rest)
        for channel, when, type_, value, *rest in samples.rows[fields].tolist()
    ]


class Model:
    def __init__(self):
        self.rows, self.floats = [], {}

    def add(self, position, samples):
        for row, number in zip(plain(samples), as_floats(samples).tolist(), strict=True):
            row = (position, *row[1:])
            if not any(row[:6] == other[:6] for other in self.rows):
                self.rows.append(row)
                self.floats[row] = number

    def between(self, positions, start, stop):
        rows = [
            (positions.index(row[0]), *row[1:]) for row in self.rows if row[0] in positions and start <= row[1] < stop
        ]
        return sorted(rows, key=lambda row: (row[1], row[0], row[2] > ValueType.STRING))

    def bins(self, position, start, stop, width, origin):
        found = {}
        for row in self.between([position], start, stop):
            found.setdefault(row[1] - (row[1] - origin) % width, []).append((position, *row[1:]))
        for begin, rows in found.items():
            numbers = [self.floats[row] for row in rows if not math.isnan(self.floats[row])]
            spread = [min, max, statistics.fmean, lambda each: statistics.pvariance(each) * len(each)]
            figures = [function(numbers) if numbers else math.nan for function in spread]
            yield begin, len(rows), len(numbers), *figures, max(r[4] for r in rows), rows[-1][1], self.floats[rows[-1]]


async def compare(archive, model, chance, moments):
    reader = archive.reader
    assert plain(await archive.read(NAMES)) == model.between(list(range(len(NAMES))), EARLIEST, LATEST)
    positions = chance.sample(range(len(NAMES)), chance.randint(1, 4))
    names, (start, stop) = [NAMES[position] for position in positions], sorted(chance.sample(moments, 2))
    expected = model.between(positions, start, stop)
    assert plain(await archive.read(names, start, stop)) == expected
    assert plain(await archive.read(names, start, stop, backwards=True)) == expected[::-1]

    for moment in (start, stop, LATEST):
        last = {row[0]: row for row in model.between(list(range(len(NAMES))), EARLIEST, moment + 1)}
        assert plain(await reader.at(NAMES, moment)) == sorted(last.values())

    one, count = positions[:1], chance.randint(1, 9)
    assert plain(await gather(take(reader, names[0], start, count))) == model.between(one, start, LATEST)[:count]
    assert plain(await gather(take(reader, names[0], stop, -count))) == model.between(one, EARLIEST, stop + 1)[-count:]
    tagged = [row[1] for row in model.between(one, EARLIEST, LATEST) if row[7] == 2]
    assert await reader.event_time(names[0], 2) == max(tagged, default=None)

    for width, origin in ((3 * SUMMARY_NS, 0), (700 * SECOND, start), (40 * SECOND, 7)):
        found = (await reader.bins(names[0], start, stop, width, origin)).tolist()
        expected = list(model.bins(positions[0], start, stop, width, origin))
        assert [row[:3] + row[7:9] for row in found] == [row[:3] + row[7:9] for row in expected]
        assert found == [pytest.approx(row, rel=1e-9, abs=1e-9, nan_ok=True) for row in expected]

    for position, facts in enumerate(await reader.facts(NAMES)):
        times = [row[1] for row in model.rows if row[0] == position]
        assert (facts and facts[:2]) == ((min(times), max(times)) if times else None)


@pytest.mark.parametrize("seed", range(4))
async def test_reads_agree_with_a_plain_version_before_and_after_each_compaction(
    seed, database_url, tmp_path, monkeypatch
):
    if seed % 2:
        # So that a few samples take the paths that millions do.
        monkeypatch.setattr(sample_files, "GROUP_BYTES", 400)
        monkeypatch.setattr(merge_buffer, "BUFFER_BYTES", 3000)
        monkeypatch.setattr(merge_buffer, "LONE_BYTES", 100)
        monkeypatch.setattr(merge_buffer, "CHUNK_BYTES", 500)
        monkeypatch.setattr(scan, "_FIRST_LOAD_BYTES", 100)
        monkeypatch.setattr(scan, "LOAD_BYTES", 1500)
        monkeypatch.setattr(parquet_tier, "PLANNED_PARTS", 1)
        monkeypatch.setattr(file_lookup, "_PAGE", 2)
        monkeypatch.setattr(recent_tier, "FETCH_BYTES", 200)
    chance, model = random.Random(seed), Model()
    archive = await Archive.open(database_url, tmp_path)
    # Some are late by an hour and some are not, but none is close to that edge.
    base = time.time_ns() // SUMMARY_NS * SUMMARY_NS
    moments = [base + step * 50 * SECOND for step in (*range(-140, -100), *range(-40, 20))]
    await archive.put(opening(NAMES, 0), opening([f"filler:{n}" for n in range(300)], 0))
    for round_ in range(10):
        parts = []
        for position in chance.sample(range(len(NAMES)), 4):
            count = chance.randint(0, 2 if NAMES[position] == "quiet" else 12)
            times = chance.choices(moments[: 30 + 8 * round_][-chance.choice([12, 100]) :], k=count)
            values = chance.choices(VALUES if position % 2 else VALUES[:5], k=count)
            more = {"severity": chance.choices([0, 0, 0, 2], k=count), "event": chance.choices([-1, 1, 2], k=count)}
            parts.append(make_samples(NAMES[position], times, values, **more))
            model.add(position, parts[-1])
        for session in chance.choice(["s", "t", "st"]):
            # Behind its batch's watermark, a change under the last sample's time would be re-timed.
            await archive.put(*parts, session=session, watermark=moments[0])
        await compare(archive, model, chance, moments)
        if chance.random() < 0.7:
            await archive.compact(tidy=chance.random() < 0.3)
            await compare(archive, model, chance, moments)
    archive.close()


async def test_a_long_read_is_not_disturbed_by_compaction_and_merges(archive, monkeypatch):
    monkeypatch.setattr(sample_files, "GROUP_BYTES", 4800)
    monkeypatch.setattr(scan, "_FIRST_LOAD_BYTES", 1)
    monkeypatch.setattr(scan, "LOAD_BYTES", 1)
    for step in range(8):
        numbers = np.arange(step * 200, step * 200 + 200)
        await archive.record("counter", numbers * SECOND, numbers, flags=Flag.RETIMED)
        if step < 4:
            await archive.compact(tidy=False)
    chunks = []
    async for chunk in archive.reader.samples(["counter"]):
        chunks.append(chunk)
        await archive.compact(tidy=len(chunks) > 3)
    assert len(chunks) > 8
    assert Samples.join(chunks).rows["value"].tolist() == list(range(1600))


async def test_unknown_and_repeated_names_keep_their_positions(archive):
    assert len(await archive.reader.at(["nothing"])) == len(await archive.read("nothing")) == 0
    assert len(await archive.reader.bins("nothing", EARLIEST, LATEST, 10**18)) == 0
    await archive.record("a", [5], [1.0])
    assert (await archive.reader.at(["x", "a", "y", "a"])).rows["channel"].tolist() == [1, 3]
    assert await archive.reader.known(["a", "x", "\0"]) == [True, False, False]
    assert await archive.reader.names() == ["a"]
    assert (await archive.reader.bins("a", EARLIEST, LATEST, LATEST))["count"].tolist() == [1]


async def test_following_gives_each_new_sample_once_whichever_holder_is_first(archive):
    await archive.record("a", [10], [0])
    async with aclosing(archive.reader.follow(["later", "a"])) as chunks:
        assert len(await anext(chunks)) == 0
        await archive.put(make_samples("a", [10, 13, 14], [0, 3, 4]), session="secondary")
        seen = plain(await anext(chunks))
        await archive.put(
            make_samples("a", [11, 12, 13], [1, 2, 3]), make_samples("a", [2], [9], flags=Flag.OUT_OF_ORDER)
        )
        await archive.record("later", [20], [5])
        while len(seen) < 6:
            seen += plain(await anext(chunks))
    assert [(row[0], row[1]) for row in seen] == [(1, 13), (1, 14), (1, 2), (1, 11), (1, 12), (0, 20)]
