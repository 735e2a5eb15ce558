import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.model.errors import Conflict, Invalid, NotFound, StorageUnavailable
from gapless_archive.objectstore.drivers import storage_at
from gapless_archive.objectstore.storage import MARKER, Entry, Fingerprint, check_path
from tests.archive.catalog.rig import write

ABC = Fingerprint(3, "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad")


def marked(url):
    storage = storage_at("test", "identity", str(url))
    storage.write_marker()
    return storage


@pytest.fixture
def storage(storage_url):
    return marked(storage_url)


@pytest.mark.parametrize("path", ["a/b/c.gz", "µ +%20?#&'/ф.dat"])
def test_a_file_is_written_listed_read_and_deleted(storage, path):
    assert write(storage, path, b"abc") == ABC
    assert list(storage.walk()) == list(storage.walk(path.partition("/")[0])) == [Entry(path, 3)]
    assert b"".join(storage.read(path)) == b"abc"
    storage.delete(path)
    storage.delete(path)
    assert list(storage.walk()) == list(storage.walk("absent")) == []
    with pytest.raises(NotFound):
        storage.open(path)


def test_parquet_goes_in_and_out(storage):
    table = pa.table({"value": [1.0, 2.0]})
    with storage.create("t.parquet") as draft:
        pq.write_table(table, draft.file)
    with storage.open("t.parquet") as file:
        assert pq.ParquetFile(file).read() == table


def test_a_write_that_fails_or_differs_from_its_checksum_leaves_nothing(storage):
    with pytest.raises(ZeroDivisionError), storage.create("a") as draft:
        draft.file.write(b"half")
        raise ZeroDivisionError
    with pytest.raises(Invalid, match="should be 3 bytes"):
        write(storage, "a", b"abd", ABC)
    assert [entry.path for entry in storage._walk("")] == [MARKER]


def test_nothing_is_overwritten(storage):
    write(storage, "a", b"abc")
    assert write(storage, "a", b"abc") == ABC
    with pytest.raises(Conflict):
        write(storage, "a", b"other")
    assert storage.fingerprint("a") == ABC


def test_without_its_marker_a_storage_is_unavailable_rather_than_empty(storage):
    storage._delete(MARKER)
    for call in (storage.open, storage.delete, lambda path: write(storage, path, b""), lambda _: list(storage.walk())):
        with pytest.raises(StorageUnavailable, match="mounted"):
            call("a")


@given(st.text(alphabet="./a\0\n", max_size=8))
def test_an_accepted_path_is_the_only_spelling_of_a_place_inside(path):
    try:
        check_path(path)
    except Invalid:
        return
    assert os.path.normpath(os.path.join("/root", path)) == f"/root/{path}"
    assert path.isprintable()


@pytest.mark.parametrize("path", ["folder/kept", "link", "pipe", "../outside/kept", MARKER])
def test_links_and_special_files_lead_nowhere(tmp_path, path):
    storage = marked(tmp_path / "storage")
    (tmp_path / "outside").mkdir()
    (kept := tmp_path / "outside/kept").write_bytes(b"abc")
    (storage.root / "folder").symlink_to(kept.parent)
    (storage.root / "link").symlink_to(kept)
    os.mkfifo(storage.root / "pipe")
    for call in (storage.open, storage.delete, lambda path: write(storage, path, b"abc")):
        with pytest.raises(Invalid):
            call(path)
    assert list(kept.parent.iterdir()) == [kept]
    assert sorted(entry.path for entry in storage.walk()) == ["folder", "link", "pipe"]


def test_only_old_scratch_files_are_swept(tmp_path):
    storage = marked(tmp_path)
    for name in (".gapless-part-old", ".gapless-part-new", "old"):
        (tmp_path / name).touch()
        if name.endswith("old"):
            os.utime(tmp_path / name, (0, 0))
    assert list(storage.walk()) == [Entry("old", 0)]
    assert sorted(os.listdir(tmp_path)) == [".gapless-part-new", MARKER, "old"]


@pytest.mark.parametrize("url", ["relative", "ftp://x/y", "s3://", "s3://key:hunter2@b/p", "s3://b?secret=hunter2"])
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(Invalid) as refusal:
        storage_at("test", "", url)
    assert "hunter2" not in str(refusal.value)
