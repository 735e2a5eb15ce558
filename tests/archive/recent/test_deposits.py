"""Large values go to the storage instead of PostgreSQL, and are as safe there."""

import asyncio
import threading
import time
from pathlib import Path

import asyncpg
import numpy as np
import pytest

from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.model.errors import DamagedFile, StorageUnavailable
from gapless_archive.objectstore.storage import DEPOSITS_FOLDER, MARKER, Storage
from gapless_archive.recent import deposits
from gapless_common.values import python_values
from tests.support.archive import Archive, make_samples, opening
from tests.support.waiting import TIMEOUT

# Together they are enough for a deposit.
WAVES = [np.random.default_rng(seed).bytes(600_000 + seed) for seed in range(4)]


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """On a slow machine ingest would rightly give up on the storage."""
    monkeypatch.setattr(deposits, "_PATIENCE_SECONDS", TIMEOUT)


async def record(archive, first=0):
    times = first + np.arange(4)
    waves = [make_samples("a", times[:3], WAVES[:3]), make_samples("b", times[3:], WAVES[3:])]
    await archive.put(opening(["a", "b", "scalar"], 0), *waves, make_samples("scalar", times, times))


async def values(archive, *names):
    return python_values(await archive.read(names))


async def deposited(archive):
    storage = await archive.storages.archive()
    return await asyncio.to_thread(lambda: sorted(path for path, _ in storage.walk(DEPOSITS_FOLDER)))


async def bytes_in_postgresql(archive):
    return (await archive.sql("SELECT coalesce(sum(length(data)), 0) FROM pages"))[0][0]


async def test_they_read_the_same_before_and_after_compaction_and_their_file_then_goes(database_url, storage_url):
    archive = await Archive.open(database_url, storage_url)
    await record(archive)
    assert len(await deposited(archive)) == 1 and 0 < await bytes_in_postgresql(archive) < 1000
    for _ in range(2):
        assert await values(archive, "a", "b") == WAVES
        assert await values(archive, "b") == WAVES[3:]
        assert await values(archive, "scalar") == [0, 1, 2, 3]
        await archive.compact()
    assert await deposited(archive) == []
    archive.close()


@pytest.mark.parametrize("fault", ["unmounted", "hanging"])
async def test_postgresql_takes_them_while_the_storage_is_away(archive, monkeypatch, fault):
    await archive.storages.archive()
    marker, released = Path(archive.storage_url, MARKER), threading.Event()
    if fault == "unmounted":
        marker.unlink()
    else:
        monkeypatch.setattr(deposits, "_PATIENCE_SECONDS", 0.1)
        monkeypatch.setattr(Storage, "put", lambda *_: released.wait())
    try:
        await record(archive)
    finally:
        released.set()
    assert await bytes_in_postgresql(archive) > sum(map(len, WAVES))
    assert await values(archive, "a", "b") == WAVES


async def test_a_commit_that_fails_leaves_no_file(archive):
    await archive.sql("ALTER TABLE writes ADD CHECK (false)")
    with pytest.raises(asyncpg.CheckViolationError):
        await record(archive)
    assert await deposited(archive) == []


async def test_a_file_without_a_write_is_deleted_only_once_it_is_old(archive):
    storage, now = await archive.storages.archive(), time.time_ns()
    kept = [deposits.path_of(now), f"{DEPOSITS_FOLDER}/notes.txt"]
    for path in [deposits.path_of(now - 2 * 3600 * 10**9), *kept]:
        storage.put(path, [b"x"])
    await archive.compact()
    assert await deposited(archive) == kept


@pytest.mark.parametrize("damage", ["missing", "changed", "cut short"])
async def test_a_damaged_file_fails_only_reads_that_need_it_and_is_used_once_put_back(archive, damage):
    await record(archive)
    [path] = await deposited(archive)
    await record(archive, first=10)
    file = Path(archive.storage_url, path)
    whole = file.read_bytes()
    file.unlink()
    if damage != "missing":
        file.write_bytes(whole[:100] if damage == "cut short" else whole[:100] + bytes(8) + whole[108:])
    for _ in range(2):
        with pytest.raises(DamagedFile, match=path):
            await values(archive, "a")
        assert python_values(await archive.read(["a", "b"], 10)) == WAVES
        assert len(await values(archive, "scalar")) == 8
        await archive.compact()

    file.write_bytes(whole)
    assert await values(archive, "a", "b") == 2 * WAVES
    await archive.compact()
    assert await values(archive, "a", "b") == 2 * WAVES
    assert await deposited(archive) == []


async def test_a_rebuild_gives_up_a_file_that_has_gone(archive):
    await record(archive)
    [path] = await deposited(archive)
    await record(archive, first=10)
    Path(archive.storage_url, path).unlink()
    await rebuild(archive.database, archive.storages)
    for _ in range(2):
        assert await values(archive, "a", "b") == WAVES
        await archive.compact()


async def test_a_backup_that_names_files_which_were_flushed_since_loses_nothing(archive, postgres_server):
    await record(archive)
    archive.close()
    server, _, name = archive.database_url.rpartition("/")
    postgres_server.sql(f"CREATE DATABASE {name}_backup TEMPLATE {name}")
    await archive.compact()
    assert await deposited(archive) == []

    restored = await Archive.open(f"{server}/{name}_backup", archive.storage_url)
    await restored.compact()
    assert await values(restored, "a", "b") == WAVES
    assert await restored.sql("SELECT FROM writes WHERE state = 'recent'") == []
    restored.close()
    postgres_server.drop_database(restored.database_url)


async def test_a_bad_sector_in_a_deposit_holds_up_only_its_own_values(archive, monkeypatch):
    def fail(*_):
        raise StorageUnavailable("archive", "failed: [Errno 5] Input/output error")

    await record(archive)
    with monkeypatch.context() as patch:
        patch.setattr(Storage, "read_ranges", fail)
        await archive.compact()
        assert await archive.sql("SELECT rows FROM parts WHERE kind = 'late-scalars'") == [(4,)]
        with pytest.raises(DamagedFile, match=DEPOSITS_FOLDER):
            await values(archive, "a")
    assert await values(archive, "a", "b") == WAVES
