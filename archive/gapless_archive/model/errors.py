"""Why a read could not be answered. Faults of PostgreSQL are gapless_common.database.UNAVAILABLE."""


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
    """Compaction has moved samples since the read was planned. It never leaves the store: the read is planned again."""
