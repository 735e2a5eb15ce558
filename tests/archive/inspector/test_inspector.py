import asyncio
import errno
import os
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.catalog.datasets import attach_files, close_dataset, ensure_dataset, register_file, retire_files
from gapless_archive.catalog.files import reserve_file
from gapless_archive.catalog.storages import Storages
from gapless_archive.inspector.survey import scan_next
from gapless_archive.inspector.upload import upload_next
from gapless_archive.inspector.verification import Pace, Verifier
from gapless_archive.model.errors import Conflict, Refused, StorageFull
from gapless_archive.objectstore.storage import CHUNK_BYTES
from tests.archive.catalog.rig import contents, write

FILES = {"run/a": b"first", "run/b": b"second"}
ALARM = "SELECT state FROM storages WHERE name = $1"


async def test_a_file_goes_only_with_the_last_of_its_datasets_and_strangers_stay(rig):
    await rig.dataset("all", FILES)
    await rig.send("file.input", dataset="chosen", path="run/a")
    write(rig.archive, "run/stranger", b"?")
    await rig.send("dataset.delete", dataset="all")
    await rig.work()
    assert (await rig.states())["all"] == "DELETED"
    assert contents(rig.archive).keys() == {"run/a", "run/stranger"}
    await rig.send("dataset.delete", dataset="chosen")
    await rig.work()
    assert contents(rig.archive).keys() == {"run/stranger"}


@pytest.mark.parametrize("other", [b"someone else's", b"FIRST"])
async def test_what_has_taken_a_files_place_is_not_deleted(rig, other):
    await rig.dataset("run", FILES)
    (rig.archive.root / "run/a").write_bytes(other)
    (rig.archive.root / "run/b").write_bytes(FILES["run/b"])
    await rig.send("dataset.delete", dataset="run")
    await rig.work()
    assert (contents(rig.archive), await rig.states()) == ({"run/a": other}, {"run": "DELETED"})


async def test_a_deletion_does_not_follow_an_upload_that_was_refused(rig):
    await rig.dataset("run", FILES)
    await rig.dataset("run-2", {"other": b"x"})
    await rig.send("dataset.upload", dataset="run", storage="tpae")
    for name in ("run", "run-2"):
        await rig.send("dataset.delete", dataset=name)
    await rig.work()
    assert (contents(rig.archive), await rig.states()) == (FILES, {"run": "CLOSED", "run-2": "DELETED"})
    assert any("an upload of dataset run is dead letter" in error for error in await rig.errors())


async def test_users_cannot_take_a_name_that_compaction_will_need(rig):
    for name in ("samples-000000500", "samples-index", "samples-500"):
        await rig.dataset(name, {name: b"x"})
    assert await rig.states() == {"samples-500": "CLOSED"}


async def test_a_file_that_is_shared_while_it_is_being_deleted_is_either_kept_or_refused(rig):
    files = {f"f{number}": b"x" for number in range(30)}
    await rig.dataset("old", files)
    await rig.send("dataset.delete", dataset="old")

    async def share(file):
        try:
            async with rig.database.transaction() as connection:
                await attach_files(connection, await ensure_dataset(connection, f"new{file}"), [file])
        except Refused:
            return None
        return f"f{file - 1}"

    *shared, _ = await asyncio.gather(*map(share, range(1, 16)), rig.work())
    await rig.work()
    assert contents(rig.archive).keys() == set(shared) - {None}
    assert await share(30) is None


async def test_the_archives_files_go_only_when_it_retires_them(rig):
    write(rig.archive, "s", b"samples")
    async with rig.database.transaction() as connection:
        dataset = await ensure_dataset(connection, "samples", owner="archive")
        file = await register_file(connection, "archive", "s", rig.archive.fingerprint("s"), dataset)
        await close_dataset(connection, dataset)
    await rig.send("dataset.delete", dataset="samples")
    assert "retention" in (await rig.errors())[0]
    await rig.let_time_pass()
    await rig.work()
    assert contents(rig.archive) == {"s": b"samples"}
    async with rig.database.transaction() as connection:
        await retire_files(connection, [file], owner="archive")
    await rig.work()
    assert contents(rig.archive) == {}


