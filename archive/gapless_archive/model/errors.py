"""Why a request or a read fails. Each message is fit to show to a user.

Faults of PostgreSQL are gapless_common.database.UNAVAILABLE.
"""

from collections.abc import Sequence


class Refused(Exception):
    """A request that would fail again if it were repeated."""

    # Of an HTTP reply.
    status = 400


class Invalid(Refused):
    pass


class NotFound(Refused):
    status = 404


class Conflict(Refused):
    status = 409


class StorageUnavailable(Exception):
    """The storage is unmounted, unreachable or failing. Trying later may succeed.

    This is no OSError, so that it is never taken for a fault of PostgreSQL.
    """

    state = "UNAVAILABLE"

    def __init__(self, storage: str, message: str) -> None:
        super().__init__(f"storage {storage} {message}")
        self.storage = storage


class StorageFull(StorageUnavailable):
    state = "FULL"


class BadQuery(ValueError):
    pass


class UnknownChannels(NotFound):
    def __init__(self, names: Sequence[str]) -> None:
        listed = ", ".join(repr(name) for name in names[:10])
        rest = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
        super().__init__(f"unknown channel{'s' if len(names) > 1 else ''} {listed}{rest}")


class Unreadable(Exception):
    """Samples that the read needs are in a file that is damaged or missing, or on a storage that is away."""


class DamagedFile(Unreadable):
    """Trying later will not help until someone restores the file."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


class FellBehind(Exception):
    """A live reader was so slow that samples which it had not seen have left PostgreSQL."""


class Moved(Exception):
    """Compaction has moved samples meanwhile. No caller of the Reader sees it: the read is planned again."""
