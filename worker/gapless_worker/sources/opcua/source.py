"""The OPC UA source: one session and one subscription for all channels, made again whenever they are lost."""

import asyncio
import logging
import random
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from asyncua import ua

from gapless_common.errors import cause_of
from gapless_common.resources.source import OpcUaOptions
from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.endpoint import parse_endpoint
from gapless_worker.sources.opcua.client import new_client
from gapless_worker.sources.opcua.nodes import Node, Origin, parse_address, parse_origin
from gapless_worker.sources.opcua.progress import MessageLost
from gapless_worker.sources.opcua.services import Services
from gapless_worker.sources.opcua.session import RETRY_SECONDS, Session
from gapless_worker.sources.opcua.sizes import Sizes
from gapless_worker.sources.secret import Secret

logger = logging.getLogger(__name__)


class OpcUaSource(Source):
    def __init__(self, context: SourceContext) -> None:
        super().__init__(context)
        self._endpoint = parse_endpoint(self.spec.endpoint, {"opc.tcp": 4840})
        self._options = self.spec.opcua or OpcUaOptions()
        self._secret = Secret(context.secret_dir)
        # As an origin names it.
        self._server = f"{self._endpoint}{self._endpoint.path}".replace(" ", "%20").rstrip("/")
        self._sizes = Sizes()
        self._nodes: dict[int, Node] = {}
        # Of channels that are about to be added.
        self._origins: dict[int, Origin] = {}
        self._session = Session(self.sink, self._server, self._nodes)
        self._task: asyncio.Task[None] | None = None
        # asyncua logs each failed connection at length. The reason reaches people through the channel's state.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    def add(self, addresses: Mapping[int, str]) -> None:
        for handle, address in addresses.items():
            try:
                self._nodes[handle] = Node(parse_address(address), self._origins.pop(handle, None))
                self._session.untried.add(handle)
            except ValueError as error:
                self.sink.disconnected([handle], str(error))
        self._session.wake.set()
        self._task = self._task or asyncio.create_task(self._run())

    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        for handle in handles:
            self._nodes.pop(handle, None)
            self._origins.pop(handle, None)
            self._session.unaudited.discard(handle)
            self._session.monitor.drop(handle)

    def keep_to(self, origins: Mapping[int, str]) -> None:
        session = self._session
        for handle, text in origins.items():
            origin = parse_origin(text)
            if handle not in self._nodes:
                self._origins[handle] = origin
            elif self._nodes[handle].change_over(origin):
                if item := session.monitor.by_handle.get(handle):
                    reason = f"changing over to {origin.uri}, the namespace that other holders have"
                    session.monitor.fail(item, reason, session.monitor.complete_ns(item))
                session.untried.add(handle)
                session.wake.set()

    def audit(self, handles: Sequence[int], *, doubted: bool) -> None:
        self._session.unaudited.update(handles)
        self._session.wake.set()

    def quiesce(self, handles: Sequence[int]) -> None:
        items = self._session.monitor.by_handle
        for handle in items.keys() & handles:
            items[handle].quiesced_ns = time.time_ns()

    def has_caught_up(self, handle: int) -> bool:
        """There is no need to ask: a server with nothing to send sends keep-alives."""
        monitor = self._session.monitor
        item = monitor.by_handle.get(handle)
        return item is None or item.quiesced_ns <= monitor.progress.complete_ns

    def poll(self) -> None:
        self._session.monitor.release_held(time.monotonic())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self) -> None:
        while True:
            client = None
            try:
                client = await new_client(self._endpoint, self._options, self._secret, self._sizes)
                await client.connect()
                await self._session.run(Services(client, self._options, self._sizes))
            except Exception as error:
                # asyncua raises whatever its decoders and ciphers do. Each costs one connection.
                logger.debug("lost %s", self._endpoint, exc_info=True)
                self._lose(error)
            finally:
                if client:
                    with suppress(Exception):
                        await asyncio.wait_for(client.disconnect(), RETRY_SECONDS)
                    if protocol := client.uaclient.protocol:
                        protocol.disconnect_socket()
            await asyncio.sleep(RETRY_SECONDS * random.uniform(0.25, 0.75))

    def _lose(self, error: Exception) -> None:
        lost, now = self._session, time.monotonic()
        if isinstance(error, MessageLost):
            lost.screens = True
            self._sizes.values_failed(self._sizes.values)
        self._session = Session(self.sink, self._server, self._nodes, screens=lost.screens)
        # Those whose value cannot be sent keep that reason.
        handles = [handle for handle, node in self._nodes.items() if node.unfit_until <= now]
        lost.monitor.lose(handles, f"the server {self._endpoint}: {_reason(error)}")


def _reason(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return f"it answers {ua.StatusCode(error.code).name}"
    if isinstance(error, TimeoutError):
        return "no answer"
    return cause_of(error)
