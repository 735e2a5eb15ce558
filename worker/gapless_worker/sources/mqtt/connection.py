"""One connection to a broker. paho speaks the protocol, and asyncio does the I/O, so that nothing blocks."""

import asyncio
import io
import math
import resource
import select
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, cast

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gapless_worker.sources.mqtt.broker import Broker

KEEPALIVE_SECONDS = 5
REPLY_SECONDS = 10
# A broker that is silent for the first is asked, and what comes after the second has been held up.
QUIET_SECONDS, LATE_SECONDS = 1.5, 1.0
# `keep_alive` runs each second, unless the process stands still.
STALL_SECONDS = 2.5
# Acknowledgements wait for the archive, so the window must hold a second's worth of messages or more.
RECEIVE_MAXIMUM = 65535

_PINGREQ = b"\xc0\x00"

Message = MQTTMessage

# Those that hold a socket, across sources.
_connections: set["Connection"] = set()


class _Buffers:
    """What paho takes for its socket."""

    def __init__(self) -> None:
        self.incoming = io.BytesIO()
        self.outgoing = bytearray()

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self.outgoing += data
        return len(data)

    def setblocking(self, flag: bool) -> None:
        pass

    def close(self) -> None:
        pass


class _BufferedClient(Client):
    buffers: _Buffers
    on_pong: Callable[[], None]
    pings = pongs = 0

    def ping(self) -> None:
        self.pings += 1
        self.buffers.outgoing += _PINGREQ

    def _send_pingreq(self) -> Any:
        self.pings += 1
        return super()._send_pingreq()

    def _handle_pingresp(self) -> Any:
        self.pongs += 1
        self.on_pong()
        return super()._handle_pingresp()

    def _create_socket(self) -> Any:
        return self.buffers


