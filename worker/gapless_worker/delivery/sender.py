"""Delivers this worker's outbox, and those that dead workers left in the spool."""

import asyncio
import logging
from collections.abc import Sequence
from pathlib import Path

from gapless_worker.delivery.outbox import Outbox
from gapless_worker.delivery.publisher import Publisher
from gapless_worker.delivery.spool import Spool

log = logging.getLogger(__name__)

_ORPHANS_EVERY_SECONDS = 3.0


class Sender:
    def __init__(self, outbox: Outbox, spool_root: Path, redis_urls: Sequence[str]) -> None:
        self._outbox, self._spool_root, self._redis_urls = outbox, spool_root, redis_urls
        self._publisher = Publisher(outbox, redis_urls)
        self._adopted: list[Outbox] = []

    @property
    def unstored_bytes(self) -> int:
        return sum(outbox.size for outbox in (self._outbox, *self._adopted))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._publisher.run())
            tasks.create_task(self._spill())
            while True:
                for spool, records in await asyncio.to_thread(list, Spool.orphans(self._spool_root)):
                    self._adopted.append(Outbox(spool.folder.name, spool, 0, records))
                    tasks.create_task(self._deliver_orphan(self._adopted[-1]))
                await asyncio.sleep(_ORPHANS_EVERY_SECONDS)

    def hurry(self) -> None:
        self._publisher.eager = True

    async def _spill(self) -> None:
        while True:
            # Shielded, so that the books of the outbox match what the thread has written.
            await asyncio.shield(self._outbox.spill())
            await asyncio.sleep(0.25)

    async def _deliver_orphan(self, outbox: Outbox) -> None:
        if outbox.entries:
            log.info("sending %d batches that an earlier worker left in the spool", len(outbox.entries))
        publishing = asyncio.create_task(Publisher(outbox, self._redis_urls).run())
        try:
            while outbox.entries and not publishing.done():
                await asyncio.sleep(0.25)
        finally:
            publishing.cancel()
            self._adopted.remove(outbox)
            await outbox.close()
