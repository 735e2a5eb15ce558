"""The files: what users' tools see in them, and what becomes of them."""

import asyncio
import math
import shutil
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.compaction.plan import choose_inputs
from gapless_archive.compaction.policy import go_ahead
from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.compaction.requests import CompactionFailed, compact_now
from gapless_archive.compaction.retention import current_policy
from gapless_archive.model.errors import Conflict, DamagedFile, Unreadable
from gapless_archive.model.results import EARLIEST, LATEST, Gap
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag
from gapless_common.values import python_values
from gapless_protos.batch_pb2 import Match
from tests.support.archive import Archive, closing, describing, make_samples, opening
from tests.support.archive_processes import archive_process
from tests.support.waiting import eventually

SECOND = 10**9
DAY = 86400 * SECOND


def files(archive, pattern="*.parquet"):
    return sorted(Path(archive.storage_url).rglob(pattern))


def globbed(archive, columns="channel, time, value"):
    return duckdb.sql(f"SELECT {columns} FROM '{archive.storage_url}/**/*.parquet' ORDER BY channel, time").fetchall()


def spoil(path, offset=60):
    content = bytearray(path.read_bytes())
    content[offset] ^= 0x10
    path.write_bytes(content)


async def retain(archive, name, interval, *, at_once=True):
    await archive.sql(
        "INSERT INTO subscriptions VALUES ($1, false, '{}', 'ca', $2::text::interval, '{}')", name, interval
    )
    await archive.sql("INSERT INTO placements VALUES ($1, $1, 'Active', '', '{}', false, 0, 0, now(), now())", name)
    if at_once:
        await expire_now(archive, name)


async def expire_now(archive, *subscriptions):
    async with archive.database.connection() as connection:
        await go_ahead(connection, subscriptions)


async def test_every_value_and_field_comes_back_exactly(archive):
    values = [
        *(-0.0, math.inf, 5e-324, math.nan, np.float32(0.1), True, np.int8(-128), np.uint32(2**32 - 1)),
        *(-(2**63), 2**63 - 1, 2**53, -(2**53) - 1, 2**64 - 1, np.uint64(3), "", "é\0", "cut", b"", b"\xff", None),
        *(np.zeros((0, 3)), np.arange(6, dtype="i2").reshape(2, 3), np.array(["a", "b"]), {"k": np.ones(2)}),
    ]
    order = np.arange(len(values))
    more = {"status": 2**32 - 1 - order, "event": order - 1, "other_time": -(2**63) + order, "severity": order % 4}
    samples = make_samples("x", (order - 9) * 4 * 10**17, values, flags=Flag.UNPARSED * (order % 2), **more)
    samples.rows["value"][3] |= np.uint64(0xBEEF)
    samples.blobs[2] = b"not UTF-8 \xc3"
    await archive.put(opening("x", 0), samples)
    await archive.compact()
    found = (await archive.read("x")).packed()
    samples.rows["channel"] = 0
    assert (found.rows.tobytes(), found.blobs) == (samples.rows.tobytes(), samples.blobs)
    assert await archive.sql("SELECT count(*) FROM pages") == [(0,)]


async def test_other_tools_read_the_folder_as_one_table_without_duplicates(archive):
    now, names = time.time_ns(), ["z", "a", "é"]
    for step in range(3):
        for session in ("one", "two"):
            # The second holder's copies fall into the next window.
            numbers = [n for n in (step - (session == "two"),) if n >= 0]
            pieces = (make_samples(name, [now + n for n in numbers], numbers) for name in names)
            await archive.put(opening(names, 0), *pieces, session=session)
        await archive.compact(tidy=False)
    expected = [(name, now + step, step) for name in sorted(names) for step in range(3)]
    assert (len(files(archive)), globbed(archive)) == (3, expected)
    await archive.compact()
    [merged] = files(archive)
    assert list(pd.read_parquet(merged)[["channel", "time", "value"]].itertuples(index=False, name=None)) == expected

    await archive.record("state", [now], ["on"])
    await archive.record("trace", [now], [np.ones(3)])
    await archive.compact()
    assert globbed(archive, "channel, text, octet_length(data)")[3:5] == [("state", "on", None), ("trace", None, 30)]
    assert len(pd.read_parquet(archive.storage_url)) == 11


