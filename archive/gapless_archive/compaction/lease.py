"""A replica's lease on a kind of compaction. Under it, it writes files, and then puts them in place in one transaction.

    reserve in the catalog ─► write, sync, read back ─► commit: register, list in `parts`, retire what they replace

Until the commit no read knows of the files, and whoever takes the lease next has them deleted. The lease only saves
work: the commit checks that nobody has taken it since.
"""

import asyncio
import logging
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from typing import IO, NamedTuple

from gapless_archive.catalog.datasets import close_dataset, ensure_dataset, register_file, retire_files
from gapless_archive.catalog.deletion import delete_next
from gapless_archive.catalog.files import abandon_files, files_by_id, forget_reservations, reserve_file
from gapless_archive.catalog.storages import ARCHIVE
from gapless_archive.compaction.divergence import rewrite_was_committed, window_was_committed
from gapless_archive.objectstore.storage import Fingerprint, Storage
from gapless_archive.parquet.leases import Busy, LeaseName, LeaseRow
from gapless_archive.parquet.parts import SAMPLE_KINDS, Extent, Identity, Part, add_part, remove_parts
from gapless_archive.query.tiers import Tiers
from gapless_common.database import UNAVAILABLE, Connection
from gapless_common.telemetry import tracing

log = logging.getLogger(__name__)


OWNER = "archive"
_RENEWAL_SECONDS = 1
# A reservation must not expire by itself: in a restored database it may be that of a file that has replaced others.
_RESERVED = timedelta(days=100 * 365)


class Written(NamedTuple):
    part: Part
    fingerprint: Fingerprint


class Lease:
    def __init__(self, tiers: Tiers, name: LeaseName) -> None:
        self.tiers = tiers
        self._row = LeaseRow(name)
        self._written: list[Written] = []

    async def write(self, identity: Identity, fill: Callable[[Storage, IO[bytes]], Extent]) -> Part:
        """`fill` runs in a thread, and may open other parts."""
        await self.tiers.storages.archive()
        path = identity.path(secrets.token_hex(4))
        async with self.tiers.database.transaction() as connection:
            file = await reserve_file(connection, ARCHIVE, path, _RESERVED)
            await self._row.add_uncommitted(connection, file)

        def create(storage: Storage) -> Written:
            with tracing.step("write file", kind=str(identity.kind), path=path), storage.create(path) as draft:
                extent = fill(storage, draft.file)
            return Written(Part(file, path, identity, extent), draft.fingerprint)

        creation = asyncio.create_task(self.tiers.cache.use(create))
        try:
            self._written.append(await asyncio.shield(creation))
        except asyncio.CancelledError:
            # The thread goes on. Were the lease let go now, the file could appear after the next holder's sweep.
            await asyncio.gather(creation, return_exceptions=True)
            raise
        return self._written[-1].part

    @asynccontextmanager
    async def commit(self, replaced: Sequence[Part] = ()) -> AsyncIterator[Connection]:
        """Put in place what has been written, along with whatever the block does."""
        with tracing.step("commit", files=len(self._written)):
            async with self.tiers.database.transaction(timeout=600) as connection:
                await self._row.take_uncommitted(connection, commits=True)
                await remove_parts(connection, replaced)
                await register_parts(connection, self._written, replaced)
                # A read that has chosen one of them is planned again.
                await retire_files(connection, [part.file for part in replaced], OWNER)
                yield connection
        self._written = []
        if replaced:
            await self._sweep()

    async def _sweep(self) -> None:
        """The inspector would do it in a moment, but until then a user who reads the folder sees samples twice."""
        while await delete_next(self.tiers.database, self.tiers.storages):
            pass

    async def _inherit(self, uncommitted: list[int]) -> None:
        """Files that seem unfinished may be the only copy, if the database has forgotten their commit."""
        paths = [file["path"] for file in await files_by_id(self.tiers.database, uncommitted)]
        if await (
            window_was_committed(self.tiers) if self._row.name == "window" else rewrite_was_committed(self.tiers, paths)
        ):
            log.warning("the database is older than the storage, so %s is kept for `gapless rebuild`", ", ".join(paths))
            async with self.tiers.database.transaction() as connection:
                await forget_reservations(connection, await self._row.take_uncommitted(connection))
        await self.delete_uncommitted()

    async def delete_uncommitted(self) -> None:
        async with self.tiers.database.transaction() as connection:
            await abandon_files(connection, await self._row.take_uncommitted(connection))
        await self._sweep()

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            with suppress(*UNAVAILABLE, Busy):
                await self._row.renew(self.tiers.database)

    async def _disown(self) -> None:
        """The new holder's sweep may have come before these files appeared."""
        storage = await self.tiers.storages.archive()
        for written in self._written:
            await asyncio.to_thread(storage.delete, written.part.path)

    @classmethod
    @asynccontextmanager
    async def take(cls, tiers: Tiers, name: LeaseName) -> AsyncIterator["Lease"]:
        """Raises Busy, on entering or later."""
        lease = cls(tiers, name)
        uncommitted = await lease._row.acquire(tiers.database)
        renewal = asyncio.create_task(lease._renew())
        try:
            if uncommitted:
                await lease._inherit(uncommitted)
            yield lease
        except Busy:
            await lease._disown()
            raise
        finally:
            renewal.cancel()
            with suppress(*UNAVAILABLE, Busy):
                async with tiers.database.connection(timeout=5) as connection:
                    await lease._row.release(connection)


async def register_parts(
    connection: Connection, written: Sequence[Written], replaced: Sequence[Part] = (), *, found: bool = False
) -> None:
    """In closed datasets. Only a window's new samples are labelled `kind: samples`, so a Workflow meets each once.

    `found`: the files were not reserved, but found in the storage.
    """
    datasets = defaultdict(list)
    for each in written:
        datasets[_dataset_of(each.part.identity, fresh=not replaced and not found)].append(each)
    for (name, kind), members in datasets.items():
        labels = {"kind": kind}
        if kind != "samples-index":
            labels["from_ns"] = str(min(part.extent.first_time for part, _ in members))
            labels["to_ns"] = str(max(part.extent.last_time for part, _ in members) + 1)
        dataset = await ensure_dataset(connection, name, labels, owner=OWNER)
        for part, fingerprint in members:
            inputs = [old.file for old in replaced if old.identity.kind == part.identity.kind]
            reservation = None if found else part.file
            file = await register_file(
                connection, ARCHIVE, part.path, fingerprint, dataset, reservation=reservation, inputs=inputs
            )
            await add_part(connection, part._replace(file=file))
        await close_dataset(connection, dataset)


def _dataset_of(identity: Identity, *, fresh: bool) -> tuple[str, str]:
    if identity.kind not in SAMPLE_KINDS:
        return "samples-index", "samples-index"
    if fresh:
        return f"samples-{identity.last_window:09d}", "samples"
    return f"merged-samples-{identity.first_window:09d}-{identity.last_window:09d}", "merged-samples"
