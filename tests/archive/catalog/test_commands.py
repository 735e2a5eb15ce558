"""The commands and routes, against the archive's own HTTP and upkeep processes."""

import json
import os
import sys
from functools import partial

import httpx
import pytest
import redis

from gapless.addresses import free_port
from gapless_archive.inspector.queue import STREAM
from tests.archive.catalog.rig import checksum
from tests.support.commands import invoke
from tests.support.s3 import new_bucket
from tests.support.site import user_environment
from tests.support.stores import Redis, start_process
from tests.support.waiting import TIMEOUT, wait_until


class Served:
    def __init__(self, storage, redis_url):
        self.storage, self.redis_url, self.port = storage, redis_url, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=f"{self.url}/api/v1", timeout=TIMEOUT, trust_env=False)

    def answers(self):
        try:
            return self.http.get("/storages/archive").is_success
        except httpx.TransportError:
            return False


@pytest.fixture(scope="module")
def served(postgres_server, tmp_path_factory):
    database_url = postgres_server.create_database()
    with Redis() as own:
        made = Served(tmp_path_factory.mktemp("archive"), own.url)
        environment = user_environment(
            GAPLESS_DATABASE_URL=database_url,
            GAPLESS_REDIS_URL=own.url,
            GAPLESS_STORAGE=str(made.storage),
            GAPLESS_LISTEN=f"127.0.0.1:{made.port}",
        )
        processes = [
            start_process([sys.executable, "-m", "gapless_archive", role], env=environment)
            for role in ("http", "upkeep")
        ]
        try:
            wait_until(made.answers, "the archive")
            yield made
        finally:
            made.http.close()
            for process in processes:
                process.kill()
                process.wait()
    postgres_server.drop_database(database_url)


@pytest.fixture
def gapless(served):
    return partial(invoke, served.url)


def paths(gapless, dataset):
    return [(file["storage"], file["path"]) for file in gapless("files", "list", "--dataset", dataset, "--json").json()]