async def test_a_reservation_that_ran_out_is_cleared_and_cannot_be_registered(rig):
    async with rig.database.transaction() as connection:
        reservation = await reserve_file(connection, "archive", "late", timedelta())
    write(rig.archive, "late", b"x")
    fingerprint = rig.archive.fingerprint("late")
    await rig.work()
    assert contents(rig.archive) == {}
    with pytest.raises(Conflict):
        async with rig.database.transaction() as connection:
            dataset = await ensure_dataset(connection, "d")
            await register_file(connection, "archive", "late", fingerprint, dataset, reservation=reservation)


async def test_missing_damaged_and_unknown_files_are_reported_until_they_are_mended(rig):
    await rig.dataset("run", FILES | {"sound": b"x"})
    root = rig.archive.root
    (root / "run/a").unlink()
    (root / "run/b").write_bytes(b"secOnd")
    (root / os.fsdecode(b"stranger\xff")).write_bytes(b"1234")
    await rig.inspect()
    assert await rig.sql("SELECT state FROM files ORDER BY id") == ["MISSING", "DAMAGED", "STORED"]
    assert await rig.sql("SELECT unknown_files, unknown_bytes, unknown_paths FROM storages") == [
        (1, 4, ["stranger\\udcff"])
    ]
    for path, content in FILES.items():
        (root / path).write_bytes(content)
    await rig.inspect()
    assert await rig.sql("SELECT DISTINCT state FROM files") == ["STORED"]


async def test_unasked_the_inspector_finds_what_is_missing_or_has_rotted(rig):
    await rig.dataset("run", FILES)
    (rig.archive.root / "run/a").unlink()
    (rig.archive.root / "run/b").write_bytes(b"secOnd")
    verifier = Verifier(rig.database, rig.storages, 2**40, timedelta(days=30))
    assert not await verifier.verify_next()
    await scan_next(rig.database, rig.storages, timedelta(days=1))
    await rig.sql("UPDATE files SET verified = now() - interval '31 days' WHERE path = 'run/b'")
    assert [await verifier.verify_next() for _ in range(3)] == [True, True, False]
    assert await rig.sql("SELECT state FROM files ORDER BY id") == ["MISSING", "DAMAGED"]


