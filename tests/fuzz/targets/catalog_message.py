"""Any bytes as a message to the catalog: it is refused with a reason, or names only paths inside a storage."""

import os

from gapless_archive.catalog.messages import FileInput, parse_message
from gapless_archive.model.errors import Invalid


def fuzz(data: bytes) -> None:
    kind, _, body = data.partition(b" ")
    try:
        message = parse_message({b"type": kind, b"body": body})
    except Invalid:
        return
    if isinstance(message, FileInput):
        assert os.path.normpath(os.path.join("/storage", message.path)) == f"/storage/{message.path}"


def seeds() -> list[bytes]:
    return [
        b'file.input {"dataset": "d", "path": "a/b", "size": 1, "labels": {"kind": "raw"}}',
        b'file.process {"dataset": "d", "path": "c", "inputs": [{"storage": "tape", "path": "a/b"}]}',
        b'dataset.close {"dataset": "d", "files": ["a/b"]}',
    ]
