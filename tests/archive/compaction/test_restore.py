"""A database that has gone back in time, beside a storage that has not."""

import time
from contextlib import asynccontextmanager
from pathlib import Path

import asyncpg
import numpy as np
import pytest

from gapless_archive.catalog.deletion import delete_next
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.parquet.parts import Identity, Kind
from gapless_archive.recent import deposits
from gapless_common.samples import Flag
from gapless_common.values import python_values
from tests.archive.compaction.test_compaction import DAY, files, globbed, retain
from tests.support.archive import Archive, entry_fields, make_samples, opening
from tests.support.waiting import TIMEOUT


class Backup:
    """The rows of every table at one moment."""

    def __init__(self, archive):
        self._archive = archive

    async def take(self):
        async with self._connect() as connection:
            await connection.execute("CREATE SCHEMA backup")
            self._tables = await connection.fetchval(
                "SELECT array_agg(tablename::text) FROM pg_tables WHERE schemaname = 'public'"
            )
            for table in self._tables:
                await connection.execute(f"CREATE TABLE backup.{table} AS TABLE public.{table}")

    def take_before_the_commit_of(self, job, monkeypatch):
        commit = Lease.commit

        @asynccontextmanager
        async def backed_up(lease, replaced=()):
            if lease._row.name == job:
                monkeypatch.undo()
                await self.take()
            async with commit(lease, replaced) as connection:
                yield connection

        monkeypatch.setattr(Lease, "commit", backed_up)

    @asynccontextmanager
    async def restored(self):
        """Long after it was taken, by new processes."""
        async with self._connect() as connection:
            await connection.execute("SET session_replication_role = replica")
            for table in self._tables:
                await connection.execute(f"DELETE FROM public.{table}")
                await connection.execute(f"INSERT INTO public.{table} OVERRIDING SYSTEM VALUE TABLE backup.{table}")
            await connection.execute("UPDATE compaction_leases SET expires = now()")
            await connection.execute("UPDATE files SET due = due - interval '30 days'")
        archive = await Archive.open(self._archive.database_url, self._archive.storage_url)
        try:
            await delete_next(archive.database, archive.storages)
            yield archive
        finally:
            archive.close()

    @asynccontextmanager
    async def _connect(self):
        connection = await asyncpg.connect(self._archive.database_url)
        try:
            async with connection.transaction(isolation="repeatable_read"):
                yield connection
        finally:
            await connection.close()


async def absent(archive):
    listed = await archive.sql("SELECT path FROM parts")
    return [path for (path,) in listed if not Path(archive.storage_url, path).exists()]


@pytest.fixture
def backup(archive):
    return Backup(archive)


@pytest.mark.parametrize("job", ["window", "tidy"])
async def test_what_the_backup_knows_as_unfinished_is_kept_if_a_merge_rests_on_it(archive, backup, monkeypatch, job):
    for step in range(3):
        await archive.compact(tidy=False)
        await archive.record("x", [time.time_ns()], [step])
    backup.take_before_the_commit_of(job, monkeypatch)
    await archive.compact()
    async with backup.restored() as restored:
        await restored.compact()
        await rebuild(restored.database, restored.storages)
        assert python_values(await restored.read("x")) == [row[2] for row in globbed(restored)] == [0, 1, 2]
        assert await absent(restored) == []


async def test_a_window_that_it_knows_as_unfinished_keeps_the_values_of_its_deposits(archive, backup, monkeypatch):
    monkeypatch.setattr(deposits, "_PATIENCE_SECONDS", TIMEOUT)
    waves = [np.random.default_rng(seed).bytes(600_000) for seed in range(4)]
    await archive.record("wave", time.time_ns() + np.arange(4), waves)
    assert files(archive, "*.blocks")
    backup.take_before_the_commit_of("window", monkeypatch)
    await archive.compact()
    assert not files(archive, "*.blocks")
    async with backup.restored() as restored:
        await restored.compact()
        assert python_values(await restored.read("wave")) == waves


async def test_re_timed_samples_that_were_flushed_after_the_backup_are_not_flushed_again(archive, backup):
    await archive.record("x", time.time_ns() + np.arange(3), [1, 1, 2], flags=Flag.RETIMED)
    await backup.take()
    await archive.compact()
    async with backup.restored() as restored:
        await restored.compact()
        assert python_values(await restored.read("x")) == [row[2] for row in globbed(restored)] == [1, 1, 2]


async def test_a_file_that_retention_emptied_after_the_backup_is_not_missed(archive, backup):
    await archive.record("x", [time.time_ns() - 9 * DAY], [1])
    await archive.compact()
    await backup.take()
    await archive.record("x", [time.time_ns() - 8 * DAY], [np.ones(1)])
    await retain(archive, "x", "1 day")
    await archive.compact()
    async with backup.restored() as restored:
        await rebuild(restored.database, restored.storages)
        assert (len(await restored.read("x")), await absent(restored)) == (1, [])
        assert [gap.cause for gap in (await restored.reader.coverage(["x"]))[0].gaps][:1] == ["expired"]


async def test_a_worker_is_told_of_a_skip_that_the_database_counts_for_the_second_time(archive, backup):
    def entry(sequence):
        return entry_fields("s", sequence, opening("x", 0), make_samples("x", [sequence], [1]), floor=sequence)

    await archive.ingest(entry(1))
    await backup.take()
    first = (await archive.ingest(entry(5)))["s"]
    async with backup.restored() as restored:
        assert 0 != first.skipped != (await restored.ingest(entry(9)))["s"].skipped


@pytest.mark.parametrize("kind", Kind)
def test_a_path_tells_what_its_file_holds(kind):
    assert Identity.of(Identity(kind, 3, 12).path("0a1b")) == Identity(kind, 3, 12)