async def test_a_window_is_a_closed_dataset_and_a_merged_file_is_not_a_new_one(archive):
    query = """SELECT name, labels->>'kind', state, count(*) FROM datasets JOIN dataset_files ON dataset = id
               WHERE name <> 'samples-index' GROUP BY id ORDER BY id"""
    for step in range(2):
        await archive.record("x", [step], [step])
        await archive.compact(tidy=False)
    assert await archive.sql(query) == [(f"samples-00000000{n}", "samples", "CLOSED", 1) for n in (1, 2)]
    await archive.compact()
    assert await archive.sql(query) == [("merged-samples-000000001-000000002", "merged-samples", "CLOSED", 1)]


async def test_values_repeated_on_connecting_make_no_files_of_samples(archive):
    names, long_ago = [f"setpoint:{n}" for n in range(50)], time.time_ns() - 400 * DAY
    for number in range(3):
        now = time.time_ns()
        initial = (
            make_samples(name, [long_ago + n * DAY], [n], flags=Flag.INITIAL, other_time=now)
            for n, name in enumerate(names)
        )
        await archive.put(opening(names, now), *initial, closing(names, now + 1, Cause.STOPPED), session=f"s{number}")
        await archive.compact(tidy=False)
    assert len(files(archive)) == 1
    assert len(globbed(archive)) == 50


@given(st.lists(st.integers(1, 60).map(lambda size: size << 20), max_size=30), st.sampled_from([2, 4]))
def test_a_merge_fits_its_limit_and_is_never_mostly_one_file(sizes, fewest):
    if chosen := choose_inputs(sizes, 100 << 20, fewest):
        assert sum(sizes[chosen]) <= 100 << 20
        assert max(sizes[chosen]) <= 0.6 * sum(sizes[chosen])


def test_a_trickle_of_small_files_stays_few_and_is_rewritten_only_a_few_times():
    sizes, rewritten = [], 0
    for _ in range(2000):
        sizes.append(1 << 20)
        while chosen := choose_inputs(sizes, 200 << 20, 4):
            rewritten += sum(sizes[chosen])
            sizes[chosen] = [sum(sizes[chosen])]
    assert len(sizes) < 30
    assert rewritten < 6 * sum(sizes)


async def test_retention_removes_only_what_is_old_from_every_kind_of_read(archive):
    now = time.time_ns()
    times = [now - 9 * DAY, now - 8 * DAY, now - 3 * DAY]
    for name in ("brief", "kept"):
        await archive.record(name, times, [1.0, 2.0, 3.0])
    await archive.record("gone", [times[0], times[2]], [np.ones(2), np.zeros(2)])
    await archive.compact()
    await retain(archive, "brief", "7 days")
    await retain(archive, "gone", "1 day")
    for expected in ([2.0, 3.0], [3.0]):
        await archive.compact()
        assert python_values(await archive.read("brief")) == expected
        assert (await archive.reader.bins("brief", EARLIEST, LATEST, SUMMARY_NS, 0))["mean"].tolist() == expected
        assert [row[2] for row in globbed(archive)] == [*expected, None, 1.0, 2.0, 3.0]
        assert python_values(await archive.reader.at(["brief", "kept", "gone"], times[1] - 1)) == [1.0]
        assert python_values(await archive.reader.at(["brief"])) == [3.0]
        await archive.sql("UPDATE subscriptions SET retention = '2 days'")
        await expire_now(archive, "brief")


async def test_a_wildcards_retention_applies_to_its_matches_unless_they_have_their_own(archive):
    async def left():
        await expire_now(archive, "lab/#")
        await archive.compact()
        return [len(await archive.read(name)) for name in names]

    now, names = time.time_ns(), ["lab/matched", "lab/named", "lab/backfilled"]
    for name in names:
        await archive.record(name, [now - 9 * DAY, now - 8 * DAY], [1.0, 2.0])
    await archive.put(Match(wildcard="lab/#", channels=names[:2]), watermark=now)
    await retain(archive, "lab/#", "7 days")
    await retain(archive, "lab/named", "30 days")
    assert await left() == [1, 2, 2]
    remove = "UPDATE placements SET state = 'Removed', since = now() WHERE channel = $1"
    await archive.sql(remove, "lab/#")
    await archive.sql(remove, "lab/named")
    assert await left() == [1, 2, 2], "the Subscription that had it last counts"
    await archive.sql("UPDATE placements SET state = 'Active' WHERE channel = 'lab/#'")
    assert await left() == [1, 1, 2]


