import errno
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_common.streams import Ack
from gapless_worker.delivery.outbox import Outbox
from gapless_worker.delivery.spool import HEADER_BYTES, MAGIC, Spool

frames = st.lists(st.binary(min_size=1, max_size=60) | st.just(MAGIC * 9), min_size=1, max_size=8)


def write(root, contents):
    spool = Spool(root / "session", 2**30)
    records = [spool.append(number, frame) for number, frame in enumerate(contents, 1)]
    spool.close()
    return records


def recover(root):
    [(spool, records)] = Spool.orphans(root)
    found = {record.sequence: frame for record in records if (frame := Spool.read(record))}
    spool.close()
    return found


@given(frames, st.data())
def test_a_torn_tail_costs_only_itself(contents, data):
    with tempfile.TemporaryDirectory() as root:
        records = write(Path(root), contents)
        length = data.draw(st.integers(0, records[-1].offset + records[-1].size))
        os.truncate(records[0].file, length)
        whole = {r.sequence: contents[r.sequence - 1] for r in records if r.offset + r.size <= length}
        assert recover(Path(root)) == whole


@given(frames, st.data())
def test_a_damaged_byte_costs_only_its_record(contents, data):
    with tempfile.TemporaryDirectory() as root:
        records = write(Path(root), contents)
        damaged = bytearray(records[0].file.read_bytes())
        position = data.draw(st.integers(0, len(damaged) - 1))
        damaged[position] ^= data.draw(st.integers(1, 255))
        records[0].file.write_bytes(damaged)
        sound = [r for r in records if not r.offset - HEADER_BYTES <= position < r.offset + r.size]
        assert recover(Path(root)) == {record.sequence: contents[record.sequence - 1] for record in sound}


def test_a_record_of_format_1_can_be_read(tmp_path):
    (tmp_path / "session").mkdir()
    record = bytes.fromhex("474c5301 0700000000000000 05000000 86a61036 f2e200aa") + b"hello"
    (tmp_path / "session" / "00000000000000000007.spool1").write_bytes(record)
    assert recover(tmp_path) == {7: b"hello"}


def test_the_spool_of_a_living_worker_is_left_alone(tmp_path):
    spool = Spool(tmp_path / "session", 1000)
    spool.append(1, b"mine")
    assert list(Spool.orphans(tmp_path)) == []
    spool.close()
    assert recover(tmp_path) == {1: b"mine"}


def test_the_spool_keeps_to_its_limit_and_gives_space_back(tmp_path):
    spool = Spool(tmp_path / "session", 1000)
    for number in range(1, 9):
        spool.append(number, bytes(100))
    with pytest.raises(OSError, match="limit of 1000 bytes"):
        spool.append(9, bytes(100))
    spool.discard_through(4)
    spool.append(9, bytes(100))
    assert sum(file.stat().st_size for file in spool.folder.iterdir()) == spool.size <= 1000
    spool.discard_through(9)
    spool.close()
    assert list(tmp_path.iterdir()) == []


async def test_when_the_disk_fails_batches_stay_in_memory_until_that_is_full_too(tmp_path):
    (tmp_path / "file").touch()
    outbox = Outbox("session", Spool(tmp_path / "file" / "session", 2**20), memory_limit=1000)
    for number in range(1, 5):
        assert outbox.has_room()
        outbox.add(number, bytes(250))
        await outbox.spill(everything=True)
    assert not outbox.has_room()
    assert [await outbox.frame_of(entry) for entry in outbox.entries] == [bytes(250)] * 4
    outbox.acknowledge(Ack(1, 0))
    assert not outbox.has_room(), "it waits for real room"
    outbox.acknowledge(Ack(3, 0))
    assert outbox.has_room()


def test_a_shortage_of_files_is_not_taken_for_damage(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files")

    [record] = write(tmp_path, [b"frame"])
    for failing in ("glob", "open"):
        with monkeypatch.context() as patch:
            patch.setattr(Path, failing, refuse)
            assert list(Spool.orphans(tmp_path)) == []
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Too many"):
        patch.setattr(Path, "open", refuse)
        Spool.read(record)
    assert recover(tmp_path) == {1: b"frame"}