def test_files_are_registered_uploaded_to_s3_deleted_and_fetched_back(served, gapless, tmp_path, s3_endpoint):
    name, large = "run #1? 100% [bold]é", os.urandom(17 * 2**20)
    (served.storage / "inside.dat").write_bytes(b"inside")
    (tmp_path / "large file").write_bytes(large)
    (tmp_path / "folder/deep").mkdir(parents=True)
    (tmp_path / "folder/deep/empty").touch()
    files = [served.storage / "inside.dat", tmp_path / "large file", tmp_path / "folder"]
    for _ in range(2):
        result = gapless("register", name, *files, "--label", "kind=a=b", "--close", "--json").json()
        assert (result["state"], result["files"], result["labels"]) == ("CLOSED", 3, {"kind": "a=b"})
    expected = ["inside.dat", f"datasets/{name}/large file", f"datasets/{name}/folder/deep/empty"]
    assert paths(gapless, name) == [("archive", path) for path in expected]
    assert name in gapless("datasets", "list", "--label", "kind=a=b").output

    gapless("storages", "add", "cloud", new_bucket(s3_endpoint))
    assert "DELETED" in gapless("datasets", "upload", name, "cloud", "--delete", "--wait").output
    assert not (served.storage / "inside.dat").exists()
    assert paths(gapless, f"{name}@cloud") == [("cloud", path) for path in expected]
    assert gapless("storages", "show", "cloud", "--json").json()["bytes"] == len(large) + 6
    changes = [change["changes"] for change in gapless("datasets", "history", name, "--json").json()]
    assert [each["state"] for each in changes if "state" in each] == [
        "OPEN",
        "CLOSED",
        "TO_UPLOAD",
        "TO_DELETE",
        "DELETED",
    ]

    copy = gapless("files", "list", "--storage", "cloud", "--json").json()[1]["id"]
    gapless("files", "download", copy, tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == large
    assert [(each["storage"], each["state"]) for each in gapless("files", "trace", copy, "--json").json()] == [
        ("archive", "DELETED")
    ]
    assert gapless("register", name, tmp_path / "folder", "--json").json()["files"] == 1


def test_register_loses_no_file_to_a_namesake(served, gapless, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "data").write_text(folder)
    assert "both" in gapless("register", "twins", tmp_path / "a/data", tmp_path / "b/data", code=1).errors
    gapless("register", "twins", tmp_path / "a/data")
    assert "different file" in gapless("register", "twins", tmp_path / "b/data", code=1).errors
    assert (served.storage / "datasets/twins/data").read_text() == "a"
    gapless("datasets", "close", "twins")
    assert "CLOSED" in gapless("register", "twins", tmp_path / "b", code=1).errors
    gapless("datasets", "reopen", "twins")
    assert "2 files" in gapless("register", "twins", tmp_path / "b").output


def test_register_follows_linked_folders_and_calls_off_no_upload(gapless, tmp_path):
    for folder in ("run", "other", "tape"):
        (tmp_path / folder).mkdir()
    (tmp_path / "other/data").write_text("x")
    (tmp_path / "run/second").symlink_to(tmp_path / "other")
    (tmp_path / "other/back").symlink_to(tmp_path / "run")
    register = ("register", "linked", tmp_path / "run", "--close", "--json")
    gapless(*register)
    assert paths(gapless, "linked") == [("archive", "datasets/linked/run/second/data")]
    gapless("storages", "add", "tape", tmp_path / "tape")
    (tmp_path / "tape").rename(tmp_path / "unmounted")
    gapless("datasets", "upload", "linked", "tape")
    assert gapless(*register).json()["state"] == "TO_UPLOAD"
    gapless("datasets", "close", "linked")
    (tmp_path / "unmounted").rename(tmp_path / "tape")


def test_verify_reports_what_is_wrong_and_a_damaged_file_is_not_served(gapless, tmp_path):
    (root := tmp_path / "volume").mkdir()
    gapless("storages", "add", "checked", root)
    for name in ("gone", "rotten", "stranger"):
        (root / name).write_text(name)
    gapless("register", "checked", root / "gone", root / "rotten")
    assert "unknown: checked:stranger" in gapless("verify", "--storage", "checked").output
    (root / "gone").unlink()
    (root / "rotten").write_text("ROTTEN")
    rotten = gapless("files", "list", "--prefix", "rotten", "--json").json()[0]["id"]
    assert "damaged" in gapless("files", "download", rotten, tmp_path, code=1).errors
    assert not (tmp_path / "rotten").exists()
    report = gapless("verify", "--storage", "checked", code=1).output
    assert "missing: checked:gone" in report and "damaged: checked:rotten" in report

    root.rename(tmp_path / "elsewhere")
    assert "is it mounted?" in gapless("verify", "--storage", "checked", code=1).output
    gapless("storages", "move", "checked", tmp_path / "elsewhere")
    gapless("datasets", "delete", "checked", "--wait")
    gapless("verify", "--storage", "checked")


def test_a_dead_letter_is_listed_and_replayed(served, gapless):
    with redis.Redis.from_url(served.redis_url) as client:
        for path in ("late", "never"):
            client.xadd(STREAM, {"type": "file.input", "body": json.dumps({"dataset": "queued", "path": path})})
    late, never = wait_until(lambda: len(found := gapless("dead-letters", "list", "--json").json()) == 2 and found)
    assert "no file late" in late["error"]
    (served.storage / "late").touch()
    gapless("dead-letters", "replay", late["id"])
    gapless("dead-letters", "discard", never["id"])
    wait_until(lambda: served.http.get("/datasets/queued").is_success)
    assert gapless("dead-letters", "list", "--json").json() == []
    assert "no dead letter" in gapless("dead-letters", "replay", never["id"], code=1).errors


def test_lists_are_filtered_and_paged(served, gapless):
    for number in range(7):
        served.http.post("/datasets", json={"name": f"page_{number}", "labels": {"odd": str(number % 2), "x": ""}})
    gapless("datasets", "create", "page%")
    gapless("datasets", "label", "page_1", "x-", "new=1")

    def names(**filters):
        found, after = [], 0
        while after is not None:
            page = served.http.get("/datasets", params={**filters, "after": after, "limit": 2}).json()
            found, after = [*found, *(item["name"] for item in page["items"])], page["next"]
        return found

    assert names(prefix="page_") == [f"page_{number}" for number in range(7)]
    assert names(label=["odd=1", "x"]) == ["page_3", "page_5"]
    assert names(label=["odd=1", "odd=0"]) == names(prefix="page", state="CLOSED") == []


@pytest.mark.parametrize(
    ("method", "route", "body", "status", "message"),
    [
        ("GET", "/datasets/absent", None, 404, "no dataset absent"),
        ("GET", "/files/99999999999999999999", None, 400, "file"),
        ("GET", "/files?prefix=%00", None, 400, "parameter"),
        ("GET", "/datasets?state=SHUT", None, 400, "state"),
        ("POST", "/datasets", {"name": "a/b"}, 400, "name"),
        ("POST", "/datasets", {"name": "a", "labels": {"k": 1}}, 400, "labels"),
        ("POST", "/files", {"dataset": "a", "path": "../x"}, 400, "relative"),
        ("POST", "/storages", {"name": "x", "url": "relative"}, 400, "absolute"),
        ("POST", "/storages", {"name": "archive", "url": "/x"}, 409, "GAPLESS_STORAGE"),
        ("PATCH", "/datasets/open", {"state": "TO_UPLOAD"}, 400, "needs a storage"),
        ("PATCH", "/datasets/open", {"state": "TO_UPLOAD", "storage": "archive"}, 409, "is OPEN"),
        ("PATCH", "/datasets/open", {"add_files": [99999]}, 404, "no file 99999"),
        ("PUT", f"/datasets/open/files/%2E%2E/x?size=0&checksum={checksum(b'')}", None, 400, "relative"),
        ("PUT", f"/datasets/open/files/x?size=1&checksum={checksum(b'x')}", None, 400, "should be 1 bytes"),
    ],
)
def test_a_bad_request_is_told_why(served, method, route, body, status, message):
    served.http.post("/datasets", json={"name": "open"})
    reply = served.http.request(method, route, json=body)
    assert (reply.status_code, message in reply.json()["message"]) == (status, True), reply.text
