"""The gRPC service that workers dial. A standby sends them on to the leader."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

import grpc

from gapless_operator.core.model.events import Event, Heard, StreamBroke
from gapless_protos.control_pb2 import FromMaster, FromWorker, Redirect
from gapless_protos.control_pb2_grpc import MasterServicer

# The core sends again what matters, so a worker that does not read simply misses messages.
_QUEUED_MESSAGES = 16

Outgoing = asyncio.Queue[FromMaster | None]


class MasterService(MasterServicer):
    def __init__(self, leader_address: Callable[[], str]) -> None:
        self._leader_address = leader_address
        self._listener: Callable[[Event], None] | None = None
        self._streams: dict[str, Outgoing] = {}
        self.newest_epoch = 0

    def open(self, listener: Callable[[Event], None]) -> None:
        self._listener = listener

    def close(self) -> None:
        """End every stream, so that the workers look for the next leader."""
        self._listener = None
        for outgoing in self._streams.values():
            _end(outgoing)
        self._streams = {}

    def send(self, session: str, message: FromMaster) -> None:
        if outgoing := self._streams.get(session):
            with suppress(asyncio.QueueFull):
                outgoing.put_nowait(message)

    async def Attach(
        self, request_iterator: AsyncIterator[FromWorker], context: grpc.aio.ServicerContext[FromWorker, FromMaster]
    ) -> AsyncIterator[FromMaster]:
        incoming = aiter(request_iterator)
        first = await anext(incoming, None)
        if first is None or not first.hello.session:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the first message must be a Hello with a session")
        session = first.hello.session
        self.newest_epoch = max(self.newest_epoch, first.hello.epoch)
        if (listener := self._listener) is None:
            yield FromMaster(link=first.link, redirect=Redirect(address=self._leader_address()))
            return
        if previous := self._streams.get(session):
            _end(previous)
        outgoing = self._streams[session] = Outgoing(_QUEUED_MESSAGES)
        link = first.link

        async def read() -> None:
            nonlocal link
            try:
                listener(Heard(session, first))
                async for message in incoming:
                    link = message.link
                    listener(Heard(session, message))
            finally:
                _end(outgoing)

        reader = asyncio.create_task(read())
        try:
            while message := await outgoing.get():
                yield message
        finally:
            reader.cancel()
            if self._streams.get(session) is outgoing:
                del self._streams[session]
                listener(StreamBroke(session, link))


def _end(outgoing: Outgoing) -> None:
    if outgoing.full():
        outgoing.get_nowait()
    outgoing.put_nowait(None)
