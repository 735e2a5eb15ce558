"""Signs that the database has gone back in time, by a restore or an asynchronous failover, and the storage has not."""

import asyncio
import re
from collections.abc import Iterable, Sequence

from gapless_archive.catalog.files import unknown_among
from gapless_archive.catalog.storages import ARCHIVE
from gapless_archive.model.errors import NotFound
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.parts import INDEX_FOLDER, Identity, Kind, newest_index, parts_within
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.backlog import missing_deposits

_OURS = re.compile(r"[^/]+/\d{9}-\d{9}-[^/]+")


def our_files(storage: Storage) -> set[str]:
    """A file that is not named as compaction's are is somebody else's, and is left alone."""
    folders = (Kind.SCALARS, Kind.ARRAYS, INDEX_FOLDER)
    return {path for folder in folders for path, _ in storage.walk(folder) if _OURS.fullmatch(path)}


async def has_later_windows(tiers: Tiers) -> bool:
    """Whether the storage has windows that the database never heard of. Their numbers must not be used again."""
    return bool(await unknown_among(tiers.database, ARCHIVE, await _later_indexes(tiers)))


async def window_was_committed(tiers: Tiers) -> bool:
    """Of the window that the database knows as unfinished."""
    if not await _later_indexes(tiers):
        return False
    storage = await tiers.storages.archive()
    paths = await asyncio.to_thread(our_files, storage)
    head, unknown = await newest_index(tiers.database), await unknown_among(tiers.database, ARCHIVE, paths)
    # A later window, or a merge that took this one in.
    followed = any(Identity.of(path).last_window > (head.identity.last_window if head else 0) for path in unknown)
    return followed or bool(await missing_deposits(tiers.database, storage))


async def rewrite_was_committed(tiers: Tiers, paths: Sequence[str]) -> bool:
    """Of a merge or a retention that the database knows as unfinished. Its inputs are deleted only after the commit."""
    storage = await tiers.storages.archive()
    for path in paths:
        inputs = await parts_within(tiers.database, Identity.of(path))
        gone = await asyncio.to_thread(_absent, storage, [path, *(part.path for part in inputs)])
        if gone and path not in gone:
            return True
    return False


async def _later_indexes(tiers: Tiers) -> list[str]:
    storage = await tiers.storages.archive()
    head = await newest_index(tiers.database)
    newest = head.path.split("-")[0] if head else ""
    entries = await asyncio.to_thread(list, storage.walk(INDEX_FOLDER))
    return [path for path, _ in entries if path.endswith(Kind.LAST_VALUES) and path.split("-")[0] > newest]


def _absent(storage: Storage, paths: Iterable[str]) -> list[str]:
    absent = []
    for path in paths:
        try:
            storage.size(path)
        except NotFound:
            absent.append(path)
    return absent
