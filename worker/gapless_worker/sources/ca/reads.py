"""Single reads on a circuit, beside its subscriptions. None of them makes a record process."""

import asyncio
import itertools
from collections.abc import Callable, Sequence

from gapless_worker.sources.ca import protocol
from gapless_worker.sources.ca.payloads import TIME, Native, elements_of
from gapless_worker.sources.ca.protocol import Message

# Channels that are made for one read have numbers from here up, which no slot reaches.
FIRST_PASSING = 1 << 31
# The time that a gateway is given to connect to a name that it has been searched for.
GATEWAY_SECONDS = 1.0
_SEARCH_BY_TCP = 12

# Given None if the server has refused.
OnAnswer = Callable[[Message | None], None]


class Reads:
    def __init__(self, send: Callable[[bytes], None]) -> None:
        self._send = send
        self._count = itertools.count()
        # By the number of the read, or of the channel that is being made for one.
        self._waiting: dict[int, OnAnswer] = {}

    def read(self, server_id: int, data_type: int, elements: int, on_answer: OnAnswer) -> int:
        self._waiting[number := self._number()] = on_answer
        self._send(protocol.read(server_id, number, data_type, elements))
        return number

    def answer(self, number: int, message: Message | None) -> None:
        if on_answer := self._waiting.pop(number, None):
            on_answer(message)

    def forget(self, number: int) -> None:
        self._waiting.pop(number, None)

    async def read_all(self, minor_version: int, names: Sequence[str]) -> list[object]:
        """Each as a number, or as text if it is an enum. None for one that the server does not have."""
        padded = [protocol.padded(name.encode(errors="replace")) for name in names]
        values = await asyncio.gather(*map(self._read_by_name, padded))
        if values[0] is None and minor_version >= _SEARCH_BY_TCP:
            # A gateway serves only what it has been searched for.
            self._send(b"".join(protocol.search(name, 0) for name in padded))
            await asyncio.sleep(GATEWAY_SECONDS)
            values = await asyncio.gather(*map(self._read_by_name, padded))
        return values

    def _read_by_name(self, padded_name: bytes) -> asyncio.Future[object]:
        result: asyncio.Future[object] = asyncio.get_running_loop().create_future()

        def finish(value: object) -> None:
            if not result.done():
                result.set_result(value)

        def on_created(created: Message | None) -> None:
            if created is None:
                finish(None)
                return
            server_id, as_text = created.second, created.data_type in (Native.STRING, Native.ENUM)

            def on_value(message: Message | None) -> None:
                self._send(protocol.clear_channel(server_id, number))
                finish(next(iter(elements_of(message)[0].tolist()), None) if message else None)

            self.read(server_id, TIME + (Native.STRING if as_text else Native.DOUBLE), 1, on_value)

        self._waiting[number := self._number()] = on_created
        self._send(protocol.create_channel(padded_name, number))
        return result

    def _number(self) -> int:
        return FIRST_PASSING + next(self._count) % FIRST_PASSING
