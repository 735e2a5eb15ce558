"""Does the catalog's chores in a process that kills itself with SIGKILL at a chosen step.

For each line on standard input, `[STEP, DATABASE_URL, REDIS_URL, STORAGE]`, it forks such a process and prints its exit
code. Forking spares each the second that imports take. A step is the moment before a commit, after a use of
PostgreSQL, before and after a file appears, and after one is deleted.
"""

import asyncio
import itertools
import json
import os
import signal
import sys
from contextlib import asynccontextmanager, contextmanager

from gapless_archive.objectstore.s3 import Bucket
from gapless_archive.objectstore.volume import Volume
from gapless_common.database import Database
from tests.archive.catalog.rig import Rig


def die_at(fatal):
    steps = itertools.count()

    def step():
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    connect, transact = Database.connection, Database.transaction

    @asynccontextmanager
    async def connection(*arguments, **options):
        async with connect(*arguments, **options) as opened:
            yield opened
        step()

    @asynccontextmanager
    async def transaction(*arguments, **options):
        async with transact(*arguments, **options) as opened:
            yield opened
            step()

    Database.connection, Database.transaction = connection, transaction
    for kind in (Volume, Bucket):

        @contextmanager
        def stage(self, path, original=kind._stage):
            with original(self, path) as (file, publish):

                def publish_between_steps():
                    step()
                    published = publish()
                    step()
                    return published

                yield file, publish_between_steps

        def delete(self, path, original=kind._delete):
            original(self, path)
            step()

        kind._stage, kind._delete = stage, delete


async def live(fatal, *urls):
    rig = Rig(*urls)
    await rig.storages.archive()
    die_at(fatal)
    await rig.drain()
    await rig.work()


if __name__ == "__main__":
    for line in sys.stdin:
        if not (child := os.fork()):
            asyncio.run(live(*json.loads(line)))
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
