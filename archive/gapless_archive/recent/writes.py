"""Putting samples into PostgreSQL."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from itertools import chain, compress
from typing import Literal

import numpy as np

from gapless_archive.model.columns import Column
from gapless_archive.recent.blocks import blob_bytes, cut_blocks
from gapless_archive.recent.deposits import CHECKSUM_BYTES, MAGIC, Depositor
from gapless_archive.recent.pages import Pages
from gapless_common.database import Connection
from gapless_common.samples import Samples

Origin = Literal["worker", "backfill", "carried"]

# Blocks whose values average the first are deposited, if they come to the second together. Less is not worth a file.
_LARGE_VALUE_BYTES = 1024
_LEAST_DEPOSIT_BYTES = 2 << 20


class Write:
    """Made before its transaction begins, so that no lock is held while the samples are sorted."""

    def __init__(self, samples: Samples, origin: Origin) -> None:
        self._directory, self._blocks = cut_blocks(samples)
        self._origin = origin

    @asynccontextmanager
    async def transaction(self, connection: Connection, depositor: Depositor | None) -> AsyncIterator[None]:
        """One in which to `insert`, begun after the large values have been deposited."""
        deposit, may_be_committed = await self._deposit(depositor) if depositor else 0, False
        try:
            async with connection.transaction():
                yield
                may_be_committed = True
        except Exception:
            # Or else each attempt at a database that is full would leave a file.
            if depositor and deposit and not may_be_committed:
                await depositor.withdraw(deposit)
            raise

    async def insert(self, connection: Connection, watermarks: Mapping[int, int] | None = None) -> int:
        """Takes no lock that another writer could want. Returns the write's id."""
        paged = self._directory["deposit"] == 0
        sizes = self._directory["stored"][paged]
        self._directory["start"][paged] = np.cumsum(sizes) - sizes
        write = await insert_directory(connection, self._directory, self._origin, watermarks or {})
        await Pages(b"".join(chain.from_iterable(compress(self._blocks, paged.tolist())))).insert(connection, write)
        return write

    async def _deposit(self, depositor: Depositor) -> int:
        directory = self._directory
        large = blob_bytes(directory) // _LARGE_VALUE_BYTES >= directory["rows"]
        sizes = directory["stored"][large] + CHECKSUM_BYTES
        if sizes.sum() < _LEAST_DEPOSIT_BYTES:
            return 0
        directory["deposit"][large] = deposit = await depositor.put(list(compress(self._blocks, large)))
        directory["start"][large] = len(MAGIC) + np.cumsum(sizes) - sizes
        return deposit


async def insert_directory(
    connection: Connection, directory: Column, origin: Origin, watermarks: Mapping[int, int]
) -> int:
    """The row of a write that has one deposit at most. Returns its id, which is also set in the directory."""
    write: int = await connection.fetchval("SELECT nextval('writes_id_seq')")
    directory["write"] = write
    await connection.execute(
        """INSERT INTO writes (id, origin, blocks, bytes, directory, deposit, sessions, watermarks)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8)""",
        *(write, origin, len(directory), int(directory["bytes"].sum()), directory.tobytes()),
        *(int(directory["deposit"].max(initial=0)), list(watermarks), list(watermarks.values())),
    )
    return write
