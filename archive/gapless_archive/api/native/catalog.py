"""The catalog over HTTP."""

from fastapi import APIRouter

from gapless_archive.api.native import datasets, files, maintenance, storages
from gapless_archive.catalog.storages import Storages
from gapless_archive.settings import ArchiveSettings
from gapless_common.database import Database


def routers(database: Database, settings: ArchiveSettings) -> list[APIRouter]:
    known = Storages(database, settings.storage)
    return [
        storages.router(database, known),
        files.router(database, known),
        datasets.router(database),
        maintenance.router(database, known, settings.redis_urls[0]),
    ]
