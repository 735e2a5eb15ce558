"""The catalog's share of an upkeep process: the queue and the inspector."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta

from pydantic import Field

from gapless_archive.catalog.deletion import delete_next
from gapless_archive.catalog.storages import Storages
from gapless_archive.chores import repeat
from gapless_archive.inspector.queue import Queue
from gapless_archive.inspector.survey import Prober, scan_next
from gapless_archive.inspector.upload import upload_next
from gapless_archive.inspector.verification import Verifier
from gapless_common.database import Database
from gapless_common.process import Process
from gapless_common.resources.quantities import Duration, Size
from gapless_common.settings import ProcessSettings
from gapless_common.streams import connect_redis


class InspectorSettings(ProcessSettings):
    verify_rate: Size = Field(64 * 2**20, description="The bytes a second that one replica reads to check checksums.")
    verify_interval: Duration = Field(30 * 86400, description="How often each file's checksum is checked.")
    scan_interval: Duration = Field(6 * 3600, description="How often each storage is searched for unknown files.")


async def keep_catalog(process: Process, database: Database, storages: Storages, redis_url: str) -> None:
    """Runs until the process is told to stop. Any of this work may be cut short at any point."""
    settings = InspectorSettings.from_environment()
    redis = connect_redis(redis_url)
    verifier = Verifier(database, storages, settings.verify_rate, timedelta(seconds=settings.verify_interval))
    prober = Prober(database, storages)

    async def probe() -> None:
        try:
            await storages.archive()
        finally:
            await prober.probe_due()

    chores: dict[str, Callable[[], Awaitable[bool | None]]] = {
        "the catalog's queue": Queue(database, storages, redis).drain,
        "uploading": lambda: upload_next(database, storages),
        "deleting": lambda: delete_next(database, storages),
        "verifying": verifier.verify_next,
        "scanning": lambda: scan_next(database, storages, timedelta(seconds=settings.scan_interval)),
        "probing": probe,
    }
    tasks = [asyncio.create_task(repeat(process, name, chore)) for name, chore in chores.items()]
    try:
        await process.stopping.wait()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await redis.aclose()
