"""A thread that keeps one device's attributes subscribed or polled. Tango's calls block, so each device has its own."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager, suppress
from typing import Any

import tango

from gapless_common.batch import Cause
from gapless_worker.sources.tango.attribute import LATE_SECONDS, Attribute
from gapless_worker.sources.tango.counters import Counters
from gapless_worker.sources.tango.polling import Polling, parse_polling
from gapless_worker.sources.tango.values import to_reason
from gapless_worker.sources.tango.watch import (
    NO_EVENTS,
    RESETTLE_SECONDS,
    RETRY_SECONDS,
    SETTLE_SECONDS,
    Watch,
)

logger = logging.getLogger(__name__)

# Tango's own heartbeat takes up to 20 s to notice that a device is gone.
PING_SECONDS = 0.5
REPLY_SECONDS = 10
# A reading may overtake older events, which come by another connection. It waits this long, and gives way to any.
OVERTAKE_SECONDS = 0.15
# How often the server is asked whether it still polls.
REPORT_SECONDS = 2.0
# How often configurations are read again, and attributes without events are asked for them.
REVIEW_SECONDS = 300.0

_CONNECTION_ERRORS = (tango.ConnectionFailed, tango.CommunicationFailed)


class Device(threading.Thread):
    def __init__(self, url: str, poll_period: float, servers: MutableMapping[str, Counters]) -> None:
        super().__init__(name=f"tango {url}", daemon=True)
        # Replaced as a whole by the event loop. The thread ends once it is empty.
        self.attributes: frozenset[Attribute] = frozenset()
        self.audits: deque[Attribute] = deque()
        self.wake = threading.Event()
        # When the latest ping that the device answered was sent. Zero while it is lost.
        self.answered_ns = 0
        self._url = url
        self._poll_period = poll_period
        self._servers = servers
        self._watches: dict[Attribute, Watch] = {}
        self._retry_at: dict[Attribute, float] = {}
        self._event_fault = ""
        # After a silence: from when its gap is yet to be declared, and when the server was heard again.
        self._unverified_ns = self._back_ns = 0
        self._asked_at = math.inf
        self._has_subscribed = False
        self._proxy: Any = None
        self._admin: Any = None
        self._polling: dict[str, Polling] = {}

    def run(self) -> None:
        # Without this, omniORB takes the thread for another, and unsubscribing can deadlock.
        with tango.EnsureOmniThread():
            while self.attributes:
                try:
                    self._connect()
                    self._attend()
                except tango.DevFailed as error:
                    self._fail_all(f"the device does not answer: {to_reason(error.args)}")
                except ConnectionError as error:
                    self._fail_all(str(error))
                except Exception as error:
                    logger.exception("reading %s failed", self._url)
                    self._fail_all(f"{type(error).__name__}: {error}")
                for attribute in list(self._watches):
                    self._unwatch(attribute)
                self._proxy = self._admin = None
                self.wake.clear()
                if self.attributes:
                    self.wake.wait(RETRY_SECONDS)

    def _connect(self) -> None:
        proxy = self._proxy = tango.DeviceProxy(self._url, green_mode=tango.GreenMode.Synchronous)
        proxy.set_transparency_reconnection(False)
        proxy.set_timeout_millis(REPLY_SECONDS * 1000)
        self._name = proxy.dev_name().lower()
        # Not by its host, since a server that is started on another is the same.
        self._server = self._url.partition(self._name)[0] + proxy.info().server_id.lower()
        self._admin = tango.DeviceProxy(proxy.adm_name(), green_mode=tango.GreenMode.Synchronous)
        self._counters = self._servers.setdefault(self._server, Counters())
        self._event_fault, self._polling, self._unverified_ns = "", {}, 0
        self._retry_at.clear()
        self._settled_at = time.monotonic() + RESETTLE_SECONDS * self._has_subscribed

    def _attend(self) -> None:
        report_at, review_at = 0.0, time.monotonic() + REVIEW_SECONDS
        while True:
            self.wake.clear()
            if not (attributes := self.attributes):
                return
            if self._event_fault:
                for watch in self._watches.values():
                    watch.lose_heartbeat(self._event_fault)
                raise ConnectionError(f"{NO_EVENTS}: {self._event_fault}")
            if (asked_ns := time.time_ns()) > self.answered_ns + PING_SECONDS * 0.9e9:
                with self._prompt():
                    self._proxy.ping()
                self._declare_silence()
                self.answered_ns = asked_ns
            for attribute in self._watches.keys() - attributes:
                self._unwatch(attribute)
            now = time.monotonic()
            self._retry_at = {a: due for a, due in self._retry_at.items() if due > now}
            audited = {self.audits.popleft() for _ in range(len(self.audits))}
            if now >= report_at or audited or attributes - self._watches.keys() - self._retry_at.keys():
                self._ask_about_polling()
                report_at = now + REPORT_SECONDS
            if reviewing := now >= review_at:
                review_at = now + REVIEW_SECONDS
            self._review(reviewing, audited)
            for attribute in attributes - self._watches.keys() - self._retry_at.keys():
                self._watch(attribute)
            with self._prompt():
                self._counters.check(self._admin)
            self._read(audited)
            next_read = min((watch.read_at for watch in self._watches.values()), default=math.inf)
            self.wake.wait(max(0, min(PING_SECONDS, next_read - time.time())))

    @contextmanager
    def _prompt(self) -> Iterator[None]:
        """For requests that a server answers at once, whatever its devices are doing."""
        began = self._asked_at = time.monotonic()
        try:
            yield
        finally:
            self._asked_at = math.inf
        if time.monotonic() - began > LATE_SECONDS:
            self._unverified_ns, self._back_ns = self._unverified_ns or self.answered_ns, time.time_ns()

    def _declare_silence(self) -> None:
        """Events come by another connection, which may take longer to recover. The counts show when it has."""
        if self._unverified_ns:
            now_ns = time.time_ns()
            for attribute in self._watches:
                attribute.doubt(self._unverified_ns, now_ns, Cause.UNVERIFIED)
            behind = any(0 < watch.tally.balanced_ns < self._back_ns for watch in self._watches.values())
            self._unverified_ns = now_ns if behind and now_ns - self._back_ns < REPLY_SECONDS * 1e9 else 0

    def _ask_about_polling(self) -> None:
        # Where the administration device refuses, only audits find that polling has stopped.
        with self._prompt(), suppress(tango.DevFailed):
            asked_ns = time.time_ns()
            self._polling = parse_polling(self._admin.command_inout("DevPollStatus", self._name), asked_ns)
        for attribute, watch in list(self._watches.items()):
            if not watch.still_suits(self._polling.get(watch.name)):
                self._unwatch(attribute)

    def _review(self, everything: bool, audited: set[Attribute]) -> None:
        """Reads configurations again. An attribute is not convicted by thresholds that have since been widened."""
        for attribute, watch in list(self._watches.items()):
            if watch.remade or (everything and not watch.kind):
                self._unwatch(attribute)
            elif everything or watch.misconfigured or (attribute.doubted and attribute in audited):
                watch.misconfigured = False
                with suppress(tango.DevFailed):
                    watch.configuration = self._proxy.get_attribute_config(watch.name)
                    watch.describe(self._server, self._name, self._poll_period)

    def _watch(self, attribute: Attribute) -> None:
        try:
            configuration = self._proxy.get_attribute_config(attribute.name)
            watch = Watch(attribute, configuration, self._polling.get(attribute.name.lower()), self._on_silence)
            attribute.vouched_ns = lambda: self._unverified_ns or self.answered_ns
            attribute.is_overdue = lambda: time.monotonic() - self._asked_at > LATE_SECONDS
            watch.subscribe(self._proxy, self._name, max(SETTLE_SECONDS, self._settled_at - time.monotonic()))
        except _CONNECTION_ERRORS:
            raise
        except tango.DevFailed as error:
            attribute.fail(to_reason(error.args))
            self._retry_at[attribute] = time.monotonic() + 2 * RETRY_SECONDS
            return
        self._watches[attribute], self._has_subscribed = watch, True
        watch.describe(self._server, self._name, self._poll_period)

    def _unwatch(self, attribute: Attribute) -> None:
        watch = self._watches.pop(attribute)
        self._counters.tallies.discard(watch.tally)
        watch.unsubscribe(self._proxy)

    def _read(self, audited: set[Attribute]) -> None:
        """Polls, reads the first value of what has events, and answers audits."""
        for watch in self._watches.values():
            watch.declare_lost_events()
        asked_ns = time.time_ns()
        due = [watch for watch in self._watches.values() if watch.read_at <= asked_ns / 1e9]
        self._counters.begin(self._admin, [w.tally for w in due if w.kind and w.tally not in self._counters.tallies])
        first_values = []
        # The cache spares the hardware, but how long a stopped one goes on answering is the server's own setting.
        for stalled, source in ((False, tango.DevSource.CACHE_DEV), (True, tango.DevSource.DEV)):
            for watch, reading, errors in self._readings([w for w in due if w.is_stalled == stalled], source):
                if watch.why_polled or len(errors):
                    watch.on_reading(reading, errors, asked_ns, self._poll_period)
                else:
                    first_values.append((watch, reading))
        if first_values:
            time.sleep(OVERTAKE_SECONDS)
        for watch, reading in first_values:
            watch.on_reading(reading, (), asked_ns, self._poll_period)
        # What is polled needs no audit.
        quiet = [self._watches[a] for a in audited & self._watches.keys() if not self._watches[a].why_polled]
        for watch, reading, errors in self._readings(quiet, tango.DevSource.CACHE_DEV):
            watch.on_audit(reading, errors, asked_ns)

    def _readings(self, watches: list[Watch], source: Any) -> Iterator[tuple[Watch, Any, Any]]:
        """Each with its reading and its errors. The reading is None if the whole request failed."""
        # One request must not name an attribute twice.
        if not (names := list({watch.name for watch in watches})):
            return
        readings, refusal = {}, ()
        try:
            self._proxy.set_source(source)
            readings = dict(zip(names, self._proxy.read_attributes(names), strict=True))
        except tango.DevFailed as error:
            # A broken connection may hide a restart. If only the reading hangs, the device's events go on.
            if isinstance(error, _CONNECTION_ERRORS) and all(c.reason != "API_DeviceTimedOut" for c in error.args):
                raise
            self._proxy.ping()
            refusal = error.args
        for watch in watches:
            reading = readings.get(watch.name)
            yield watch, reading, refusal if reading is None else reading.get_err_stack() if reading.has_failed else ()

    def _on_silence(self, reason: str) -> None:
        """On the thread of Tango's event consumer, when the server's heartbeat has stopped."""
        self._event_fault = reason
        self.wake.set()

    def _fail_all(self, reason: str) -> None:
        for watch in self._watches.values():
            watch.deaf_until = math.inf
        for attribute in self.attributes:
            # Events that were sent before the device was lost need not have arrived, and its polling may have stopped.
            polling = self._polling.get(attribute.name.lower())
            due_ns = polling.last_ns + round(polling.period * 1e9) if polling and polling.running else 0
            balanced_ns = attribute.tally.balanced_ns if attribute.tally else 0
            attribute.fail(reason, min([self.answered_ns, *filter(None, [balanced_ns, due_ns])]))
        self.answered_ns = 0
