"""The embedded stores."""

import dataclasses
import os
import stat
import subprocess
import sys

import asyncpg
import psutil
import pytest
import redis

from gapless.addresses import free_port
from gapless.stores.store import Store
from tests.support.site import GAPLESS, user_environment
from tests.support.stores import Postgres, Redis, start_process
from tests.support.waiting import TIMEOUT, wait_until

PASSWORD = 'it\'s "hard" \\ @/:é'
QUICK = {"fsync": "off"}


async def test_the_stores_let_nobody_in_without_the_password(postgres_server, redis_server):
    with pytest.raises(asyncpg.InvalidPasswordError):
        await asyncpg.connect(postgres_server.url.replace(postgres_server.password, "wrong"))
    with pytest.raises(redis.AuthenticationError), redis.Redis("127.0.0.1", redis_server.port) as client:
        client.ping()
    for server in (postgres_server, redis_server):
        assert server.password not in " ".join(psutil.Process(server.process.pid).cmdline())


def test_postgres_survives_a_kill_a_stale_pid_and_a_new_password_in_a_long_private_path(tmp_path):
    tmp_path.chmod(0o700)
    with Postgres(tmp_path / ("a long path é " * 10) / "pg", password=PASSWORD, settings=QUICK) as postgres:
        postgres.sql("CREATE TABLE kept AS SELECT 42")
        assert postgres.sql("SHOW server_version").startswith("18.")
        postgres.kill()
        (postgres.folder / "data/postmaster.pid").write_text(f"{os.getpid()}\n")
        (postgres.folder / "data").chmod(0o770)
    with Postgres(postgres.folder, password="another", settings=QUICK) as postgres:
        assert postgres.sql("TABLE kept") == "42"
    assert stat.S_IMODE(tmp_path.stat().st_mode) == 0o700


def test_postgres_runs_where_user_namespaces_are_forbidden(tmp_path):
    """As root this takes the other way of leaving root. Any other user needs neither."""

    class WithoutNamespaces(Store):
        @property
        def command(self):
            script = (
                "import runpy, gapless.stores.root as root; root._namespace_works = lambda *_: False;"
                "runpy.run_module('gapless.stores', run_name='__main__')"
            )
            return [sys.executable, "-c", script, *super().command[4:]]

    tmp_path.chmod(0o700)
    postgres = Postgres(tmp_path / "pg", settings=QUICK)
    postgres.store = WithoutNamespaces(**dataclasses.asdict(postgres.store))
    with postgres:
        assert postgres.sql("SELECT 1") == "1"
        assert psutil.Process(postgres.process.pid).uids().real != 0


def test_redis_evicts_nothing_and_keeps_its_streams_over_a_stop():
    with Redis(password=PASSWORD) as server, redis.Redis.from_url(server.url) as client:
        assert client.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
        client.xadd("stream", {"a": "b"})
        server.stop()
        server.start()
        assert client.xlen("stream") == 1


async def test_the_store_command_stops_on_sigterm_though_a_client_stays(tmp_path):
    store = Store("postgres", tmp_path, "127.0.0.1", free_port(), PASSWORD)
    command = [*GAPLESS, "store", "postgres", "--dir", tmp_path, "--listen", f"127.0.0.1:{store.port}"]
    refused = subprocess.run(command, env=user_environment(), capture_output=True, text=True)
    assert (refused.returncode, "set GAPLESS_STORE_PASSWORD" in refused.stderr) == (1, True)
    process = start_process([*command, "--set", "fsync=off"], env=user_environment(**store.environment))
    wait_until(store.answers)
    connection = await asyncpg.connect(store.url)
    process.terminate()
    assert process.wait(TIMEOUT) == 0
    connection.terminate()