async def test_only_a_match_that_has_a_history_changes_the_policy(archive):
    async def digest_after(name):
        await archive.put(opening(name, 0), Match(wildcard="lab/#", channels=[name]))
        await expire_now(archive, "lab/#")
        async with archive.database.connection() as connection:
            return (await current_policy(connection)).digest

    await retain(archive, "lab/#", "7 days")
    await archive.record("lab/old", [1], [1.0])
    assert await digest_after("lab/new") == await digest_after("lab/newer") != await digest_after("lab/old")


async def test_a_read_that_meets_a_damaged_file_says_so_and_compaction_goes_on(archive):
    now = time.time_ns()
    for step in range(2):
        await archive.record("x", now + step * 1000 + np.arange(1000), np.random.default_rng(step).normal(size=1000))
        await archive.compact(tidy=False)
    first = files(archive)[0]
    intact = first.read_bytes()
    for harm, message in (
        (lambda: spoil(first, 3000), "damaged"),
        (lambda: first.write_bytes(intact[:-9]), "damaged"),
        (first.unlink, "missing"),
    ):
        harm()
        other = Archive(archive.database_url, archive.storage_url)
        with pytest.raises(DamagedFile, match=f"{first.name} is {message}"):
            await other.read("x")
        assert len(await other.read("x", now + 1000)) == 1000
        other.close()
    assert await archive.sql("SELECT path FROM files WHERE suspected IS NOT NULL") == [(f"scalars/{first.name}",)]

    # The first may be in the missing file, so it has to wait.
    await archive.record("x", [now + 5, now + 2000], [7.0, 8.0])
    await archive.compact()
    assert await archive.sql("SELECT origin FROM writes WHERE state = 'recent'") == [("carried",)]
    first.write_bytes(intact)
    await archive.compact()
    assert len(await archive.read("x")) == len(globbed(archive)) == 2002


async def test_damaged_notes_are_made_again(archive):
    for name in "ab":
        await archive.record(name, [1], [name])
        await archive.compact(tidy=False)
    files(archive, "*.notes")[-1].write_bytes(b"")
    with pytest.raises(DamagedFile):
        await archive.reader.at(["a"])
    await archive.record("c", [1], ["c"])
    await archive.compact(tidy=False)
    assert python_values(await archive.reader.at(["a", "b", "c"])) == ["a", "b", "c"]


async def test_damaged_notes_do_not_stop_the_compaction_of_a_handover(archive):
    now = time.time_ns() - 600 * SECOND
    await archive.record("x", [now], [1.0], session="old", watermark=now + SECOND)
    await archive.compact(tidy=False)
    spoil(files(archive, "*.notes")[-1])
    repeated = make_samples("x", [now + 1], [2.0], flags=Flag.INITIAL, other_time=now + 2 * SECOND)
    await archive.put(opening("x", now + 2 * SECOND), repeated, session="new", watermark=now + 9 * SECOND)
    await archive.put(closing("x", now + 3 * SECOND, Cause.MOVED), session="old")
    for step in range(2):
        await archive.record("other", [now + (20 + step) * SECOND], [step], flags=Flag.FILTERED)
        await archive.compact(tidy=False)
        assert len(globbed(archive)) == 2 + 2 * step
    assert [row[2] for row in globbed(archive)] == [0, 1, 1.0, 2.0]


async def test_the_index_does_not_outgrow_the_retention(database_url, tmp_path):
    archive = await Archive.open(database_url, tmp_path / "archive", window_size=50_000)
    for step in range(6):
        await archive.record("x", step * 1000 + np.arange(1000), np.ones(1000))
        await archive.compact()
    assert len(files(archive)) == len(files(archive, "*.notes")) == 6
    await retain(archive, "x", "1 day")
    await archive.compact()
    assert (len(files(archive)), len(files(archive, "*.notes")), globbed(archive)) == (1, 1, [("x", 5999, 1)])
    archive.close()


async def test_files_are_not_merged_while_their_dataset_is_being_uploaded(archive):
    for step in range(2):
        await archive.record("x", [step], [step])
        await archive.compact(tidy=False)
    for state, count in (("TO_UPLOAD", 2), ("CLOSED", 1)):
        target = "archive" if state == "TO_UPLOAD" else None
        await archive.sql(
            "UPDATE datasets SET state = $1, upload_to = $2 WHERE name = 'samples-000000001'", state, target
        )
        await archive.compact()
        assert len(files(archive)) == count


async def answers(archive, names):
    reader, samples = archive.reader, (await archive.read(names)).packed()
    bins = [(await reader.bins(name, EARLIEST, LATEST, SUMMARY_NS, 0))["count"].tolist() for name in names]
    newest = python_values(await reader.at(names))
    return samples.rows.tobytes(), samples.blobs, bins, newest, await reader.latest_metadata(names)


