"""Which driver serves a URL. A new one subclasses `Storage`, and is added here."""

from pathlib import Path

from gapless_archive.model.errors import Invalid
from gapless_archive.objectstore.s3 import Bucket
from gapless_archive.objectstore.volume import Volume


def storage_at(name: str, identity: str, url: str) -> Volume | Bucket:
    if url.startswith("s3://"):
        return Bucket(name, identity, url)
    if not url.startswith("/") or "\0" in url:
        raise Invalid("a storage is the absolute path of a folder, or s3://BUCKET/PREFIX")
    return Volume(name, identity, Path(url))


def overlap(one: Volume | Bucket, other: Volume | Bucket) -> bool:
    """Whether a file could be in both, so that deleting it from one would take it from the other."""
    first, second = (
        storage.root.resolve() if isinstance(storage, Volume) else Path(f"s3:{storage.endpoint}", storage.root)
        for storage in (one, other)
    )
    return first.is_relative_to(second) or second.is_relative_to(first)
