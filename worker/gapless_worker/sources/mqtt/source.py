"""The MQTT source: a session for each channel, whose messages are acknowledged once they are stored."""

import asyncio
import time
from collections import deque
from collections.abc import Mapping, Sequence

from gapless_common.resources.source import SourceSpec
from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.mqtt.broker import Broker
from gapless_worker.sources.mqtt.inbox import Inbox
from gapless_worker.sources.mqtt.payload import PayloadReader
from gapless_worker.sources.mqtt.session import Receipts, Session
from gapless_worker.sources.mqtt.topics import filter_fault
from gapless_worker.sources.mqtt.witness import Witness

# The sink does not say when it drops something; only its next callback shows it. With the broker's window full, no
# message would ask for one.
ASK_AGAIN_SECONDS = 5


class MqttSource(Source):
    resumable = True

    def __init__(self, context: SourceContext) -> None:
        super().__init__(context)
        self._broker = Broker(context)
        self._reader = PayloadReader(self._broker.options)
        self._sessions: dict[int, Session] = {}
        self._leaving: set[asyncio.Task[None]] = set()
        # Each with the handles that it serves.
        self._witnesses: dict[Witness, set[int]] = {}
        self._new_receipts: list[Receipts] = []
        # An entry for each callback that the sink owes, oldest first.
        self._unstored: deque[list[Receipts]] = deque()
        self._asked = 0.0

    def add(self, addresses: Mapping[int, str]) -> None:
        for handle, topic_filter in addresses.items():
            if fault := filter_fault(topic_filter):
                self.sink.disconnected([handle], fault)
            else:
                inbox = Inbox(handle, topic_filter, self._broker.options, self._reader, self.sink)
                self._sessions[handle] = Session(self._broker, topic_filter, inbox, self._new_receipts)

    def quiesce(self, handles: Sequence[int]) -> None:
        for handle in self._sessions.keys() & handles:
            self._sessions[handle].quiesce()
        self.poll()

    def hand_over(self, handles: Sequence[int], successor: SourceSpec | None) -> Sequence[int]:
        if successor and not self._broker.shares_sessions_with(successor):
            return []
        staying = [handle for handle in self._sessions.keys() & handles if self._sessions[handle].can_hand_over]
        if staying:
            self._witnesses[witness := Witness(self._broker)] = set(staying)
            for handle in staying:
                self._sessions[handle].hand_over(witness)
        return staying

    def has_caught_up(self, handle: int) -> bool:
        return handle not in self._sessions or self._sessions[handle].has_caught_up()

    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        for handle in self._sessions.keys() & handles:
            self._await_on_close(self._sessions.pop(handle).leave(for_good=for_good))
        for witness, served in list(self._witnesses.items()):
            served.difference_update(handles)
            if not served:
                del self._witnesses[witness]
                self._await_on_close(asyncio.create_task(witness.close()))

    def poll(self) -> None:
        if self._new_receipts or (self._unstored and time.monotonic() > self._asked + ASK_AGAIN_SECONDS):
            batch = self._new_receipts.copy()
            self._new_receipts.clear()
            for receipts in batch:
                receipts.session.seal()
            self._unstored.append(batch)
            self._asked = time.monotonic()
            self.sink.when_stored(lambda: self._stored(batch))

    async def close(self) -> None:
        await asyncio.gather(*self._leaving)

    def _await_on_close(self, task: asyncio.Task[None]) -> None:
        self._leaving.add(task)
        task.add_done_callback(self._leaving.discard)

    def _stored(self, batch: list[Receipts]) -> None:
        while (oldest := self._unstored.popleft()) is not batch:
            for receipts in oldest:
                receipts.session.replay(receipts)
        for receipts in batch:
            receipts.session.acknowledge(receipts)
