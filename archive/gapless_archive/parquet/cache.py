"""Opening parts, and telling a damaged file from one that compaction has just replaced."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gapless_archive.catalog.errors import CatalogError, NotFound, StorageUnavailable
from gapless_archive.catalog.files import suspect_file
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import DamagedFile, Moved, Unreadable
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.file import DAMAGE, File, Footer
from gapless_archive.parquet.last_values import Notes, read_notes
from gapless_archive.parquet.parts import Part
from gapless_common.database import Database
from gapless_common.telemetry import tracing

T = TypeVar("T")

# A parsed footer takes about 10 kB for each row group.
_CACHED_ROW_GROUPS = 6000
_CACHED_NOTES = 3


class BadPart(Exception):
    def __init__(self, part: Part, reason: str) -> None:
        super().__init__(f"the archive's file {part.path} {reason}")
        self.part = part


@contextmanager
def open_part(storage: Storage, part: Part, footer: Footer | None = None) -> Iterator[File]:
    """Blocks. Raises BadPart or StorageUnavailable, also for what fails while the file is read."""
    try:
        try:
            with storage.open(part.path) as source:
                file = File(source, footer)
                if file.footer.identity != part.identity:
                    raise ValueError("it holds another file's contents")
                yield file
        except DAMAGE as error:
            # A bucket that is away and a file that has gone fail in the same way while they are read.
            storage.size(part.path)
            raise BadPart(part, f"is damaged: {str(error).strip()}") from error
    except NotFound as error:
        raise BadPart(part, "is missing") from error
    except CatalogError as error:
        raise BadPart(part, f"cannot be opened: {error}") from error


class Shelf:
    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._storages = storages
        # By path, which is never used twice.
        self._footers: OrderedDict[str, Footer] = OrderedDict()
        self._notes: OrderedDict[str, Notes] = OrderedDict()

    async def use(self, work: Callable[[Storage], T]) -> T:
        """Run something that opens parts, in a thread. Raises Moved or Unreadable."""
        try:
            return await asyncio.to_thread(work, await self._storages.archive())
        except StorageUnavailable as error:
            raise Unreadable(str(error)) from error
        except BadPart as error:
            async with self._database.connection() as connection:
                if not await connection.fetchval("SELECT true FROM parts WHERE file = $1", error.part.file):
                    raise Moved from None
                await suspect_file(connection, error.part.file)
            self._footers.pop(error.part.path, None)
            raise DamagedFile(str(error), error.part.path) from error

    async def read(self, part: Part, work: Callable[[File], T]) -> T:
        known = self._footers.get(part.path)

        def run(storage: Storage) -> tuple[Footer, T]:
            with open_part(storage, part, known) as file:
                return file.footer, work(file)

        with tracing.step("read file", path=part.path):
            self._footers[part.path], result = await self.use(run)
        self._footers.move_to_end(part.path)
        while not known and sum(len(footer.groups) + 1 for footer in self._footers.values()) > _CACHED_ROW_GROUPS:
            self._footers.popitem(last=False)
        return result

    async def footer(self, part: Part) -> Footer:
        return self._footers.get(part.path) or await self.read(part, lambda file: file.footer)

    async def notes(self, part: Part | None) -> Notes:
        if part is None:
            return Notes()
        notes = self._notes.pop(part.path, None) or await self.read(part, read_notes)
        self._notes[part.path] = notes
        if len(self._notes) > _CACHED_NOTES:
            self._notes.popitem(last=False)
        return notes
