"""Opening parts, with their footers and indexes cached, and telling a damaged file from one that was just replaced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from cachetools import LRUCache

from gapless_archive.catalog.files import suspect_file
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import DamagedFile, Moved, NotFound, Refused
from gapless_archive.objectstore.storage import Storage
from gapless_archive.parquet.file import DAMAGE, File, Footer
from gapless_archive.parquet.last_values import LastValueIndex, read_index
from gapless_archive.parquet.parts import Part, is_listed
from gapless_common.database import Database
from gapless_common.telemetry import tracing

T = TypeVar("T")

# A parsed footer takes about 10 kB for each row group.
_CACHED_ROW_GROUPS = 6000
_CACHED_INDEXES = 3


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
    except Refused as error:
        raise BadPart(part, f"cannot be opened: {error}") from error


class FileCache:
    def __init__(self, database: Database, storages: Storages) -> None:
        self._database = database
        self._storages = storages
        # By path, which is never used twice.
        self._footers = LRUCache[str, Footer](
            _CACHED_ROW_GROUPS, lambda footer: min(len(footer.groups) + 1, _CACHED_ROW_GROUPS)
        )
        self._indexes = LRUCache[str, LastValueIndex](_CACHED_INDEXES)

    async def use(self, work: Callable[[Storage], T]) -> T:
        """Run something that opens parts, in a thread. Raises Moved or Unreadable."""
        try:
            return await self._storages.in_archive(work)
        except BadPart as error:
            if not await is_listed(self._database, error.part):
                raise Moved from None
            await suspect_file(self._database, error.part.file)
            self._footers.pop(error.part.path, None)
            raise DamagedFile(str(error), error.part.path) from error

    async def read(self, part: Part, work: Callable[[File], T]) -> T:
        known = self._footers.get(part.path)

        def run(storage: Storage) -> tuple[Footer, T]:
            with open_part(storage, part, known) as file:
                return file.footer, work(file)

        with tracing.step("read file", path=part.path):
            self._footers[part.path], result = await self.use(run)
        return result

    async def footer(self, part: Part) -> Footer:
        return self._footers.get(part.path) or await self.read(part, lambda file: file.footer)

    async def index(self, part: Part | None) -> LastValueIndex:
        if part is None:
            return LastValueIndex()
        index = self._indexes[part.path] = self._indexes.get(part.path) or await self.read(part, read_index)
        return index
