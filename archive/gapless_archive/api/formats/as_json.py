"""A table as a JSON object with a list for each column. That cannot be streamed, so a reply is one page."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gapless_archive.api.formats.frame import Frame, length
from gapless_archive.api.formats.json_values import dumps, plain_array, plain_values
from gapless_common.samples import Samples

MAX_ROWS = 2_000_000
MAX_VALUE_BYTES = 128 * 2**20


def json_columns(frame: Frame) -> dict[str, Any]:
    columns = {}
    for name, column in frame.items():
        if isinstance(column, Samples):
            columns[name] = plain_values(column)
        elif column.dtype.kind == "M":
            columns[f"{name}_ns"] = plain_array(column.view(np.int64))
        else:
            columns[name] = plain_array(column)
    return columns


class JsonPage:
    def __init__(self, limit: int = MAX_ROWS) -> None:
        self.rows = 0
        self.value_bytes = 0
        # The time of the first row that did not fit.
        self.next_time: int | None = None
        self._limit = limit
        self._lists: dict[str, list[bytes]] = {}

    def add(self, frame: Frame) -> None:
        sizes = np.zeros(length(frame), np.int64)
        for column in frame.values():
            if isinstance(column, Samples):
                sizes += column.sizes()
        room = min(
            self._limit - self.rows, int(np.searchsorted(sizes.cumsum(), MAX_VALUE_BYTES - self.value_bytes)) + 1
        )
        if self.value_bytes >= MAX_VALUE_BYTES or room < 0:
            room = 0
        if room < len(sizes):
            room = self._end_page(frame, room)
            frame = {name: column[:room] for name, column in frame.items()}
        self.rows += length(frame)
        self.value_bytes += int(sizes[:room].sum())
        for name, values in json_columns(frame).items():
            parts = self._lists.setdefault(name, [])
            if len(values):
                parts.append((b"," if parts else b"") + dumps(values)[1:-1])

    def _end_page(self, frame: Frame, room: int) -> int:
        """Samples with equal times stay together, so that a time is enough to say where the next page begins."""
        column = frame["time"]
        assert not isinstance(column, Samples)
        time = np.ma.getdata(column).view(np.int64)
        if room:
            room += int(np.argmax(np.append(time[room:] != time[room - 1], True)))
        if room < len(time):
            self.next_time = int(time[room])
        return room

    def parts(self, heading: Mapping[str, object]) -> Iterator[bytes]:
        yield dumps(heading)[:-1]
        for position, (name, parts) in enumerate(self._lists.items()):
            yield (b"," if heading or position else b"") + dumps(name) + b":["
            yield from parts
            yield b"]"
        yield b"}"
