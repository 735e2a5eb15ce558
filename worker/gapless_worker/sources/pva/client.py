"""Monitors and reads in p4p, whose threads fill a queue for each and say only that it is no longer empty."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import psutil
from p4p.client import raw

from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.records import Mask

# A server that is silent for this long is given up. It is asked for an echo every 3 s.
SILENCE_SECONDS = 8


class Reach(NamedTuple):
    """Where a client searches."""

    addresses: tuple[Address, ...] = ()
    name_servers: tuple[Address, ...] = ()
    broadcast: bool = False


class Loss(NamedTuple):
    reason: str
    # The server was there, and would not serve the channel.
    is_refusal: bool


class Client:
    """One p4p context, with its own thread, searches and connections. It closes with its last user."""

    def __init__(self, reach: Reach, port: int, unused: Callable[["Client"], None]) -> None:
        configuration = {
            "EPICS_PVA_ADDR_LIST": " ".join(map(str, reach.addresses)),
            "EPICS_PVA_NAME_SERVERS": " ".join(map(str, reach.name_servers)),
            "EPICS_PVA_AUTO_ADDR_LIST": "YES" if reach.broadcast else "NO",
            "EPICS_PVA_BROADCAST_PORT": str(port),
            # PVXS waits a third longer than it is told to.
            "EPICS_PVA_CONN_TMO": str(SILENCE_SECONDS * 3 / 4),
        }
        self.reach = reach
        self.context = raw.Context("pva", conf=configuration, useenv=False, nt=False)
        self._unused = unused
        self._users = 0

    def retain(self) -> "Client":
        self._users += 1
        return self

    def release(self) -> None:
        self._users -= 1
        if not self._users:
            self._unused(self)
            self.context.close()

    async def read(self, name: str, seconds: float, request: str | None = None) -> Any:
        """The structure, or None if there is none in time. A get that does not ask for processing causes none."""
        loop = asyncio.get_running_loop()
        result: asyncio.Future[Any] = loop.create_future()

        def finish(answer: Any) -> None:
            if not result.done():
                result.set_result(None if isinstance(answer, Exception) else answer)

        with suppress(TimeoutError, RuntimeError):
            operation = self.context.get(name, lambda answer: loop.call_soon_threadsafe(finish, answer), request)
            try:
                async with asyncio.timeout(seconds):
                    return await result
            finally:
                operation.close()
        return None


class Monitor:
    def __init__(
        self, client: Client, name: str, mask: Mask, queue_size: int, ready: Callable[["Monitor"], None]
    ) -> None:
        """`ready` is called on another thread."""
        self.queue_size = queue_size
        # An IOC that serves with PVXS applies the mask. Other servers ignore it.
        events = "_".join(str(event.name) for event in mask)
        request = f"record[queueSize={queue_size},DBE={events}]field()"
        self._subscription = client.context.monitor(name, lambda: ready(self), request=request)
        self.client = client.retain()

    def take(self, most: int) -> Iterator[Any]:
        """Structures, and a Loss for each loss of the channel. `ready` is called again only if this runs dry."""
        for _ in range(most):
            if (item := self._subscription.pop()) is None:
                return
            yield _loss(item) if isinstance(item, Exception) else item

    def close(self) -> None:
        self._subscription.close()
        # The subscription refers back to this object, and would wait for the cycle collector.
        del self._subscription
        self.client.release()


def open_connections() -> set[tuple[Address, int]]:
    """Each server with the local port. p4p does not say whether a channel was lost with its connection."""
    connections = psutil.Process().net_connections("tcp")
    ends = ((c.raddr, c.laddr) for c in connections if c.status == psutil.CONN_ESTABLISHED)
    return {(Address(far[0].removeprefix("::ffff:"), far[1]), near[1]) for far, near in ends if far and near}


def _loss(error: Exception) -> Loss:
    if isinstance(error, raw.Finished):
        return Loss("the server ended the subscription", True)
    if isinstance(error, raw.Disconnected):
        return Loss("lost the connection to the server", False)
    return Loss(f"the server refused the subscription: {str(error)[:300]!r}", True)
