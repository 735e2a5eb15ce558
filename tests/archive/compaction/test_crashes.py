"""`kill -9` at each step of flushing a window, merging and deleting loses and repeats nothing."""

import asyncio
import itertools
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import pyarrow.parquet as pq
import pytest

from gapless_archive.catalog.deletion import delete_next
from gapless_archive.compaction.flush import flush_window
from gapless_archive.compaction.lease import Lease
from gapless_archive.compaction.sorting import SortBuffer
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.parquet.leases import Busy
from gapless_archive.parquet.summaries import SUMMARY_NS
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import Backlog
from gapless_common.samples import Flag
from tests.support.archive import Archive
from tests.support.stores import start_process


@pytest.fixture(scope="module")
def crasher():
    command = [sys.executable, "-m", "tests.support.compaction_crashes"]
    with start_process(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


async def in_files(archive):
    storage, times = await archive.storages.archive(), []
    paths = {entry.path for entry in storage.walk()}
    assert paths == {path for (path,) in await archive.sql("SELECT path FROM parts")}
    for path in paths:
        if path.endswith(".parquet"):
            with storage.open(path) as file:
                times += pq.ParquetFile(file).read(["time"])["time"].to_pylist()
    return sorted(times)


@pytest.mark.timeout(1200)
async def test_a_kill_at_each_step(crasher, database_url, storage_url):
    archive = await Archive.open(database_url, storage_url)
    await archive.record("x", [0], [0], flags=Flag.RETIMED)
    await archive.compact()
    for step in itertools.count():
        # Re-timed, so that nothing could hide a sample that was flushed twice.
        await archive.record("x", [step + 1], [step + 1], flags=Flag.RETIMED)
        # The index's files are merged by the same steps as the samples', so they are passed over to save time.
        await archive.sql("UPDATE parts SET failed = now() WHERE kind IN ('summaries', 'ledger')")
        print(database_url, storage_url, step, file=crasher.stdin, flush=True)
        status, expected = int(await asyncio.to_thread(crasher.stdout.readline)), list(range(step + 2))
        assert (await archive.read("x")).rows["time"].tolist() == expected
        # Time passes: the dead one's leases run out.
        await archive.sql("UPDATE compaction_leases SET expires = now()")
        await archive.sql("UPDATE files SET due = now() WHERE state = 'DELETING'")
        await archive.compact()
        await delete_next(archive.database, archive.storages)
        assert await in_files(archive) == (await archive.read("x")).rows["time"].tolist() == expected
        if status != -signal.SIGKILL:
            break
    assert status == 0
    assert step > 15
    assert (await archive.reader.bins("x", EARLIEST, LATEST, SUMMARY_NS, 0))["count"].tolist() == [step + 2]
    archive.close()


async def test_a_replica_that_wakes_after_its_job_was_taken_changes_nothing(archive, monkeypatch):
    await archive.record("x", [1], [1], flags=Flag.RETIMED)
    commit = Lease.commit

    def overtaken(lease, *arguments):
        monkeypatch.undo()
        return _after_takeover(archive, commit(lease, *arguments))

    monkeypatch.setattr(Lease, "commit", overtaken)
    with pytest.raises(Busy):
        async with Lease.take(Tiers(archive.database, archive.storages), "window") as lease:
            await flush_window(lease, Backlog([1], 0, False), SortBuffer(0))
    assert await in_files(archive) == (await archive.read("x")).rows["time"].tolist() == [1]


@asynccontextmanager
async def _after_takeover(archive, commit):
    await archive.sql("UPDATE compaction_leases SET expires = now(), holder = 'another'")
    await archive.compact()
    async with commit as connection:
        yield connection
