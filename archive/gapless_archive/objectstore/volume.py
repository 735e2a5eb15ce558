"""A storage in a folder. No symbolic link below the folder is ever followed."""

import errno
import os
import secrets
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from gapless_archive.model.errors import Invalid, StorageFull, StorageUnavailable
from gapless_archive.objectstore.storage import MARKER, RESERVED, Entry, Storage

_SCRATCH = f"{RESERVED}-part-"
# A scratch file that nothing has written to for this long was left by a process that died.
_SCRATCH_LIFETIME_SECONDS = 3600


class Volume(Storage):
    def __init__(self, name: str, identity: str, root: Path) -> None:
        super().__init__(name, identity)
        self.root = root

    def write_marker(self) -> None:
        try:
            self.root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._fault(error) from error
        super().write_marker()

    def space(self) -> tuple[int, int]:
        with self._translating(""):
            usage = shutil.disk_usage(self.root)
        return usage.free, usage.total

    def _fault(self, error: OSError) -> StorageUnavailable:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return StorageFull(self.name, "is full")
        return super()._fault(error)

    @contextmanager
    def _parent(self, path: str, *, make: bool = False) -> Iterator[tuple[int, str]]:
        """The folder that holds a path, and the last name.

        Each folder is opened from the one before, so swapping one for a link midway leads nowhere.
        """
        *folders, name = path.split("/")
        parent = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for folder in folders:
                if make:
                    with suppress(FileExistsError):
                        os.mkdir(folder, dir_fd=parent)
                        os.fsync(parent)
                above, parent = parent, os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
                os.close(above)
            yield parent, name
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENOTDIR, errno.EISDIR, errno.ENXIO):
                raise self._irregular(path) from None
            raise
        finally:
            os.close(parent)

    def _irregular(self, path: str) -> Invalid:
        return Invalid(f"{path} in storage {self.name} is not a regular file, or lies behind a symbolic link")

    def _open(self, path: str) -> pa.NativeFile:
        try:
            with self._parent(path) as (parent, name):
                # Without O_NONBLOCK, opening a named pipe would wait for a writer.
                descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        except PermissionError:
            # One file that its writer keeps to itself must not put the whole storage out of use.
            if path != MARKER:
                self.check()
            raise Invalid(f"Gapless has no permission to read {path} in storage {self.name}") from None
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise self._irregular(path)
        return pa.OSFile(descriptor)

    def _modified(self, path: str) -> float:
        with self._parent(path) as (parent, name):
            # A writer can set the time of modification back, but not this.
            return os.lstat(name, dir_fd=parent).st_ctime

    @contextmanager
    def _stage(self, path: str, *, cached: bool = False) -> Iterator[tuple[IO[bytes], Callable[[], bool]]]:
        scratch = _SCRATCH + secrets.token_hex(8)
        with self._parent(path, make=True) as (parent, name):

            def publish() -> bool:
                file.flush()
                os.fsync(file.fileno())
                if not cached and hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                published = _name_once(parent, scratch, name)
                os.fsync(parent)
                return published

            descriptor = os.open(scratch, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent)
            try:
                with open(descriptor, "w+b") as file:
                    yield file, publish
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(scratch, dir_fd=parent)

    def _delete(self, path: str) -> None:
        with self._parent(path) as (parent, name):
            if not stat.S_ISREG(os.lstat(name, dir_fd=parent).st_mode):
                raise self._irregular(path)
            os.unlink(name, dir_fd=parent)
            os.fsync(parent)

    def _walk(self, folder: str) -> Iterator[Entry]:
        """Also removes the scratch files of dead writers."""
        prefix = folder and f"{folder}/"
        below = []
        # Others delete while we look, and `lost+found` is closed to us.
        passed_over = (FileNotFoundError, PermissionError) if folder else (FileNotFoundError,)
        with suppress(*passed_over), self._parent(prefix) as (parent, _), os.scandir(parent) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    status = entry.stat(follow_symlinks=False)
                    if stat.S_ISDIR(status.st_mode):
                        below.append(prefix + entry.name)
                    elif entry.name.startswith(_SCRATCH) and time.time() - status.st_mtime > _SCRATCH_LIFETIME_SECONDS:
                        os.unlink(entry.name, dir_fd=parent)
                    else:
                        yield Entry(prefix + entry.name, status.st_size)
        for path in below:
            yield from self._walk(path)


def _name_once(folder: int, scratch: str, name: str) -> bool:
    try:
        os.link(scratch, name, src_dir_fd=folder, dst_dir_fd=folder)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        # Some network file systems have no hard links. There the check and the rename are two steps.
        with suppress(FileNotFoundError):
            os.lstat(name, dir_fd=folder)
            return False
        os.rename(scratch, name, src_dir_fd=folder, dst_dir_fd=folder)
    return True
