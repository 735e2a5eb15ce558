"""`python -m gapless_archive ingest|http|upkeep`. They are separate processes, so that no read can stall ingest."""

import asyncio
import sys
from contextlib import closing
from functools import partial

from gapless_archive.settings import ArchiveSettings
from gapless_common.database import Database
from gapless_common.process import Process, run_process

# Each imports only what it runs, since FastAPI and the rest take memory and time.


async def run_ingest(process: Process, settings: ArchiveSettings) -> None:
    from gapless_archive.ingest.service import CONCURRENT_ROUNDS, ingest

    with closing(Database(settings.database_url.get_secret_value(), size=CONCURRENT_ROUNDS + 1)) as database:
        if await _migrated(process, database):
            await ingest(process, database, settings.redis_urls, settings.storage)


async def run_http(process: Process, settings: ArchiveSettings) -> None:
    from gapless_archive.api.server import serve

    await serve(process, settings)


async def run_upkeep(process: Process, settings: ArchiveSettings) -> None:
    from gapless_archive.catalog.storages import Storages
    from gapless_archive.compaction.service import Compactor
    from gapless_archive.diagnosis.gauges import StoredGauges
    from gapless_archive.inspector.service import keep_catalog
    from gapless_archive.workflows.runs import keep_runs

    with closing(Database(settings.database_url.get_secret_value(), size=8)) as database:
        if await _migrated(process, database):
            process.metrics.add(StoredGauges(database).read)
            storages = Storages(database, settings.storage)
            compactor = Compactor(
                database, storages, settings.window_size, settings.window_age, settings.retention_delay
            )
            async with asyncio.TaskGroup() as group:
                group.create_task(keep_catalog(process, database, storages, settings.redis_urls[0]))
                group.create_task(keep_runs(process, database))
                group.create_task(compactor.run(process))


async def _migrated(process: Process, database: Database) -> bool:
    """Wait for PostgreSQL, unless told to stop."""
    migration, stopping = asyncio.create_task(database.migrate()), asyncio.create_task(process.stopping.wait())
    await asyncio.wait([migration, stopping], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    if not migration.cancel():
        migration.result()
        process.ready = True
    return process.ready


def main() -> None:
    roles = {"ingest": run_ingest, "http": run_http, "upkeep": run_upkeep}
    if len(sys.argv) != 2 or (role := sys.argv[1]) not in roles:
        sys.exit(f"usage: python -m gapless_archive {'|'.join(roles)}")
    settings = ArchiveSettings.from_environment()
    if role != "ingest" and not settings.storage:
        sys.exit("GAPLESS_STORAGE: set it to a folder, or to s3://BUCKET/PREFIX")
    run_process(role, settings, partial(roles[role], settings=settings))


if __name__ == "__main__":
    main()
