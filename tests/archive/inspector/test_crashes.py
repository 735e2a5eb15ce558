import itertools
import json
import signal
import subprocess
import sys

import pytest

from gapless_archive.inspector.queue import LOCK
from tests.archive.catalog.rig import Rig, contents, write
from tests.support.s3 import new_bucket
from tests.support.stores import start_process


@pytest.fixture(scope="module")
def run_until():
    command = [sys.executable, "-m", "tests.archive.inspector.mortal"]
    with start_process(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as forker:

        def run(step, urls):
            print(json.dumps([step, *urls]), file=forker.stdin, flush=True)
            return int(forker.stdout.readline())

        yield run


@pytest.mark.parametrize("kind", ["volume", "s3"])
async def test_kill_9_at_each_step_of_registration_upload_and_deletion(
    kind, run_until, database_url, redis_url, tmp_path, request
):
    def new_url(name):
        return str(tmp_path / name) if kind == "volume" else new_bucket(request.getfixturevalue("s3_endpoint"))

    async with Rig.open(database_url, redis_url, new_url("archive")) as rig:
        tape = await rig.storages.add("tape", new_url("tape"))
        for step in itertools.count():
            name, path, content = f"run{step}", f"file{step}", b"content %d" % step
            write(rig.archive, path, content)
            await rig.post("file.input", dataset=name, path=path)
            await rig.post("dataset.close", dataset=name)
            await rig.post("dataset.upload", dataset=name, storage="tape")
            await rig.post("dataset.delete", dataset=name)
            # Registration only reads the storage, so its steps are the same on both.
            if kind == "s3":
                await rig.drain()

            code = run_until(step, rig.urls)
            assert code in (0, -signal.SIGKILL)
            there = {storage.name: contents(storage) for storage in (rig.archive, tape)}
            assert {path: content} in there.values() and all(each in ({}, {path: content}) for each in there.values())
            for storage in await rig.sql("SELECT storage FROM files WHERE path = $1 AND state = 'STORED'", path):
                assert there[storage], f"step {step}: the catalog names a file that is not there"
            if there["tape"]:
                assert await rig.sql("SELECT true FROM files WHERE path = $1 AND storage = 'tape'", path)

            await rig.redis.delete(LOCK)
            await rig.let_time_pass()
            await rig.drain()
            await rig.work()
            assert (contents(rig.archive), contents(tape)) == ({}, {path: content}), f"step {step}"
            assert await rig.sql(
                """SELECT name, datasets.state, storage, files.state FROM files JOIN dataset_files ON file = files.id
                   JOIN datasets ON datasets.id = dataset WHERE path = $1 ORDER BY name""",
                path,
            ) == [(name, "DELETED", "archive", "DELETED"), (f"{name}@tape", "CLOSED", "tape", "STORED")]
            assert await rig.errors() == []
            tape.delete(path)
            if code == 0:
                break
        assert step > 15, "the steps are no longer being counted"
