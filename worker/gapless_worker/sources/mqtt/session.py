"""The persistent session of one topic filter: connecting, subscribing, acknowledging and leaving."""

import asyncio
import logging
import random
import time
from typing import NamedTuple

from gapless_worker.sources.mqtt.broker import Broker
from gapless_worker.sources.mqtt.connection import Connection, Message
from gapless_worker.sources.mqtt.inbox import Inbox
from gapless_worker.sources.mqtt.witness import Witness

logger = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.25
LAST_RETRY_SECONDS = 2.5
STABLE_SECONDS = 5
# The next holder has the session from its CONNECT, and covers it only once it has the answer to its SUBSCRIBE.
OVERLAP_SECONDS = 1.5

# By client ID, across sources. A session that is leaving would otherwise throw its successor off the broker.
_leaving: dict[str, asyncio.Task[None]] = {}


class Receipts(NamedTuple):
    """Messages to acknowledge once they are stored. Only the connection that they came by can do that."""

    session: "Session"
    connection: Connection
    packet_ids: list[int]


class Session:
    def __init__(self, broker: Broker, topic_filter: str, inbox: Inbox, receipts: list[Receipts]) -> None:
        self._broker = broker
        self._filter = topic_filter
        self._inbox = inbox
        # The source's list, to which we add an entry for the first message after each `seal`.
        self._receipts = receipts
        self._open_receipts: Receipts | None = None
        self._client_id = broker.client_id(topic_filter)
        self._connection: Connection | None = None
        # When it stopped taking messages, which then wait for the next holder.
        self._quiet_ns: int | None = None
        self._witness: Witness | None = None
        self._succeeded = False
        self._left = False
        self._retry = FIRST_RETRY_SECONDS
        self._granted = broker.options.qos
        # Of the present connection.
        self._in_flight = 0
        self._resubscribed = self._last_was_retained = self._retained_may_follow = False
        self._task = asyncio.create_task(self._run(_leaving.get(self._client_id)))

    def quiesce(self) -> None:
        self._quiet_ns = self._quiet_ns or time.time_ns()

    @property
    def can_hand_over(self) -> bool:
        return bool(self._connection and self._connection.is_open and self._connection.session_lasts)

    def has_caught_up(self) -> bool:
        """A successor that connects before the broker has read the acknowledgements gets those messages again."""
        if self._witness:
            return self._succeeded
        return not (self._connection and self._connection.is_open) or self._connection.settle()

    def hand_over(self, witness: Witness) -> None:
        """Stay connected, so that the session is at no time without a holder."""
        self._witness = witness

    def seal(self) -> None:
        self._open_receipts = None

    def acknowledge(self, receipts: Receipts) -> None:
        if receipts.connection is self._connection and receipts.connection.is_open:
            receipts.connection.acknowledge(receipts.packet_ids)
            self._inbox.acknowledged(receipts.packet_ids)
            self._in_flight -= len(receipts.packet_ids)

    def replay(self, receipts: Receipts) -> None:
        """A broker sends a message again only on a new connection."""
        self._inbox.dropped(receipts.packet_ids)
        if self._connection:
            self._connection.abort("reconnecting, to fetch again what could not be stored")

    def leave(self, *, for_good: bool) -> asyncio.Task[None]:
        self._left = True
        self._task.cancel()
        task = asyncio.create_task(self._leave(_leaving.get(self._client_id), for_good))
        _leaving[self._client_id] = task
        return task

    async def _leave(self, predecessor: asyncio.Task[None] | None, for_good: bool) -> None:
        try:
            await asyncio.wait([self._task, *filter(None, [predecessor])])
            if self._connection:
                await self._connection.close()
            if for_good and self._broker.persistent:
                await self._erase()
        finally:
            if _leaving.get(self._client_id) is asyncio.current_task():
                del _leaving[self._client_id]

    async def _erase(self) -> None:
        connection = Connection(self._broker, self._client_id, persistent=False)
        try:
            await connection.open()
        except (OSError, ValueError) as error:
            logger.warning("the MQTT session %s is left on %s: %s", self._client_id, self._broker.endpoint, error)
        finally:
            await connection.close()

    async def _run(self, predecessor: asyncio.Task[None] | None) -> None:
        if predecessor:
            await asyncio.wait([predecessor])
        while not self._quiet_ns:
            connection = self._connection = Connection(
                self._broker, self._client_id, persistent=self._broker.persistent
            )
            try:
                await self._attend(connection)
            except (OSError, ValueError) as error:
                if await self._see_off(connection):
                    self._succeeded = True
                else:
                    since_ns = min(filter(None, [connection.heard_ns, self._quiet_ns]), default=None)
                    self._inbox.disconnect(f"the broker {self._broker.endpoint}: {error}", since_ns)
            await connection.close()
            await asyncio.sleep(self._retry * random.uniform(0.8, 1.2))
            self._retry = min(2 * self._retry, LAST_RETRY_SECONDS)

    async def _see_off(self, connection: Connection) -> bool:
        """Whether the connection has ended because the next holder took the session. Then wait for it to settle in."""
        # A reset discards what had not been read, and nothing repeats a message of QoS 0.
        unexplained = connection.hung_up or (connection.reset and self._granted > 0 and not self._inbox.saw_qos_0)
        if self._witness is None or not (connection.taken_over or unexplained):
            return False
        if not connection.taken_over and not await self._witness.answers():
            return False
        self._inbox.taken_over()
        await asyncio.sleep(OVERLAP_SECONDS)
        return True

    async def _subscribe(self, connection: Connection) -> None:
        """A session may exist without its subscription, and a retained message may have changed without being queued.

        So it is always made again. The retained messages that this repeats must not be mixed up with those of the
        first subscription, which the last holder may have left unacknowledged or which the broker sends only now.
        """
        qos, v5 = self._broker.options.qos, self._broker.options.version == "v5"
        if connection.session_present:
            if v5:
                self._granted = await connection.subscribe(self._filter, qos, repeat_retained=False)
                self._connect(connection)
            else:
                await connection.ping()
            while self._retained_may_follow:
                self._retained_may_follow = self._last_was_retained and self._in_flight > 0
                await connection.keep_alive()
            self._resubscribed = True
        self._granted = await connection.subscribe(self._filter, qos)
        self._connect(connection)
        self._inbox.subscribed()

    def _connect(self, connection: Connection) -> None:
        self._inbox.connect(kept=connection.session_present and self._granted > 0)

    async def _attend(self, connection: Connection) -> None:
        self._in_flight, self._open_receipts = 0, None
        self._resubscribed = self._last_was_retained = self._retained_may_follow = False
        connection.on_session = lambda present: self._inbox.begin(session_present=present)
        connection.on_message = lambda message: self._receive(connection, message)
        connection.on_delay = self._inbox.delayed
        await connection.open()
        await self._subscribe(connection)
        # Two holders that throw each other off do not last this long, and so back off.
        for _ in range(STABLE_SECONDS):
            await connection.keep_alive()
        self._retry = FIRST_RETRY_SECONDS
        while True:
            await connection.keep_alive()

    def _receive(self, connection: Connection, message: Message) -> None:
        # What is not acknowledged goes to the next holder, but at QoS 0 nothing does.
        if self._left or (connection.is_stale and message.qos):
            return
        if self._quiet_ns and message.qos:
            self._inbox.leave(message)
            return
        self._connect(connection)
        taken = self._inbox.take(message, repeated=self._resubscribed and message.retain and not message.dup)
        if not message.qos:
            return
        self._last_was_retained = message.retain
        self._retained_may_follow |= message.retain
        # Acknowledgements must keep the order of their messages.
        if not taken and not self._in_flight:
            connection.acknowledge([message.mid])
            return
        if self._open_receipts is None:
            self._open_receipts = Receipts(self, connection, [])
            self._receipts.append(self._open_receipts)
        self._open_receipts.packet_ids.append(message.mid)
        self._in_flight += 1
