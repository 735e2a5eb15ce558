"""The channels on one connection to a server, from their creation to their updates. It does no I/O."""

import functools
import math
import time
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

from gapless_common.metadata import Metadata
from gapless_common.samples import ValueType
from gapless_worker.source import Sink
from gapless_worker.sources.ca import protocol
from gapless_worker.sources.ca.channel import Channel
from gapless_worker.sources.ca.framing import MAX_PAYLOAD, Frame
from gapless_worker.sources.ca.inbox import Inbox
from gapless_worker.sources.ca.payloads import CONTROL, LAYOUTS, TIME, Native, metadata_of, text
from gapless_worker.sources.ca.protocol import HEADER, Command, Message, ProtocolError
from gapless_worker.sources.ca.reads import FIRST_PASSING, Reads
from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.allowance import Allowance, allowance_by_name, look_up_allowance
from gapless_worker.sources.epics.audits import Audits
from gapless_worker.sources.epics.sought import report_disconnected

LARGE_BYTES = 64 * 1024

# A subscription's number is its channel's slot, with one of these in the top byte.
_SCALAR, _ARRAY, _METADATA = 0, 1 << 24, 2 << 24
_SLOT = _ARRAY - 1


class Lane(IntEnum):
    """Which of a server's circuits a channel belongs on, by the most that one of its updates can hold."""

    SMALL = 0
    # A scalar does not wait behind a waveform, nor share its gap if the waveforms cannot be read in time.
    LARGE = 1
    # An update over the limit ends its connection, so a channel that could send one has a connection to itself.
    ALONE = 2


class Route(NamedTuple):
    server: Address
    lane: Lane


class Router(Protocol):
    """Takes the channels that leave a circuit."""

    # The longest that a gateway takes to drop the channels of an IOC that has fallen silent.
    gateway_notice_ns: int

    def attach(self, channel: Channel, route: Route) -> None: ...

    def search_again(self, channel: Channel, *, eager: bool) -> None: ...

    def server_is_back(self) -> None: ...


