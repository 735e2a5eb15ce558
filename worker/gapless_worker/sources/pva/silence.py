"""Finds the silences that a connection survives. p4p does not show its echoes, so a small get stands in for them."""

import asyncio
import time
from dataclasses import dataclass, field

from gapless_common.batch import Cause
from gapless_worker.source import Sink
from gapless_worker.sources.ca.connection import ECHO_AFTER, ECHO_LATE, LAG_MARGIN_NS
from gapless_worker.sources.pva.channel import Channel
from gapless_worker.sources.pva.client import SILENCE_SECONDS, Client

# A connection, as its client and the server's address.
_Key = tuple[Client, object]


@dataclass(eq=False)
class _Link:
    channels: dict[Channel, None] = field(default_factory=dict)
    heard_ns: int = 0
    question: asyncio.Task[None] | None = None


class SilenceWatch:
    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._links: dict[_Key, _Link] = {}
        self._keys: dict[Channel, _Key] = {}

    def heard(self, channel: Channel, client: Client, time_ns: int) -> None:
        if (key := self._keys.get(channel)) is None:
            key = self._keys[channel] = client, channel.server and channel.server.address
            self._links.setdefault(key, _Link()).channels[channel] = None
        self._links[key].heard_ns = time_ns

    def forget(self, channel: Channel) -> None:
        if key := self._keys.pop(channel, None):
            del (link := self._links[key]).channels[channel]
            if not link.channels:
                del self._links[key]
                if link.question:
                    link.question.cancel()

    def ask(self) -> None:
        quiet_ns = time.time_ns() - ECHO_AFTER * 1e9
        for (client, _), link in self._links.items():
            if link.heard_ns < quiet_ns and not link.question:
                link.question = asyncio.create_task(self._ask(client, link))

    async def _ask(self, client: Client, link: _Link) -> None:
        since_ns, name = link.heard_ns, next(iter(link.channels)).name.decode()
        answer = asyncio.create_task(client.read(name, 2 * SILENCE_SECONDS, "field(timeStamp)"))
        try:
            # In steps, so that a stall of this process counts as one.
            for _ in range(4):
                await asyncio.wait([answer], timeout=ECHO_LATE / 4)
            if not answer.done() and await answer is not None:
                handles = [channel.handle for channel in link.channels]
                self._sink.lagged(handles, since_ns - LAG_MARGIN_NS, time.time_ns(), Cause.UNVERIFIED)
        finally:
            answer.cancel()
        link.heard_ns, link.question = time.time_ns(), None