class Connection(asyncio.Protocol):
    """Its coroutines raise OSError with a reason, or ValueError for a Secret that cannot be used."""

    def __init__(self, broker: Broker, client_id: str, *, persistent: bool) -> None:
        # Called before the first message, which may come in the same read, with whether the broker had the session.
        self.on_session: Callable[[bool], None] = lambda present: None
        self.on_message: Callable[[Message], None] = lambda message: None
        # Called with when the broker was last heard, if it has been slow to answer since.
        self.on_delay: Callable[[int], None] = lambda since_ns: None
        self.session_present = False
        # The broker has ended it, so what is still to be read is of unknown age, and the next holder may have it.
        self.is_stale = False
        self.heard_ns: int | None = None
        # False if a v5 broker has said that the session ends with the connection.
        self.session_lasts = persistent
        # How the broker ended it: by a reason code that says so, by closing it with no reason, or by resetting it.
        self.taken_over = self.hung_up = self.reset = False
        # The answer to this ping shows that the broker has read every acknowledgement.
        self._settling_ping = 0
        self._tended_at = self._asked_at = math.inf
        self._broker = broker
        self._persistent = persistent
        self._v5 = broker.options.version == "v5"
        self._transport: asyncio.Transport | None = None
        self._failure = ""
        self._reply: ReasonCode | None = None
        self._changed = asyncio.Event()
        self._closed = asyncio.Event()
        self._buffers = _Buffers()
        self._client = client = _BufferedClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self._v5 else not persistent,
            protocol=MQTTProtocolVersion.MQTTv5 if self._v5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.buffers, client.on_pong = self._buffers, self._changed.set
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = lambda _client, _data, _mid, codes, _properties: self._replied(codes[0])
        client.on_message = lambda _client, _data, message: self.on_message(message)

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._failure

    async def open(self) -> None:
        host, port = self._broker.endpoint.host, self._broker.endpoint.port
        # The worker's spool and its other sources need files too.
        if len(_connections) >= (most := resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2) > 0:
            raise ConnectionError(f"this worker has its {most} connections: use wildcards, or allow more open files")
        _connections.add(self)
        self._client.username_pw_set(*self._broker.credentials())
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                await asyncio.get_running_loop().create_connection(lambda: self, host, port, ssl=self._broker.tls())
        except TimeoutError:
            raise ConnectionError("no answer") from None
        except ssl.SSLCertVerificationError as error:
            raise ConnectionError(f"its certificate is not trusted ({error.verify_message}): see ca.crt") from None
        if self._v5:
            properties = cast(Any, Properties)(PacketTypes.CONNECT)
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
            expiry = min(max(int(self._broker.options.session_expiry), 1), 2**32 - 1)
            properties.SessionExpiryInterval = expiry if self._persistent else 0
            self._client.connect(host, port, KEEPALIVE_SECONDS, clean_start=not self._persistent, properties=properties)
        else:
            self._client.connect(host, port, KEEPALIVE_SECONDS)
        await self._await_reply("connection")

    async def subscribe(self, topic_filter: str, qos: int, *, repeat_retained: bool = True) -> int:
        """Returns the QoS that the broker granted. Only v5 can leave out the retained messages of a subscription."""
        if not repeat_retained:
            retained = SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
            self._client.subscribe(topic_filter, options=SubscribeOptions(qos, retainHandling=retained))
        else:
            self._client.subscribe(topic_filter, qos)
        return await self._await_reply("subscription")

    async def ping(self) -> None:
        self._client.ping()
        goal = self._client.pings
        await self._await(lambda: self._client.pongs >= goal, "ping")

    def settle(self) -> bool:
        """Whether the broker has read every acknowledgement. If that is not known, it is asked."""
        if self._client.pings < self._settling_ping:
            self._client.ping()
            self._flush()
        return self._client.pongs >= self._settling_ping

    async def keep_alive(self) -> None:
        """Wait for up to a second."""
        self._tended_at = time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._closed.wait()
        if not self._failure:
            self._note_end()
            if self._asked_at == math.inf and time.time_ns() - (self.heard_ns or 0) > QUIET_SECONDS * 1e9:
                self._asked_at = time.monotonic()
                self._client.ping()
            self._client.loop_misc()
            self._flush()
        if self._failure:
            raise ConnectionError(self._failure)

    def acknowledge(self, packet_ids: Iterable[int]) -> None:
        for packet_id in packet_ids:
            self._client.ack(packet_id, 1)
        self._flush()
        self._settling_ping = self._client.pings + 1

    def abort(self, reason: str) -> None:
        self._fail(reason)
        _connections.discard(self)
        if self._transport:
            self._transport.abort()

    async def close(self) -> None:
        """The broker hangs up first: a socket closed with unread data is reset, which may discard acknowledgements."""
        try:
            if self.is_open:
                self._fail("closed")
                self._client.disconnect()
                self._flush()
                with suppress(TimeoutError):
                    async with asyncio.timeout(3):
                        await self._closed.wait()
        finally:
            self.abort("closed")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        if not self._failure:
            self.hung_up, self.reset = error is None, isinstance(error, ConnectionResetError | BrokenPipeError)
        self._fail(f"the connection broke: {error}" if error else "the broker closed the connection")
        self._closed.set()

    def data_received(self, data: bytes) -> None:
        self._note_end()
        if not self.is_stale:
            if self.heard_ns and time.monotonic() - self._asked_at > LATE_SECONDS:
                self.on_delay(self.heard_ns)
            self.heard_ns, self._asked_at = time.time_ns(), math.inf
        incoming = self._buffers.incoming = io.BytesIO(data)
        while incoming.tell() < len(data) and not self._failure:
            if self._client.loop_read():
                self.abort("the reply is not MQTT of this version")

    def _note_end(self) -> None:
        """A session that does not last repeats nothing, so its messages are worth having unless they are old."""
        stalled = time.monotonic() - self._tended_at > STALL_SECONDS
        if (stalled or self.session_lasts) and self._transport and not self._transport.is_closing():
            ending = select.poll()
            ending.register(self._transport.get_extra_info("socket"), getattr(select, "POLLRDHUP", select.POLLHUP))
            self.is_stale |= bool(ending.poll(0))

    async def _await_reply(self, what: str) -> int:
        self._reply = None
        await self._await(lambda: self._reply is not None, what)
        reply = cast(ReasonCode, self._reply)
        if reply.is_failure:
            raise ConnectionError(f"the {what} was refused: {reply}")
        return int(reply.value)

    async def _await(self, answered: Callable[[], bool], what: str) -> None:
        self._flush()
        with suppress(TimeoutError):
            async with asyncio.timeout(REPLY_SECONDS):
                while not answered() and not self._failure:
                    self._changed.clear()
                    await self._changed.wait()
        if not answered():
            raise ConnectionError(self._failure or f"no answer to the {what}")

    def _flush(self) -> None:
        self._client.loop_write()
        if self._buffers.outgoing and self._transport and not self._transport.is_closing():
            self._transport.write(bytes(self._buffers.outgoing))
        self._buffers.outgoing.clear()

    def _replied(self, code: ReasonCode) -> None:
        self._reply = code
        self._changed.set()

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        self._changed.set()

    def _on_connect(self, _client: Client, _data: None, flags: ConnectFlags, code: ReasonCode, granted: object) -> None:
        self.session_lasts &= getattr(granted, "SessionExpiryInterval", None) != 0
        self.session_present = flags.session_present
        if not code.is_failure:
            self.on_session(flags.session_present)
        self._replied(code)

    def _on_disconnect(self, _client: Client, _data: None, flags: DisconnectFlags, code: ReasonCode, _: object) -> None:
        self.taken_over = code == "Session taken over"
        if flags.is_disconnect_packet_from_server or code == "Keep alive timeout":
            self._fail(f"the connection ended: {code}")
        else:
            self._fail("the reply is not MQTT of this version")
