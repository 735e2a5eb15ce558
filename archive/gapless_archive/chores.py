"""Work that a process repeats until it is told to stop."""

import logging
from collections.abc import Awaitable, Callable

from redis import RedisError

from gapless_archive.model.errors import Refused, StorageUnavailable
from gapless_common.database import UNAVAILABLE
from gapless_common.errors import cause_of
from gapless_common.process import Process

log = logging.getLogger(__name__)


async def repeat(process: Process, name: str, chore: Callable[[], Awaitable[bool | None]], pause: float = 1) -> None:
    """Do a chore again at once while it says that it found work, and otherwise after a pause."""
    complaint = ""
    while not process.stopping.is_set():
        busy = None
        try:
            busy, complaint = await chore(), ""
        except Exception as error:
            if repr(error) != complaint:
                expected = isinstance(error, (*UNAVAILABLE, RedisError, StorageUnavailable, Refused))
                log.warning("%s waits: %s", name, cause_of(error), exc_info=not expected)
            complaint = repr(error)
        if not busy:
            await process.pause(pause)
