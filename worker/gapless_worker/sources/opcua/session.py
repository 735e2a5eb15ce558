"""One session with a server: gives each node a monitored item, listens, and reads what needs checking."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

from asyncua import ua

from gapless_common.remarks import Topic
from gapless_worker.source import Sink
from gapless_worker.sources.opcua.client import REPLY_SECONDS
from gapless_worker.sources.opcua.monitor import Item, Monitor
from gapless_worker.sources.opcua.nodes import Node, Origin
from gapless_worker.sources.opcua.progress import Progress
from gapless_worker.sources.opcua.services import Services
from gapless_worker.sources.opcua.values import is_gone

RETRY_SECONDS = 2
NODES_PER_STEP = 500
# A message that is this much later than the keep-alive was due has been held up.
_LATE_SECONDS = 1.5
# Trying a value that cannot be sent may cost all nodes their connection, so each try waits longer.
_UNFIT_SECONDS = (10, 60, 600, 3600)
_UNFIT = "its value is too large for the server's messages, or cannot be decoded"


class Session:
    """`nodes` is the source's own table, which may change at any await."""

    def __init__(self, sink: Sink, server: str, nodes: Mapping[int, Node], *, screens: bool = False) -> None:
        self.monitor = Monitor(sink)
        # Each value is read before it is monitored, since one of them may have cost an earlier session a message.
        self.screens = screens
        # Channels that are to get a monitored item now, and those that are to be read.
        self.untried = set(nodes)
        self.unaudited: set[int] = set()
        self.wake = asyncio.Event()
        self._sink, self._server, self._nodes = sink, server, nodes
        self._unchecked: list[Item] = []

    async def run(self, services: Services) -> None:
        """Until it raises the reason that the session is lost."""
        began_ns = time.time_ns()
        self.monitor.progress = Progress(*await services.subscribe(), began_ns)
        listening = asyncio.create_task(self._listen(services))
        listening.add_done_callback(lambda _: self.wake.set())
        retried = time.monotonic()
        try:
            while not listening.done():
                self.wake.clear()
                if time.monotonic() > retried + RETRY_SECONDS:
                    retried = time.monotonic()
                    self.untried.update(self.monitor.failed)
                    self.monitor.failed.clear()
                    await self._check(services)
                await self._tend(services)
                if not self.untried:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(RETRY_SECONDS / 4):
                            await self.wake.wait()
        except Exception:
            # If both have failed, the request has only followed.
            if not listening.done():
                raise
        finally:
            if not listening.cancel():
                # asyncio logs an exception that nobody has looked at.
                listening.exception()
        listening.result()

    async def _listen(self, services: Services) -> None:
        """One request at a time: what the server has not been asked for stays in its queues, where a loss shows."""
        try:
            while True:
                asked_ns, keepalive = time.time_ns(), self.monitor.progress.keepalive
                async with asyncio.timeout(keepalive + REPLY_SECONDS):
                    self.monitor.on_publish(*await services.publish())
                if time.time_ns() - asked_ns > (keepalive + _LATE_SECONDS) * 1e9:
                    self._sink.delayed(list(self.monitor.by_handle), asked_ns)
        except TimeoutError:
            raise ConnectionError("it has stopped publishing") from None

    async def _tend(self, services: Services) -> None:
        monitor = self.monitor
        unwanted, monitor.unwanted = monitor.unwanted, []
        await services.release(unwanted)
        await self._create(services)
        outdated, monitor.outdated = list(monitor.outdated), set()
        await self._describe(services, outdated)
        await self._audit(services)

    async def _create(self, services: Services) -> None:
        monitor = self.monitor
        handles = [self.untried.pop() for _ in range(min(NODES_PER_STEP, len(self.untried)))]
        # An item that is begun before the first await is dropped if its channel is removed meanwhile.
        items = [monitor.begin(h) for h in handles if h in self._nodes and h not in monitor.by_handle]
        origins = self._locate(items, await services.namespaces()) if items else {}
        if self.screens:
            await self._screen(services, list(origins))
        await self._describe(services, list(filter(monitor.holds, origins)))
        items = list(filter(monitor.holds, origins))
        results = await services.monitor({item.key: item.node_id for item in items})
        for item, result in zip(items, results, strict=True):
            monitor.created(item, result, services.options.queue_size)
            if monitor.holds(item):
                remark = self._nodes[item.handle].settle(origins[item], item.node_id.NamespaceIndex)
                self._sink.served_by([item.handle], str(origins[item]))
                self._sink.remark([item.handle], Topic.AMBIGUOUS, remark)

    def _locate(self, items: list[Item], uris: list[str]) -> dict[Item, Origin]:
        origins = {}
        for item in filter(self.monitor.holds, items):
            node = self._nodes[item.handle]
            if time.monotonic() < node.unfit_until:
                self.monitor.fail(item, _UNFIT)
                continue
            try:
                item.node_id, origins[item] = node.locate(self._server, uris)
            except LookupError as error:
                self.monitor.fail(item, str(error))
                if not node.address.uri:
                    self._sink.remark([item.handle], Topic.AMBIGUOUS, f"{error}.")
        return origins

    async def _screen(self, services: Services, items: list[Item]) -> None:
        async for index, data in services.values([item.node_id for item in items]):
            if data is None and self.monitor.holds(items[index]):
                node = self._nodes[items[index].handle]
                node.unfit_until = time.monotonic() + _UNFIT_SECONDS[min(node.unfit_count, len(_UNFIT_SECONDS) - 1)]
                node.unfit_count += 1
                self.monitor.fail(items[index], _UNFIT)

    async def _describe(self, services: Services, items: list[Item]) -> None:
        for item, metadata in zip(items, await services.describe([item.node_id for item in items]), strict=True):
            item.metadata = metadata
            if item.connected and self.monitor.holds(item):
                self._sink.describe(item.handle, metadata)

    async def _audit(self, services: Services) -> None:
        handles, self.unaudited, asked_ns = self.unaudited, set(), time.time_ns()
        items = [item for item in map(self.monitor.by_handle.get, handles) if item and item.connected]
        # A server that is slow to read its devices, or refuses to, may still publish.
        with suppress(TimeoutError, ua.UaStatusCodeError):
            async for index, data in services.values([item.node_id for item in items]):
                if data is not None:
                    self.monitor.on_read(items[index], data, asked_ns)

    async def _check(self, services: Services) -> None:
        """Some servers say nothing when a monitored node is deleted, so ask for each in turn."""
        monitor = self.monitor
        unchecked = self._unchecked or list(monitor.by_handle.values())
        items, self._unchecked = unchecked[:NODES_PER_STEP], unchecked[NODES_PER_STEP:]
        asked_ns = time.time_ns()
        for item, data in zip(items, await services.classes([item.node_id for item in items]), strict=True):
            if is_gone(data) and monitor.holds(item):
                monitor.fail(item, f"the node is gone from the server: {data.StatusCode.name}", monitor.alive_ns(item))
            item.seen_ns = asked_ns
