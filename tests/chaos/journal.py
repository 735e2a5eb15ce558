"""A server's own log of what it published, by the true clock. The server writes it, and the judge reads it."""

import json
import time
from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple


class Published(NamedTuple):
    """It took effect between `began` and `done`. Times are seconds since the Unix epoch."""

    value: object
    # The time that the server gave it, if the journal knows.
    stamp: float | None
    began: float
    # None if the server ended first, so that it may never have taken effect.
    done: float | None


class Journal:
    def __init__(self, path):
        # Unbuffered, so that `kill -9` loses no line.
        self._file = path.open("ab", buffering=0)

    @contextmanager
    def publishing(self, channel, value, stamp):
        self._write(channel=channel, began=time.time(), value=value, stamp=stamp)
        yield
        self._write(channel=channel, done=time.time())

    def close(self):
        self._file.close()

    def _write(self, **entry):
        self._file.write(json.dumps(entry).encode() + b"\n")


def read_journal(path):
    """Each channel's updates, oldest first."""
    updates = defaultdict(list)
    for entry in map(json.loads, path.read_text().splitlines() if path.exists() else ()):
        channel = updates[entry.pop("channel")]
        if "done" in entry:
            channel[-1] = channel[-1]._replace(**entry)
        else:
            channel.append(Published(done=None, **entry))
    return updates