async def test_a_read_that_fails_is_an_alarm_and_no_verdict_on_the_file(rig, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    await rig.dataset("run", {"a": b"x"})
    monkeypatch.setattr("gapless_archive.objectstore.storage.chunks_of", fail)
    await rig.inspect()
    assert await rig.sql("SELECT state FROM files") == ["STORED"]
    assert "cannot give a" in (await rig.sql("SELECT alarm FROM storages"))[0]


@given(st.lists(st.tuples(st.integers(1, CHUNK_BYTES), st.floats(0, 3)), min_size=1), st.integers(10**4, 10**8))
def test_no_stretch_of_time_sees_more_than_the_rate(reads, rate):
    pace, now, ends = Pace(rate), 0.0, []
    for size, idle in reads:
        now += idle
        began = now
        now += pace.delay(size, now)
        ends.append((began, now, size))
    for first in range(len(ends)):
        assert sum(size for *_, size in ends[first:]) <= (now - ends[first][0]) * rate + CHUNK_BYTES + 1


async def test_an_unmounted_volume_raises_an_alarm_and_loses_nothing(rig, tape, tmp_path):
    await rig.dataset("kept", FILES)
    await rig.dataset("doomed", {"doomed": b"x"})
    root = rig.archive.root
    root.rename(tmp_path / "unmounted")
    root.mkdir()
    # A process that starts meanwhile must not take the empty mount point for a new storage.
    await Storages(rig.database, str(root)).archive()
    await rig.send("dataset.upload", dataset="kept", storage="tape")
    await rig.send("dataset.delete", dataset="doomed")
    await rig.work()
    await rig.inspect()
    assert await rig.sql(ALARM, "archive") == ["UNAVAILABLE"]
    assert await rig.states() == {"kept": "TO_UPLOAD", "doomed": "TO_DELETE", "kept@tape": "OPEN"}
    assert await rig.sql("SELECT count(*) FROM files WHERE state = 'MISSING'") == [0]
    assert list(root.iterdir()) == []
    assert await rig.sql("SELECT name FROM datasets WHERE problem LIKE '%mounted?' ORDER BY id") == ["kept", "doomed"]

    (tmp_path / "unmounted").replace(root)
    await rig.let_time_pass()
    await rig.work()
    await rig.inspect()
    assert await rig.sql(ALARM, "archive") == ["READY"]
    assert contents(rig.archive) == contents(tape) == FILES


def no_room(_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


async def test_a_storage_that_could_not_be_added_does_not_keep_its_place(rig, tmp_path, monkeypatch):
    place = str(tmp_path / "place")
    with monkeypatch.context() as patch, pytest.raises(StorageFull):
        patch.setattr(os, "fsync", no_room)
        await rig.storages.add("first", place)
    (await rig.storages.add("second", place)).check()
    with pytest.raises(Conflict, match="overlaps storage second"):
        await rig.storages.add("first", place)


async def test_a_full_storage_raises_an_alarm_and_the_originals_stay(rig, tape, monkeypatch):
    await rig.dataset("run", FILES)
    await rig.send("dataset.upload", dataset="run", storage="tape")
    await rig.send("dataset.delete", dataset="run")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_room)
        await rig.work()
    assert await rig.sql(ALARM, "tape") == ["FULL"]
    assert await rig.sql("SELECT problem FROM datasets WHERE name = 'run'") == ["storage tape is full"]
    assert (contents(rig.archive), contents(tape)) == (FILES, {})
    await rig.let_time_pass()
    await rig.work()
    assert (contents(rig.archive), contents(tape)) == ({}, FILES)


@pytest.mark.parametrize("fault", ["damaged original", "stranger at the target", "damaged earlier copy"])
async def test_an_upload_that_cannot_be_verified_deletes_and_overwrites_nothing(rig, tape, fault):
    await rig.dataset("run", FILES)
    if fault == "damaged earlier copy":
        await rig.send("dataset.upload", dataset="run", storage="tape")
        await rig.work()
    odd = (rig.archive if fault == "damaged original" else tape).root / "run/b"
    odd.parent.mkdir(exist_ok=True)
    odd.write_bytes(b"secOnd")
    await rig.send("dataset.upload", dataset="run", storage="tape")
    await rig.send("dataset.delete", dataset="run")
    for _ in range(2):
        await rig.work()
        await rig.let_time_pass()
    [(state, problem)] = await rig.sql("SELECT state, problem FROM datasets WHERE name = 'run'")
    assert state == "TO_UPLOAD" and "run/b" in problem
    assert contents(rig.archive).keys() == FILES.keys() and odd.read_bytes() == b"secOnd"


async def test_replicas_take_one_upload_each(rig, tape):
    for number in range(3):
        await rig.dataset(f"d{number}", {f"f{number}": b"x"})
        await rig.send("dataset.upload", dataset=f"d{number}", storage="tape")
    worked = await asyncio.gather(*(upload_next(rig.database, rig.storages) for _ in range(5)))
    assert sum(worked) == 3
    assert contents(tape) == contents(rig.archive)


async def test_storages_cannot_overlap_or_be_added_twice(rig, tape, tmp_path):
    (tmp_path / "alias").symlink_to(tape.root)
    for name, url in [("x", tape.root / "inner"), ("x", tmp_path), ("x", tmp_path / "alias"), ("tape", tmp_path / "y")]:
        with pytest.raises(Conflict):
            await rig.storages.add(name, str(url))
    tape.root.rename(tmp_path / "moved")
    with pytest.raises(Conflict, match="marker of storage tape"):
        await rig.storages.add("x", str(tmp_path / "moved"))
    await rig.storages.move("tape", str(tmp_path / "moved"))
    (await rig.storages.get("tape")).check()
