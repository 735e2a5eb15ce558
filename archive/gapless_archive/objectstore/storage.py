"""A place for files: what a volume and S3 have in common. Every call blocks, so make it in a thread."""

import hashlib
import json
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import pyarrow as pa

from gapless_archive.model.errors import Conflict, Invalid, NotFound, StorageUnavailable

# Names that begin with this are Gapless's own. Readers of Parquet folders pass over them because of the dot.
RESERVED = ".gapless"
MARKER = f"{RESERVED}-storage"
# In the archive's storage. Its files live for minutes, and are not catalogued.
DEPOSITS_FOLDER = "_deposits"
CHUNK_BYTES = 1 << 20
MAX_PATH_BYTES = 800
MAX_NAME_BYTES = 255


class Fingerprint(NamedTuple):
    size: int
    # `sha256:` and 64 hexadecimal digits.
    checksum: str


class Entry(NamedTuple):
    path: str
    size: int


@dataclass
class Draft:
    """A file being written. Leave `file` open."""

    file: IO[bytes]
    # Set when the block of `Storage.create` has ended.
    fingerprint: Fingerprint = field(init=False)


def check_path(path: str) -> str:
    """Refuse a path that could lead out of a storage, or that is a second spelling of another path."""
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in path):
        raise Invalid(f"the path {path[:200]!r} has a control character or is not Unicode")
    names = path.split("/")
    if len(path.encode()) > MAX_PATH_BYTES or any(len(name.encode()) > MAX_NAME_BYTES for name in names):
        raise Invalid(f"a path may have {MAX_PATH_BYTES} bytes, and each name in it {MAX_NAME_BYTES}")
    if any(name in ("", ".", "..") for name in names):
        raise Invalid(f"the path {path!r} must be relative to its storage, with no empty name, `.` or `..` in it")
    if any(name.startswith(RESERVED) for name in names):
        raise Invalid(f"the path {path!r} has a name that begins with {RESERVED}, which is reserved")
    return path


def fingerprint_of(chunks: Iterator[bytes]) -> Fingerprint:
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        digest.update(chunk)
        size += len(chunk)
    return Fingerprint(size, f"sha256:{digest.hexdigest()}")


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: file.read(CHUNK_BYTES), b"")


class Storage(ABC):
    """Calls raise Invalid for a bad path, NotFound for a missing file and StorageUnavailable for the rest.

    A file counts as missing only while the marker is in place: an unmounted volume looks like an empty folder.
    """

    def __init__(self, name: str, identity: str) -> None:
        self.name = name
        # What the marker must say.
        self.identity = identity

    def open(self, path: str) -> pa.NativeFile:
        """A seekable file, for pyarrow.parquet for instance. Reading it may raise OSError."""
        with self._translating(path):
            return self._open(check_path(path))

    def size(self, path: str) -> int:
        with self._translating(path), self.open(path) as file:
            return int(file.size())

    def modified(self, path: str) -> float:
        """In Unix seconds."""
        with self._translating(path):
            return self._modified(check_path(path))

    def read(self, path: str) -> Iterator[bytes]:
        with self._translating(path), self.open(path) as file:
            yield from chunks_of(file)

    def read_ranges(self, path: str, ranges: Iterable[tuple[int, int]]) -> list[bytes]:
        """Each is a start and a size. One that passes the end of the file comes back short."""
        with self._translating(path), self.open(path) as file:
            end = file.size()
            return [file.read_at(size, start) if start < end else b"" for start, size in ranges]

    def fingerprint(self, path: str) -> Fingerprint:
        return fingerprint_of(self.read(path))

    @contextmanager
    def create(self, path: str, expected: Fingerprint | None = None) -> Iterator[Draft]:
        """Write a file that appears whole, durable and read back, or not at all.

        Nothing is overwritten. A file with the same content may be there already; another raises Conflict.
        """
        check_path(path)
        self.check()
        with self._translating(path), self._stage(path) as (file, publish):
            draft = Draft(file)
            yield draft
            file.seek(0)
            draft.fingerprint = fingerprint_of(chunks_of(file))
            if expected and draft.fingerprint != expected:
                raise Invalid(f"{path} should be {describe(expected)}, but is {describe(draft.fingerprint)}")
            self.check()
            published = publish()
            if self.fingerprint(path) != draft.fingerprint:
                if not published:
                    raise Conflict(f"storage {self.name} already has a different file at {path}")
                self._delete(path)
                raise StorageUnavailable(self.name, f"did not give back what was written to {path}")

    def put(self, path: str, pieces: Iterable[bytes | memoryview]) -> None:
        """As `create`, but it is not read back: for a file that has checksums of its own and will be read soon."""
        self.check()
        with self._translating(path), self._stage(check_path(path), cached=True) as (file, publish):
            file.writelines(pieces)
            if not publish():
                raise Conflict(f"storage {self.name} already has a file at {path}")
        self.check()

    def delete(self, path: str) -> None:
        """A file that is already gone is no error."""
        with self._translating(path):
            try:
                self._delete(check_path(path))
            except FileNotFoundError:
                self.check()

    def walk(self, folder: str = "") -> Iterator[Entry]:
        """Every file below a folder, in no order, but for Gapless's own."""
        self.check()
        with self._translating(folder):
            for entry in self._walk(folder and check_path(folder)):
                if not entry.path.rpartition("/")[2].startswith(RESERVED):
                    yield entry
        self.check()

    def check(self) -> None:
        found = self.read_marker()
        if found is None:
            raise StorageUnavailable(self.name, f"has no {MARKER}: is it mounted?")
        if found != self.identity:
            raise StorageUnavailable(self.name, f"has the {MARKER} of another storage")

    def read_marker(self) -> str | None:
        try:
            with self._open(MARKER) as file:
                return str(json.loads(file.read(4096))["id"])
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._fault(error) from error
        except (ValueError, LookupError, TypeError, Invalid) as error:
            raise StorageUnavailable(self.name, f"has an unreadable {MARKER}") from error

    def write_marker(self) -> None:
        try:
            with self._stage(MARKER) as (file, publish):
                file.write(json.dumps({"version": 1, "id": self.identity}).encode())
                publish()
        except OSError as error:
            raise self._fault(error) from error

    @abstractmethod
    def space(self) -> tuple[int, int] | None:
        """The free and the total bytes, if the storage can tell."""

    @contextmanager
    def _translating(self, path: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            self.check()
            raise NotFound(f"storage {self.name} has no file {path}") from None
        except OSError as error:
            raise self._fault(error) from error

    def _fault(self, error: OSError) -> StorageUnavailable:
        return StorageUnavailable(self.name, f"failed: {error}")

    @abstractmethod
    def _open(self, path: str) -> pa.NativeFile: ...

    @abstractmethod
    def _modified(self, path: str) -> float: ...

    @abstractmethod
    def _stage(
        self, path: str, *, cached: bool = False
    ) -> AbstractContextManager[tuple[IO[bytes], Callable[[], bool]]]:
        """A scratch file, and a function that gives it the path and says True, unless the path is taken.

        Unless `cached`, the next read of it comes from the storage itself.
        """

    @abstractmethod
    def _delete(self, path: str) -> None: ...

    @abstractmethod
    def _walk(self, folder: str) -> Iterator[Entry]: ...


def describe(fingerprint: Fingerprint) -> str:
    return f"{fingerprint.size} bytes with {fingerprint.checksum}"
