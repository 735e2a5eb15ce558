"""What a file held when it is given up becomes a gap, and no older value stands in for it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.model.errors import DamagedFile, StorageUnavailable
from gapless_archive.model.results import EARLIEST, LATEST, Gap
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_archive.recent import deposits
from gapless_common.samples import Flag
from gapless_common.values import python_values
from tests.archive.compaction.test_compaction import files, retain
from tests.archive.recent.test_deposits import WAVES
from tests.support.archive import Archive, make_samples, opening
from tests.support.waiting import TIMEOUT

NAMES = ["busy", "setpoint", "quiet", "wave"]
STEP = 2 * SUMMARY_NS
END = 9 * STEP


async def record_three_windows(archive):
    """Returns the file of the second's scalars."""
    await archive.put(opening(NAMES, 0), make_samples("quiet", [0], [7]))
    for window in range(3):
        times = window * STEP + np.array([10, 20])
        setpoint = [make_samples("setpoint", times[:1], [window])] if window < 2 else []
        waves = make_samples("wave", times, [np.ones(2)] * 2)
        await archive.put(make_samples("busy", times, times), waves, *setpoint, watermark=END)
        await archive.compact(tidy=False)
    return files(archive, "scalars/*")[1]


async def lost(archive, names=NAMES):
    coverages = await archive.reader.coverage(names, stop=END)
    return [[gap[:2] for gap in each.gaps if gap.cause == "data lost"] for each in coverages]


async def in_force(archive, name, time):
    return python_values(await archive.reader.at([name], time))


async def test_a_parquet_file_is_a_gap_for_the_channels_it_held_until_their_next_sample(archive, postgres_server):
    (await record_three_windows(archive)).unlink()
    with pytest.raises(DamagedFile):
        await archive.read("busy")
    await rebuild(archive.database, archive.storages)
    await archive.compact()
    fresh = await Archive.open(postgres_server.create_database(), archive.storage_url)
    await rebuild(fresh.database, fresh.storages)
    for each in (archive, fresh):
        [busy, setpoint, quiet, wave] = await lost(each)
        assert (busy, setpoint, quiet, wave) == ([(STEP + 10, 2 * STEP + 10)], [(STEP + 10, setpoint[0][1])], [], [])
        assert setpoint[0][1] in (END, None)
        times = (STEP + 9, STEP + 10, 2 * STEP + 9, 2 * STEP + 10)
        assert [await in_force(each, "busy", time) for time in times] == [[20], [], [], [2 * STEP + 10]]
        assert python_values(await each.reader.at(["setpoint", "quiet"])) == [7]
        assert (await each.reader.bins("busy", EARLIEST, LATEST, SUMMARY_NS, 0))["time"].tolist() == [0, 2 * STEP]
    fresh.close()

    await archive.put(make_samples("setpoint", [3 * STEP], [5]), watermark=END)
    assert await in_force(archive, "setpoint", END) == [5]
    await archive.compact()
    assert await lost(archive, ["setpoint"]) == [[(STEP + 10, 3 * STEP)]]


async def test_a_lost_value_that_its_source_repeats_holds_again(archive):
    (await record_three_windows(archive)).unlink()
    await rebuild(archive.database, archive.storages)
    await archive.put(make_samples("setpoint", [STEP + 10], [1], flags=Flag.INITIAL, other_time=END), watermark=END)
    await archive.compact()
    assert (await in_force(archive, "setpoint", END), await lost(archive, ["setpoint"])) == ([1], [[]])


async def test_a_new_database_notices_a_file_that_it_never_knew(archive, postgres_server):
    (await record_three_windows(archive)).unlink()
    fresh = await Archive.open(postgres_server.create_database(), archive.storage_url)
    await fresh.compact()
    assert await lost(fresh) == [[(STEP, 2 * STEP + 10)], [(STEP, END)], [], []]
    fresh.close()


async def test_without_its_summaries_a_file_is_a_gap_for_every_channel_that_it_may_have_held(archive):
    (await record_three_windows(archive)).unlink()
    files(archive, "*.summaries")[1].unlink()
    await rebuild(archive.database, archive.storages)
    assert [[start for start, _ in gaps] for gaps in await lost(archive)] == [[STEP + 10]] * 3 + [[]]


async def test_what_has_expired_is_not_taken_for_lost(archive):
    await record_three_windows(archive)
    await retain(archive, "busy", "1 day")
    await archive.compact()
    await rebuild(archive.database, archive.storages)
    assert await lost(archive) == [[]] * 4
    assert (await archive.reader.coverage(["busy"], stop=END))[0].gaps == [Gap(0, 2 * STEP + 20, "expired")]


async def test_nothing_is_given_up_while_the_volume_is_unmounted(archive):
    await record_three_windows(archive)
    folder = Path(archive.storage_url)
    shutil.move(folder, folder.with_name("away"))
    folder.mkdir()
    with pytest.raises(StorageUnavailable):
        await rebuild(archive.database, archive.storages)
    folder.with_name("away").rename(folder)
    assert (len(await archive.read("busy")), await lost(archive)) == (6, [[]] * 4)


@pytest.mark.parametrize("holders", [1, 2])
async def test_a_deposit_is_a_gap_unless_another_holder_stored_the_same(archive, monkeypatch, holders):
    monkeypatch.setattr(deposits, "_PATIENCE_SECONDS", TIMEOUT)
    await archive.put(opening(NAMES, 0), make_samples("wave", [1, 50], [b"before", b"after"]))
    for session in ("s", "t")[:holders]:
        await archive.put(make_samples("wave", range(10, 14), WAVES), make_samples("busy", [11], [1]), session=session)
    await archive.put(watermark=END)
    files(archive, "*.blocks")[0].unlink()
    await rebuild(archive.database, archive.storages)
    for _ in range(2):
        assert await lost(archive) == [[], [], [], [(10, 50)] if holders == 1 else []]
        assert await in_force(archive, "wave", 20) == ([] if holders == 1 else WAVES[3:])
        await archive.compact()
