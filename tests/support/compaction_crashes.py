"""Compacts in a child that is killed at a chosen step. It forks for each line `DATABASE STORAGE STEP` that it reads."""

import asyncio
import itertools
import os
import signal
import sys
import traceback
from contextlib import asynccontextmanager, contextmanager

import pyarrow as pa

from gapless_archive.objectstore.storage import Storage
from gapless_common.database import Database
from tests.support.archive import Archive


def die_at(fatal):
    """A step is the moment before each commit or change of a file, which is also the moment after the last."""
    steps, transaction, create, delete = itertools.count(), Database.transaction, Storage.create, Storage.delete

    def step():
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    @asynccontextmanager
    async def stepping_transaction(*arguments, **options):
        async with transaction(*arguments, **options) as connection:
            yield connection
            if await connection.fetchval("SELECT pg_current_xact_id_if_assigned() IS NOT NULL"):
                step()

    @contextmanager
    def stepping_create(*arguments):
        with create(*arguments) as draft:
            yield draft
            step()

    def stepping_delete(*arguments):
        step()
        delete(*arguments)

    Database.transaction, Storage.create, Storage.delete = stepping_transaction, stepping_create, stepping_delete


def main():
    # pyarrow imports much on first use, which each child would repeat.
    pa.array([""])
    for line in sys.stdin:
        database_url, storage_url, fatal = line.split()
        if (child := os.fork()) == 0:
            try:
                die_at(int(fatal))
                asyncio.run(Archive(database_url, storage_url).compact())
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    main()
