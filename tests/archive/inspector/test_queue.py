import asyncio
import json
import os
import random

from gapless_archive.catalog.dead_letters import list_dead_letters
from gapless_archive.ingest.replay import replay_dead_letter
from gapless_archive.inspector.queue import STREAM, Queue
from gapless_archive.objectstore.storage import MARKER
from gapless_common.streams import DEAD_LETTERS
from tests.archive.catalog.rig import checksum, contents, write


async def test_a_close_waits_for_its_checklist_and_what_follows_waits_for_the_close(rig, tape):
    files = {"a": b"1", "b": b"2"}
    for path, content in files.items():
        write(rig.archive, path, content)
    await rig.send("dataset.close", dataset="run", files=["a", "b"])
    await rig.send("dataset.upload", dataset="run", storage="tape")
    await rig.send("dataset.delete", dataset="run")
    await rig.send("file.input", dataset="run", path="a")
    await rig.work()
    assert await rig.states() == {"run": "OPEN"}

    await rig.send("file.input", dataset="run", path="b", size=1, checksum=checksum(b"2"))
    await rig.work()
    assert await rig.states() == {"run": "DELETED", "run@tape": "CLOSED"}
    assert (contents(rig.archive), contents(tape), await rig.errors()) == ({}, files, [])
    history = "SELECT changes ->> 'state' FROM catalog_history WHERE {} = 1 AND changes ? 'state' ORDER BY id"
    assert await rig.sql(history.format("dataset")) == ["OPEN", "CLOSED", "TO_UPLOAD", "TO_DELETE", "DELETED"]
    assert await rig.sql(history.format("file")) == ["STORED", "DELETING", "DELETED"]


async def test_any_message_may_be_repeated_at_any_later_time(rig, tape):
    chance = random.Random(1)
    for number in range(4):
        name, raw, reduced = f"run{number}", f"raw{number}", f"reduced{number}"
        write(rig.archive, raw, b"raw")
        write(rig.archive, reduced, b"reduced")
        script = [
            ("file.input", {"path": raw, "labels": {"kind": "raw"}}),
            ("file.process", {"path": reduced, "inputs": [{"path": raw}]}),
            ("dataset.close", {"files": [raw, reduced]}),
            ("dataset.upload", {"storage": "tape"}),
            ("dataset.delete", {}),
        ]
        for sent in range(1, len(script) + 1):
            for kind, body in [script[sent - 1], *chance.sample(script[:sent], sent)]:
                await rig.send(kind, dataset=name, **body)
                if chance.random() < 0.5:
                    await rig.work()
    await rig.work()
    assert await rig.errors() == []
    assert await rig.sql("SELECT state, count(*) FROM datasets GROUP BY 1 ORDER BY 1") == [
        ("CLOSED", 4),
        ("DELETED", 4),
    ]
    assert await rig.sql("SELECT count(*) FROM files") == [16]
    assert (len(contents(tape)), contents(rig.archive)) == (8, {})


