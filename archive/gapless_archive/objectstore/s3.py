"""A storage in an S3 bucket: `s3://BUCKET/PREFIX?endpoint=URL&region=NAME&credentials=NAME`."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa
from pyarrow import fs

from gapless_archive.model.errors import Invalid, StorageFull, StorageUnavailable
from gapless_archive.objectstore.storage import Entry, Storage, check_path, chunks_of

_OPTIONS = ("endpoint", "region", "credentials")
# S3 has no code for this, so each server that can fill up has its own.
_FULL = ("QuotaExceeded", "StorageFull", "InsufficientStorage", "HTTP status 507")


class Bucket(Storage):
    def __init__(self, name: str, identity: str, url: str) -> None:
        super().__init__(name, identity)
        parts = urlsplit(url)
        self._options = dict(parse_qsl(parts.query, keep_blank_values=True))
        if "@" in parts.netloc + self._options.get("endpoint", ""):
            raise Invalid("an S3 URL must hold no credentials: they come from the environment")
        if not parts.netloc or self._options.keys() - set(_OPTIONS):
            raise Invalid(f"an S3 URL is s3://BUCKET/PREFIX, with no parameters but {', '.join(_OPTIONS)}")
        self.root = check_path(f"{parts.netloc}{unquote(parts.path)}".rstrip("/"))
        self.endpoint = self._options.get("endpoint") or os.environ.get("AWS_ENDPOINT_URL", "")

    def space(self) -> None:
        return None

    @cached_property
    def _client(self) -> fs.S3FileSystem:
        keys = {}
        if name := self._options.get("credentials"):
            prefix = f"GAPLESS_S3_{name.upper().replace('-', '_')}"
            try:
                keys["access_key"] = os.environ[f"{prefix}_ACCESS_KEY_ID"]
                keys["secret_key"] = os.environ[f"{prefix}_SECRET_ACCESS_KEY"]
            except KeyError as error:
                raise StorageUnavailable(self.name, f"needs the variable {error.args[0]}") from None
        region = self._options.get("region") or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        return fs.S3FileSystem(
            region=region or "us-east-1",
            endpoint_override=self.endpoint or None,
            connect_timeout=5,
            request_timeout=30,
            # Else a part that fails is noticed only when the file is closed.
            background_writes=False,
            # A small file then takes one request.
            allow_delayed_open=True,
            **keys,
        )

    def _fault(self, error: OSError) -> StorageUnavailable:
        if any(code in str(error) for code in _FULL):
            return StorageFull(self.name, f"is full: {error}")
        return super()._fault(error)

    def _open(self, path: str) -> pa.NativeFile:
        return self._client.open_input_file(f"{self.root}/{path}")

    def _modified(self, path: str) -> float:
        if not (found := self._client.get_file_info(f"{self.root}/{path}")).is_file:
            raise FileNotFoundError(path)
        return float(found.mtime.timestamp())

    def _exists(self, path: str) -> bool:
        return bool(self._client.get_file_info(f"{self.root}/{path}").is_file)

    @contextmanager
    def _stage(self, path: str, *, cached: bool = False) -> Iterator[tuple[IO[bytes], Callable[[], bool]]]:
        # pyarrow cannot abort an upload: dropping the stream completes it. So none begins until the content is whole.
        def publish() -> bool:
            if self._exists(path):
                return False
            file.seek(0)
            try:
                with self._client.open_output_stream(f"{self.root}/{path}", compression=None) as upload:
                    for chunk in chunks_of(file):
                        upload.write(chunk)
            except OSError:
                if self._exists(path) and self.size(path) != file.seek(0, os.SEEK_END):
                    self._delete(path)
                raise
            return True

        with tempfile.TemporaryFile() as file:
            yield file, publish

    def _delete(self, path: str) -> None:
        self._client.delete_file(f"{self.root}/{path}")

    def _walk(self, folder: str) -> Iterator[Entry]:
        selector = fs.FileSelector(f"{self.root}/{folder}".rstrip("/"), recursive=True, allow_not_found=True)
        for info in self._client.get_file_info(selector):
            if info.is_file:
                yield Entry(info.path.removeprefix(f"{self.root}/"), info.size)