async def test_a_new_database_learns_everything_from_the_files(archive, postgres_server, tmp_path):
    names, now = ["a", "b", "expired"], time.time_ns() - 10 * SECOND
    await retain(archive, "expired", "1 day")
    await archive.put(
        opening(names, now), describing("a", now, Metadata(units="V")), make_samples("expired", [5, 6], [1, 2])
    )
    for step in range(3):
        await archive.put(make_samples("a", [now + step], [step]), make_samples("b", [step], ["late"]))
        await archive.compact(tidy=False)
    # As a crash would leave them: the inputs of merges and of retention beside the outputs, and half a window.
    shutil.copytree(archive.storage_url, tmp_path / "before")
    await archive.put(closing("b", now + 9, Cause.SUSPENDED), watermark=now + 20)
    await archive.compact()
    expected, whole = await answers(archive, names), set(files(archive, "*.*"))
    await archive.record("a", [now + 30], [30])
    await archive.compact(tidy=False)
    next(path for path in set(files(archive, "*.notes")) - whole).unlink()
    shutil.copytree(tmp_path / "before", archive.storage_url, dirs_exist_ok=True)
    (Path(archive.storage_url) / "scalars" / "mine.parquet").write_text("somebody else's")

    fresh = await Archive.open(postgres_server.create_database(), archive.storage_url)
    victim = next(path for path in whole if path.suffix == ".parquet")
    intact = victim.read_bytes()
    victim.write_bytes(intact[:100])
    with pytest.raises(Conflict, match=victim.name):
        await rebuild(fresh.database, fresh.storages)
    victim.write_bytes(intact)
    assert await rebuild(fresh.database, fresh.storages) > 0
    assert await rebuild(fresh.database, fresh.storages) == 0
    assert await answers(fresh, names) == expected
    gaps = [coverage.gaps for coverage in await fresh.reader.coverage(["a", "b"])]
    assert gaps == [[Gap(now + 20, None, "batch lost")], [Gap(now + 9, None, "suspended")]]
    fresh.close()


async def test_compaction_takes_in_unknown_windows_before_it_numbers_its_own(archive, postgres_server):
    await archive.record("x", [1], [1])
    await archive.compact()
    fresh = await Archive.open(postgres_server.create_database(), archive.storage_url)
    await fresh.record("x", [1, 2], [1, 2])
    await fresh.compact()
    assert globbed(fresh) == [("x", 1, 1), ("x", 2, 2)]
    fresh.close()


async def test_postgresql_stays_level(archive):
    sizes = []
    for step in range(6):
        await archive.record("x", step * 10**6 + np.arange(30_000), np.ones(30_000))
        await archive.compact(tidy=False)
        sizes += await archive.sql("SELECT pg_total_relation_size('pages')")
    assert sizes[-1][0] < 2.5 * sizes[0][0]


async def test_replicas_compact_by_size_and_on_request_and_wait_out_an_unmounted_volume(archive, redis_url):
    folder = Path(archive.storage_url)
    upkeep = ("upkeep", archive.database_url, redis_url, folder)
    with archive_process(*upkeep, window_size="40k") as one, archive_process(*upkeep, window_size="40k") as two:
        for step in range(10):
            await archive.record("x", step * 500 + np.arange(500), np.ones(500), flags=Flag.RETIMED)
        await eventually(lambda: files(archive), "a window that nobody asked for")
        await compact_now(archive.database)
        assert await archive.sql("SELECT count(*) FROM writes WHERE state = 'recent'") == [(0,)]

        folder.rename(folder.with_name("away"))
        folder.mkdir()
        await archive.record("x", [5000], [1.0])
        with pytest.raises(CompactionFailed, match="is it mounted"):
            await compact_now(archive.database)
        with pytest.raises(Unreadable, match="is it mounted"):
            await archive.read("x")
        assert await archive.sql("SELECT state FROM storages") == [("UNAVAILABLE",)]
        folder.with_name("away").rename(folder)
        await eventually(lambda: compacted(archive))
    assert (one.returncode, two.returncode) == (0, 0)
    assert (await archive.read("x")).rows["time"].tolist() == [row[1] for row in globbed(archive)] == list(range(5001))


async def compacted(archive):
    """A replica that met the fault a moment ago may still report it."""
    [failure] = await asyncio.gather(compact_now(archive.database), return_exceptions=True)
    return failure is None