async def test_a_bad_message_becomes_a_dead_letter_with_its_reason_and_blocks_nothing(rig, tmp_path):
    await rig.dataset("closed", {"old": b"old"})
    write(rig.archive, "new", b"new")
    (tmp_path / "outside").write_bytes(b"private")
    (rig.archive.root / "link").symlink_to(tmp_path)
    bodies = [
        ("file.input", {"path": "../outside"}, "relative"),
        ("file.input", {"path": str(tmp_path / "outside")}, "relative"),
        ("file.input", {"path": "link/outside"}, "symbolic link"),
        ("file.input", {"path": "a\0b"}, "control character"),
        ("file.input", {"path": MARKER}, "reserved"),
        ("file.input", {"path": "absent"}, "no file absent"),
        ("file.input", {"path": "new", "storage": "nowhere"}, "no storage nowhere"),
        ("file.input", {"path": "new", "size": 4}, "not the size or checksum"),
        ("file.input", {"path": "new", "checksum": checksum(b"other")}, "not the size or checksum"),
        ("file.input", {"path": "new", "dataset": "closed"}, "takes no more files"),
        ("file.input", {"path": "new", "lables": {}}, "lables"),
        ("file.input", {"path": "new", "version": 2}, "version"),
        ("file.process", {"path": "new"}, "inputs"),
        ("file.process", {"path": "new", "inputs": [{"path": "absent"}]}, "not registered"),
        ("dataset.close", {}, "no dataset d"),
        ("dataset.close", {"dataset": "closed", "files": ["new"]}, "without new"),
        ("dataset.upload", {"dataset": "closed", "storage": "nowhere"}, "no storage nowhere"),
        ("dataset.delete", {}, "no dataset d"),
        ("dataset.explode", {}, "dataset.explode"),
    ]
    bad = [({"type": kind, "body": json.dumps({"dataset": "d"} | body)}, reason) for kind, body, reason in bodies]
    bad += [({"type": "file.input", "body": body}, "JSON") for body in (b"\xff", b"[" * 100_000, b"")]
    bad += [({"other": "field"}, "`type` and `body`")]
    for fields, _ in bad:
        await rig.redis.xadd(STREAM, fields)
    await rig.send("file.input", dataset="good", path="new")

    for error, (_, reason) in zip(await rig.errors(), bad, strict=True):
        assert reason in error
    assert (await rig.redis.xlen(STREAM), await rig.redis.xlen(DEAD_LETTERS)) == (0, len(bad))
    assert await rig.states() == {"closed": "CLOSED", "good": "OPEN"}
    assert await rig.sql("SELECT path FROM files ORDER BY id") == ["old", "new"]


async def test_a_file_without_read_permission_holds_up_no_other(rig, monkeypatch):
    def refusing(path, *arguments, real=os.open, **options):
        """As for any user but root, who may be running the tests."""
        if path == "private":
            raise PermissionError
        return real(path, *arguments, **options)

    write(rig.archive, "private", b"x")
    monkeypatch.setattr(os, "open", refusing)
    await rig.post("file.input", dataset="run", path="private")
    await rig.dataset("other", {"public": b"x"})
    assert await rig.states() == {"other": "CLOSED"}
    assert "no permission to read private" in (await rig.errors())[0]


async def test_a_new_file_for_a_deleted_dataset_is_not_taken_for_a_repeat(rig):
    await rig.dataset("run", {"a": b"old"})
    await rig.send("dataset.delete", dataset="run")
    await rig.work()
    await rig.dataset("run", {"a": b"new"}, close=False)
    assert await rig.errors() == ["dataset run is DELETED, and takes no more files"]


async def test_a_dead_letter_is_replayed_once_its_cause_is_mended(rig):
    await rig.send("file.input", dataset="run", path="late")
    write(rig.archive, "late", b"x")
    [letter] = await list_dead_letters(rig.database)
    await replay_dead_letter(rig.database, rig.redis, letter.id)
    await rig.drain()
    assert (await rig.sql("SELECT path FROM files"), await rig.errors()) == (["late"], [])


async def test_an_unmounted_storage_holds_up_only_its_own_datasets(rig, tape, tmp_path):
    write(tape, "a", b"1")
    tape.root.rename(tmp_path / "unmounted")
    tape.root.mkdir()
    await rig.post("file.input", dataset="waits", storage="tape", path="a")
    await rig.post("dataset.close", dataset="waits")
    await rig.dataset("other", {"b": b"2"})
    assert await rig.states() == {"other": "CLOSED"}
    assert await rig.sql("SELECT state FROM storages WHERE name = 'tape'") == ["UNAVAILABLE"]

    (tmp_path / "unmounted").replace(tape.root)
    await rig.drain()
    assert (await rig.states(), await rig.errors()) == ({"other": "CLOSED", "waits": "CLOSED"}, [])


async def test_replicas_that_all_think_they_have_the_lock_keep_the_order(rig):
    for number in range(10):
        write(rig.archive, f"f{number}", b"x")
        await rig.post("file.input", dataset=f"d{number}", path=f"f{number}")
        await rig.post("dataset.close", dataset=f"d{number}")
        await rig.post("dataset.delete", dataset=f"absent{number}")
    await asyncio.gather(*(Queue(rig.database, rig.storages, rig.redis)._take_all() for _ in range(3)))
    assert list((await rig.states()).values()) == ["CLOSED"] * 10
    assert await rig.errors() == [f"there is no dataset absent{number}" for number in range(10)]
