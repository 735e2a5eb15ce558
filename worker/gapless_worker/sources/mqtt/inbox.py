"""Passes the messages of one topic filter to the sink, each once, and says what is missing between them."""

import time
import zlib
from collections import defaultdict

from gapless_common.batch import MARGIN_NS
from gapless_common.receipts import NEW_SECONDS, make_receipt
from gapless_common.remarks import Topic
from gapless_common.resources.source import MqttOptions
from gapless_common.samples import Flag
from gapless_worker.source import Sink, Update
from gapless_worker.sources.mqtt.connection import Message
from gapless_worker.sources.mqtt.numbering import Numbering
from gapless_worker.sources.mqtt.payload import PayloadReader, as_it_came
from gapless_worker.sources.mqtt.stamps import ZoneCheck
from gapless_worker.sources.mqtt.topics import channel_name, is_wildcard

# A message that arrives this soon after resuming may have waited in the broker.
_BACKLOG_NS = 60 * 10**9
# A broker that has a backlog sends at least this many messages without waiting, and is never silent for this long.
_LEAST_WINDOW = 10
_IDLE_SECONDS = 2
_CURRENT_NS = 2 * 10**9
# A move delays messages by 1.5 s at most, unless a machine is overloaded.
_LONGEST_WAIT_NS = 2 * 10**9
_CROWDED = "It matches more topics than source.mqtt.maxTopics. Messages of the others are stored under its own name."