class Circuit:
    def __init__(
        self, number: int, route: Route, send: Callable[[bytes], None], inbox: Inbox, sink: Sink, router: Router
    ) -> None:
        self.number = number
        self.route = route
        # By slot.
        self.channels: dict[int, Channel] = {}
        self._send = send
        self._inbox = inbox
        self._sink = sink
        self._router = router
        self._minor_version = 0
        # Slots of channels that have left, which the server may still name. True once it was asked to clear them.
        self._leaving: dict[int, bool] = {}
        self._unreadable: set[int] = set()
        self._reads, self._doubts = Reads(send), Audits()
        # By slot, the number of the channel's latest read.
        self._last_reads: dict[int, int] = {}
        self._handlers: dict[int, Callable[[Message], None]] = {
            Command.VERSION: self._on_version,
            Command.EVENT_ADD: self._on_update,
            Command.READ_NOTIFY: self._on_read,
            Command.ERROR: self._on_error,
            Command.CLEAR_CHANNEL: self._on_cleared,
            Command.CREATE_CHANNEL: self._on_created,
            Command.ACCESS_RIGHTS: self._on_access_rights,
            Command.CREATE_FAILED: lambda message: self._on_gone(message.first, "refused to connect the channel"),
            Command.SERVER_DISCONNECT: self._on_dropped,
        }

    def attach(self, channel: Channel) -> None:
        channel.circuit, channel.slot, channel.server_id = self.number, self._inbox.reserve(), None
        self.channels[channel.slot] = channel
        self._send(protocol.create_channel(protocol.padded(channel.name), channel.slot))

    def detach(self, channel: Channel) -> None:
        self._forget(channel)
        self._inbox.ignore(channel.slot)
        self._leaving[channel.slot] = channel.server_id is not None
        if channel.server_id is not None:
            self._send(protocol.clear_channel(channel.server_id, channel.slot))

    def leave(self, channel: Channel, reason: str) -> None:
        self._interrupt([channel], reason)
        self.detach(channel)

    def audit(self, channel: Channel, *, doubted: bool) -> None:
        async def look_up_and_read() -> None:
            read_all = functools.partial(self._reads.read_all, self._minor_version)
            self._read(channel, await look_up_allowance(channel.target, read_all))

        if doubted:
            self._doubts.start(channel.handle, look_up_and_read)
        else:
            self._read(channel, allowance_by_name(channel.target))

    def handle(self, frame: Frame) -> None:
        """Raises ProtocolError."""
        if isinstance(frame, memoryview):
            self._inbox.add_scalars(self.number, frame)
        elif handler := self._handlers.get(frame.command):
            handler(frame)

    def report_unanswered(self) -> None:
        """A gateway that has lost a server may accept its channels and then say nothing."""
        silent = [c for slot, c in self.channels.items() if not c.reason and not self._inbox.is_live(slot)]
        report_disconnected(self._sink, silent, f"{self.route.server} knows the channel, but has sent no value")

    def end(self, reason: str, since_ns: int | None = None) -> list[Channel]:
        """The connection is gone. Returns the channels that were on it."""
        channels = list(self.channels.values())
        self._interrupt(channels, reason, since_ns)
        for slot in (*self.channels, *self._leaving):
            self._inbox.release(slot)
        for channel in channels:
            self._forget(channel)
        self._leaving.clear()
        return channels

    def _forget(self, channel: Channel) -> None:
        del self.channels[channel.slot]
        self._unreadable.discard(channel.slot)
        self._doubts.drop(channel.handle)
        self._reads.forget(self._last_reads.pop(channel.slot, 0))
        channel.circuit = None

    def _interrupt(self, channels: list[Channel], reason: str, since_ns: int | None = None) -> None:
        for channel in channels:
            if self._inbox.interrupt(channel.slot):
                channel.reason = ""
        report_disconnected(self._sink, channels, reason, since_ns)

    def _give_up(self, channel: Channel, what_it_did: str, since_ns: int | None = None) -> None:
        self._interrupt([channel], f"{self.route.server} {what_it_did}", since_ns)
        self.detach(channel)
        self._router.search_again(channel, eager=False)

    def _on_version(self, message: Message) -> None:
        self._minor_version = message.elements

    def _on_created(self, message: Message) -> None:
        slot, server_id = message.first, message.second
        if (channel := self.channels.get(slot)) is None:
            self._reads.answer(slot, message)
            if self._leaving.get(slot) is False:
                self._leaving[slot] = True
                self._send(protocol.clear_channel(server_id, slot))
            return
        if channel.server_id is not None:
            raise ProtocolError("a channel was created twice")
        channel.server_id, channel.native, channel.capacity = server_id, message.data_type, message.elements
        if (layout := LAYOUTS.get(channel.native)) is None:
            self._give_up(channel, f"gives the channel the type {channel.native}, which cannot be read")
            return
        size = layout.bytes_for(channel.capacity)
        lane = Lane.SMALL if size <= LARGE_BYTES else Lane.LARGE if size <= MAX_PAYLOAD else Lane.ALONE
        if lane > self.route.lane:
            self.detach(channel)
            self._router.attach(channel, Route(self.route.server, lane))
            return
        if channel.overdue and not channel.refused:
            self._router.server_is_back()
        self._subscribe(channel, server_id)

    def _subscribe(self, channel: Channel, server_id: int) -> None:
        """Metadata is asked for first, so that it is there when the first value comes."""
        slot, native = channel.slot, channel.native
        is_string = native == Native.STRING
        number_type = ValueType.FLOAT64 if is_string else LAYOUTS[native].stored
        self._inbox.admit(slot, self.number, channel.handle, number_type, channel.target)
        if is_string:
            self._sink.describe(channel.handle, Metadata(elements=channel.capacity if channel.capacity > 1 else None))
        else:
            # The limits of integers are asked for as doubles too, since only those can say that they are not set.
            data_type = CONTROL + (Native.ENUM if native == Native.ENUM else Native.DOUBLE)
            self._send(protocol.subscribe(server_id, _METADATA | slot, data_type, 1, protocol.PROPERTY))
        kind = _SCALAR if channel.capacity == 1 else _ARRAY
        self._send(protocol.subscribe(server_id, kind | slot, *self._form_of(channel), channel.target.mask))

    def _form_of(self, channel: Channel) -> tuple[int, int]:
        """The data type and the count in which its value is asked for."""
        if channel.capacity == 1:
            return TIME + (Native.STRING if channel.native == Native.STRING else Native.DOUBLE), 1
        return TIME + channel.native, 0 if self._minor_version >= protocol.DYNAMIC_ARRAYS else channel.capacity

    def _read(self, channel: Channel, allowance: Allowance) -> None:
        def on_answer(message: Message | None) -> None:
            if message is None or not self._inbox.is_live(channel.slot):
                return
            update = self._inbox.as_update(channel.slot, message, is_array=channel.capacity != 1)
            if not channel.target.follows_alarms:
                update = update._replace(severity=self._inbox.last_severity(channel.slot))
            # An Update cannot say that an array is one of enums, so it would never equal a delivered one.
            deadband = math.inf if channel.native == Native.ENUM and channel.capacity != 1 else allowance.deadband
            self._sink.audited(channel.handle, update, deadband=deadband, delay=allowance.delay)

        if channel.server_id is not None:
            self._reads.forget(self._last_reads.get(channel.slot, 0))
            self._last_reads[channel.slot] = self._reads.read(channel.server_id, *self._form_of(channel), on_answer)

    def _on_read(self, message: Message) -> None:
        self._reads.answer(message.second, message if message.first == protocol.NORMAL else None)

    def _on_update(self, message: Message) -> None:
        status, kind, slot = message.first, message.second & ~_SLOT, message.second & _SLOT
        channel = self.channels.get(slot)
        if channel is None or channel.server_id is None:
            return
        if kind == _METADATA:
            if status == protocol.NORMAL and message.payload:
                self._sink.describe(channel.handle, metadata_of(message, channel.native, channel.capacity))
        elif status == protocol.NO_READ_ACCESS:
            self._deny(channel)
        elif status != protocol.NORMAL:
            self._interrupt([channel], f"{self.route.server} cannot read the value (Channel Access status {status})")
        elif message.payload:
            self._inbox.add_one(self.number, slot, message, is_array=kind == _ARRAY)
        else:
            self._give_up(channel, "cancelled the subscription")

    def _on_access_rights(self, message: Message) -> None:
        if (channel := self.channels.get(message.first)) is None:
            return
        if not message.second & protocol.READ_RIGHT:
            self._unreadable.add(channel.slot)
            self._deny(channel)
        elif channel.slot in self._unreadable:
            self._unreadable.remove(channel.slot)
            # An IOC repeats the value when it grants access, but not every server does.
            if channel.server_id is not None and not self._inbox.is_live(channel.slot):
                self.detach(channel)
                self._router.attach(channel, self.route)

    def _deny(self, channel: Channel) -> None:
        self._interrupt([channel], f"{self.route.server} gives this user and host no read access")

    def _on_error(self, message: Message) -> None:
        if len(message.payload) < HEADER.size:
            raise ProtocolError("an error does not say which request failed")
        command, size, _, _, first, second = HEADER.unpack_from(message.payload)
        why = text(bytes(message.payload[HEADER.size + (protocol.EXTENSION.size if size == 0xFFFF else 0) :][:300]))
        if command == Command.CREATE_CHANNEL:
            self._on_gone(first, f"refused to connect the channel: {why!r}")
        elif command == Command.READ_NOTIFY:
            self._reads.answer(second, None)
        # Values are worth having even if their units are refused.
        is_value = command == Command.EVENT_ADD and second & ~_SLOT != _METADATA
        if is_value and (channel := self.channels.get(second & _SLOT)):
            remedy = ""
            if message.second == protocol.TOO_LARGE and (layout := LAYOUTS.get(channel.native)):
                remedy = f"; start the server with EPICS_CA_MAX_ARRAY_BYTES={layout.bytes_for(channel.capacity) + 100}"
            self._give_up(channel, f"cannot send the value: {why!r}{remedy}")

    def _on_cleared(self, message: Message) -> None:
        if self._leaving.get(message.second):
            del self._leaving[message.second]
            self._inbox.release(message.second)

    def _on_dropped(self, message: Message) -> None:
        since_ns = None
        if (channel := self.channels.get(message.first)) and self._inbox.is_live(channel.slot):
            earliest_ns = self._inbox.emptied_ns - self._router.gateway_notice_ns
            since_ns = min(max(self._sink.heard_ns(channel.handle), earliest_ns), time.time_ns())
        self._on_gone(message.first, "dropped the channel", since_ns)

    def _on_gone(self, slot: int, what_it_did: str, since_ns: int | None = None) -> None:
        if slot >= FIRST_PASSING:
            self._reads.answer(slot, None)
        elif channel := self.channels.get(slot):
            channel.server_id = None
            self._give_up(channel, what_it_did, since_ns)
        if self._leaving.pop(slot, None) is not None:
            self._inbox.release(slot)
