"""A write's bytes as rows that each fill one page of PostgreSQL, which is the cheapest thing that it can store.

A larger value would be cut into four times as many rows of a TOAST table, each inserted and logged by itself.
"""

from typing import Any

import numpy as np

from gapless_archive.model.columns import Column, run_starts
from gapless_archive.model.errors import Moved
from gapless_common.database import USE_INDEXES, Connection

# What a page of 8 KiB leaves for `data`. It is part of the stored format.
PAGE_BYTES = 8096
_NUMBER_BITS = 24

# A row in PostgreSQL's binary COPY format: the number of fields, then each with its length.
_FIELDS = [("count", ">i2"), ("w", ">i4"), ("write", ">i8"), ("n", ">i4"), ("number", ">i4"), ("length", ">i4")]
_COPIED = np.dtype([*_FIELDS, ("data", "u1", PAGE_BYTES)])
_COPY_HEADER, _COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


class Pages:
    """Laid out for COPY. Given records, asyncpg would first ask the server for the table's types."""

    def __init__(self, data: bytes) -> None:
        whole, rest = divmod(len(data), PAGE_BYTES)
        count, start = whole + bool(rest), len(_COPY_HEADER)
        self._buffer = np.empty(start + count * _COPIED.itemsize + len(_COPY_TRAILER), np.uint8).data
        self._rows = rows = np.frombuffer(self._buffer, _COPIED, count, start)
        rows["count"], rows["w"], rows["n"], rows["number"], rows["length"] = 3, 8, 4, np.arange(count), PAGE_BYTES
        rows["data"][:whole] = np.frombuffer(data, np.uint8, whole * PAGE_BYTES).reshape(whole, PAGE_BYTES)
        rows["data"][whole:, :rest], rows["length"][whole:] = np.frombuffer(data, np.uint8)[len(data) - rest :], rest
        self._buffer = self._buffer[: len(self._buffer) - (count * PAGE_BYTES - len(data))]
        self._buffer[:start], self._buffer[-len(_COPY_TRAILER) :] = _COPY_HEADER, _COPY_TRAILER

    async def insert(self, connection: Connection, write: int) -> None:
        if len(self._rows):
            self._rows["write"] = write
            # asyncpg takes a buffer, though its stubs do not say so.
            source: Any = self._buffer
            await connection.copy_to_table("pages", source=source, format="binary")


async def fetch_ranges(connection: Connection, writes: Column, starts: Column, sizes: Column) -> list[memoryview]:
    """These ranges of these writes' bytes. Raises Moved."""
    firsts = writes << _NUMBER_BITS | starts // PAGE_BYTES
    counts = (starts + sizes - 1) // PAGE_BYTES - starts // PAGE_BYTES + 1
    keys = np.unique(np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum()))
    runs = run_starts(keys - np.arange(len(keys)))
    numbers = keys & (1 << _NUMBER_BITS) - 1
    # OFFSET makes it a lookup for each run, and so keeps their order.
    query = """SELECT data FROM unnest($1::bigint[], $2::integer[], $3::integer[]) run(write, first, last), LATERAL (
                   SELECT data FROM pages WHERE write = run.write AND number BETWEEN first AND last
                   ORDER BY number OFFSET 0) page"""
    wanted = (keys[runs] >> _NUMBER_BITS, numbers[runs], numbers[np.roll(runs, -1) - 1])
    await connection.execute(f"BEGIN; {USE_INDEXES}; SET LOCAL enable_bitmapscan = off")
    pages = [row[0] for row in await connection.fetch(query, *(column.tolist() for column in wanted))]
    await connection.execute("COMMIT")
    if len(pages) < len(keys):
        raise Moved
    lengths = np.fromiter(map(len, pages), np.int64, len(pages))
    data = memoryview(b"".join(pages))
    places = (np.cumsum(lengths) - lengths)[np.searchsorted(keys, firsts)] + starts % PAGE_BYTES
    return [data[place : place + size] for place, size in zip(places.tolist(), sizes.tolist(), strict=True)]
