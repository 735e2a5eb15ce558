"""A PostgreSQL primary with a synchronous standby, as the promises ask of a site that fails over."""

import shutil
import subprocess
import time

from gapless.stores.postgres import program
from tests.support.stores import Postgres
from tests.support.waiting import wait_until

_LIVENESS_SECONDS = 8


class ReplicatedPostgres:
    def __init__(self, folders, host="127.0.0.1"):
        settings = {"fsync": "off", "wal_keep_size": "256MB", "max_wal_size": "256MB"}
        self.primary, self.standby = (Postgres(f, host=host, password="secret", settings=settings) for f in folders)
        self.url = f"postgresql://gapless:secret@{host}:{self.primary.port},{host}:{self.standby.port}/gapless"

    def start(self):
        self.primary.start()
        self.rebuild_standby()
        return self

    def promote(self):
        """The primary has died. It becomes the standby, which must then be rebuilt."""
        self.primary, self.standby = self.standby, self.primary
        self.primary.sql("ALTER SYSTEM SET synchronous_standby_names = ''")
        self.primary.sql("SELECT pg_reload_conf(), pg_promote()")

    def rebuild_standby(self):
        data = self.standby.folder / "data"
        shutil.rmtree(data, ignore_errors=True)
        backup = [program("pg_basebackup"), "-d", self.primary.url, "-D", data, "-R", "--checkpoint=fast", "--no-sync"]
        subprocess.run(backup, check=True)
        self.standby.start()
        self.primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
        self.primary.sql("SELECT pg_reload_conf()")
        wait_until(self._is_replicating, "the standby")

    def revive(self):
        """A server that has run out of disk may give up at any time until it has recovered.

        If it crashed during crash recovery, it may instead refuse connections for ever, until a liveness probe ends it.
        """
        deadline = time.monotonic() + _LIVENESS_SECONDS

        def is_well():
            for server in (self.primary, self.standby):
                if server.process.poll() is None and time.monotonic() > deadline and not server.store.answers():
                    server.kill()
                if server.process.poll() is not None:
                    server.start()
            return self.primary.store.answers() and self.standby.store.answers() and self._is_replicating()

        wait_until(is_well, "both servers")

    def _is_replicating(self):
        return self.primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync"

    def close(self):
        self.standby.close()
        self.primary.close()