class Inbox:
    def __init__(self, handle: int, topic_filter: str, options: MqttOptions, reader: PayloadReader, sink: Sink) -> None:
        self._handle = handle
        self._wildcard = is_wildcard(topic_filter)
        self._options = options
        self._reader = reader
        self._sink = sink
        self._children: dict[str, int] = {}
        self._crowded = False
        # The hash and the packet ID of each channel's latest message.
        self._latest: dict[int, tuple[int, int]] = {}
        # By packet ID, the hash of each delivered message that the broker may send again.
        self._unacknowledged: dict[int, int] = {}
        self._numbering = Numbering()
        self._previous_ns = 0
        self._connected = False
        self.saw_qos_0 = False
        self._stream = zlib.crc32(topic_filter.encode())
        self._new_until = 0.0
        self._zone_checks: defaultdict[int, ZoneCheck] = defaultdict(ZoneCheck)
        # Of the present connection.
        self._saw_loss = self._draining = False
        self._taken, self._taken_at = 0, 0.0
        # The channels that have had a new message, and the time of the last message that was sent again behind one.
        self._advanced: set[int] = set()
        self._straggler_ns = 0
        # When the channel resumed, as long as nothing shows that the broker dropped a message until then.
        self._resumed_ns: int | None = None
        # By channel, when the first message was left for the next holder that has no time to be stored under.
        self._left_ns: dict[int, int] = {}

    def begin(self, *, session_present: bool) -> None:
        self._saw_loss, self._draining = False, session_present
        self._taken, self._taken_at = 0, time.monotonic()
        self._advanced, self._straggler_ns = set(), time.time_ns()
        self._new_until = self._new_until or time.monotonic() + NEW_SECONDS
        if session_present:
            self._numbering.reconnected()
        else:
            self._numbering = Numbering()
            self._unacknowledged.clear()

    def connect(self, *, kept: bool) -> None:
        if not self._connected:
            self._connected = True
            kept = kept and not self.saw_qos_0
            self._sink.connected([self._handle], resumed=kept and self._options.trust_broker, kept=kept)
            self._resumed_ns = time.time_ns() if kept else None

    def subscribed(self) -> None:
        self._draining &= self._taken >= _LEAST_WINDOW

    def disconnect(self, reason: str, since_ns: int | None) -> None:
        self._sink.disconnected([self._handle], reason, since_ns if self._connected else None)
        self._connected = False

    def delayed(self, since_ns: int) -> None:
        self._sink.delayed([self._handle], since_ns)

    def acknowledged(self, packet_ids: list[int]) -> None:
        self._numbering.acknowledged(time.monotonic())
        for packet_id in packet_ids:
            self._unacknowledged.pop(packet_id, None)

    def dropped(self, packet_ids: list[int]) -> None:
        """These never reached the archive, so they are new when they come again."""
        self._latest.clear()
        for packet_id in packet_ids:
            self._unacknowledged.pop(packet_id, None)

    def leave(self, message: Message) -> None:
        """The next holder will take it."""
        now = time.time_ns()
        if (
            not message.retain
            and abs(now - (self._reader.read(bytes(message.payload), now).time_ns or 0)) > _CURRENT_NS
        ):
            self._left_ns.setdefault(self._channel(_topic(message)), now)

    def taken_over(self) -> None:
        """The next holder stores those messages under their arrival, and cannot know how long they have waited."""
        now = time.time_ns()
        for handle, since_ns in self._left_ns.items():
            if now - since_ns > _LONGEST_WAIT_NS:
                self._sink.lagged([handle], since_ns - MARGIN_NS, now)

    def take(self, message: Message, *, repeated: bool = False) -> bool:
        """`repeated`: a retained message, sent since the subscription was made again. False if it is known."""
        now = time.time_ns()
        if message.qos == 0 and not message.retain:
            self._note_qos_0()
        if message.qos and self._numbering.skips(message.mid, time.monotonic()):
            self._saw_loss = True
            self._sink.lagged([self._handle], self._loss_began(now), now)
        topic, payload = _topic(message), bytes(message.payload)
        digest = hash((topic, payload))
        # At QoS 1 it has come through the session's queue before, unless that has dropped messages.
        if repeated and message.qos and not self._saw_loss:
            # Its acknowledgement waits for those before it.
            if self._unacknowledged:
                self._unacknowledged[message.mid] = digest
            return False
        waited = self._may_have_waited(message)
        if message.qos:
            if message.dup and self._unacknowledged.get(message.mid) == digest:
                return True
            self._unacknowledged[message.mid] = digest
        handle = self._channel(topic)
        latest, self._latest[handle] = self._latest.get(handle, (None, 0)), (digest, message.mid)
        if message.retain and latest[0] == digest:
            return True
        update = self._reader.read(payload, self._previous_ns if waited and self._previous_ns else now)
        # Its acknowledgement was lost. One without a time may be an equal message under an ID that is used again.
        if message.dup and update.time_ns is not None and latest == (digest, message.mid):
            return True
        if self._wildcard and handle == self._handle:
            update = Update({"topic": topic, "payload": as_it_came(payload)}, update.time_ns, flags=Flag.UNPARSED)
        flags, time_ns, receipt = update.flags, update.time_ns, 0
        if message.retain:
            flags |= Flag.INITIAL
        elif time_ns and abs(now - time_ns) < _CURRENT_NS:
            # A broker keeps the order, so its backlog is over.
            self._draining = False
        if message.dup:
            flags |= Flag.REDELIVERED
        elif not message.retain:
            self._advanced.add(handle)
        # A broker should send these first. Under its arrival, one that comes later would pass for the newest value.
        if time_ns is None and message.dup and handle in self._advanced:
            self._straggler_ns += 1
            update = update._replace(time_ns=self._straggler_ns)
        # A message with its own time needs no receipt to be recognised.
        elif time_ns is None:
            number = message.mid if message.qos and (message.dup or self._numbering.distinct) else 0
            receipt = make_receipt(self._stream, number, new=time.monotonic() < self._new_until)
        elif time_ns and self._is_in_another_zone(handle, time_ns, now, waited):
            flags, time_ns = flags | Flag.RETIMED, None
        self._sink.deliver_one(handle, update._replace(flags=flags, receipt=receipt))
        plausible = time_ns and 0 < now - time_ns < self._options.session_expiry * 1e9
        self._previous_ns = time_ns if time_ns and plausible else time.time_ns()
        return True

    def _may_have_waited(self, message: Message) -> bool:
        """One that comes again was in flight to the last holder, which in a move was a moment ago."""
        now, before = time.monotonic(), self._taken_at
        self._taken, self._taken_at = self._taken + 1, now
        if now - before > _IDLE_SECONDS and not self._unacknowledged:
            self._draining = False
        return message.retain or (self._draining and not message.dup)

    def _is_in_another_zone(self, handle: int, time_ns: int, now: int, waited: bool) -> bool:
        check = self._zone_checks[handle]
        hours, is_off = check.hours, check.is_off(time_ns, now, waited=waited)
        if check.hours != hours:
            self._sink.remark([handle], Topic.CLOCK, check.remark)
        return is_off

    def _loss_began(self, now: int) -> int:
        """A full queue drops what comes after the backlog, and so was sent before the backlog arrived."""
        since = min(self._previous_ns or now, now)
        if self._resumed_ns is not None and since < self._resumed_ns + _BACKLOG_NS:
            return min(since, self._resumed_ns - 10**9)
        return since

    def _note_qos_0(self) -> None:
        """A broker keeps no such message while nobody is connected, so the time before resuming was not covered."""
        self.saw_qos_0 = True
        if self._resumed_ns is not None:
            since = max(self._resumed_ns - int(self._options.session_expiry * 1e9), 0)
            self._sink.lagged([self._handle], since, self._resumed_ns)
            self._resumed_ns = None

    def _channel(self, topic: str) -> int:
        if self._wildcard and topic not in self._children:
            if len(self._children) < self._options.max_topics:
                self._children[topic] = self._sink.child(self._handle, channel_name(topic))
            elif not self._crowded:
                self._crowded = True
                self._sink.crowded(self._handle)
                self._sink.remark([self._handle], Topic.DELIVERY, _CROWDED)
        return self._children.get(topic, self._handle)


def _topic(message: Message) -> str:
    try:
        return message.topic
    except UnicodeDecodeError as error:
        # A broker must refuse such a topic. If one does not, the message would come back on every connection.
        return error.object.decode(errors="backslashreplace")
