"""One way of following an attribute: by events of one kind, or by polling. For another way, it is watched anew."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import tango

from gapless_common.batch import Cause
from gapless_common.samples import Flag
from gapless_worker.source import Update
from gapless_worker.sources.tango.attribute import Attribute
from gapless_worker.sources.tango.counters import Tally
from gapless_worker.sources.tango.polling import Polling
from gapless_worker.sources.tango.thresholds import Thresholds
from gapless_worker.sources.tango.values import to_metadata, to_reason, to_update

# Tango refuses to connect to a device more often than once a second.
RETRY_SECONDS = 1.1
# A ZeroMQ subscription takes effect a moment after it is made. The first reading waits, so that it misses nothing.
SETTLE_SECONDS = 0.25
# After the server was lost it takes over a second, until ZeroMQ has connected again.
RESETTLE_SECONDS = 2.0
_HEARTBEAT_NS = 20 * 10**9
NO_EVENTS = "events do not arrive, though the device answers"
# Subscribing again may cure one silence. After this many with no event between, the attribute is polled.
_MOST_SILENCES = 2

_KINDS = {"archive": tango.EventType.ARCHIVE_EVENT, "change": tango.EventType.CHANGE_EVENT}
_NO_SUCH_EVENTS = {
    "API_AttributePollingNotStarted",
    "API_EventPropertiesNotSet",
    "API_NotificationServiceFailed",
    "API_NotSupported",
    "API_NotSupportedFeature",
}


class Watch:
    """Used on its device's thread, but for `on_event`."""

    def __init__(
        self, attribute: Attribute, configuration: Any, polling: Polling | None, on_silence: Callable[[str], None]
    ) -> None:
        self.attribute, self.configuration, self.polling = attribute, configuration, polling
        self.name = attribute.name.lower()
        self.tally = Tally("")
        # When to read it next, by the wall clock, so that two holders poll at the same moments.
        self.read_at = math.inf
        # The attribute's type has changed, and with it perhaps its units and labels.
        self.misconfigured = False
        # It was removed and made again, which ends every subscription to it, and no event has come since.
        self.remade = False
        # Events before this time are left over from a lost connection, and do not show that a subscription works.
        self.deaf_until = 0.0
        self.kind = ""
        self._on_silence = on_silence
        self._event_id = 0
        self._has_value = self._polling_removed = False
        self._distrusted = attribute.silences >= _MOST_SILENCES
        self._read_ns = 0
        self._type, self._typed_ns = None, 0

    @property
    def is_stalled(self) -> bool:
        return self.polling is not None and not self.polling.running

    @property
    def why_polled(self) -> str:
        """Empty if its events are relied on."""
        if self.is_stalled:
            return "The device server has stopped polling the attribute"
        if not self.kind:
            return "The attribute has neither archive nor change events"
        return "The attribute changes without sending events" if self._distrusted else ""

    def subscribe(self, proxy: Any, device: str, settle: float) -> None:
        self.attribute.expect_reading()
        self.deaf_until = time.time() + settle - SETTLE_SECONDS if settle > SETTLE_SECONDS else 0.0
        for kind, event_type in _KINDS.items():
            try:
                self._event_id = proxy.subscribe_event(self.name, event_type, self.on_event, tango.EventSubMode.Sync)
            except tango.DevFailed as error:
                if not any(cause.reason in _NO_SUCH_EVENTS for cause in error.args):
                    raise
            else:
                self.kind, self.tally.event = kind, f"{device}/{self.name}.{kind}"
                break
        self.attribute.tally = self.tally
        self.read_at = time.time() + settle * bool(self.kind)

    def unsubscribe(self, proxy: Any) -> None:
        if self.kind:
            with suppress(tango.DevFailed):
                proxy.unsubscribe_event(self._event_id)

    def describe(self, server: str, device: str, poll_period: float) -> None:
        # A forwarded attribute is another name for its root.
        root = self.configuration.root_attr_name.lower()
        origin = f"{server} {root if '/' in root else f'{device}/{self.name}'}"
        delivery = self.why_polled and f"{self.why_polled}, so Gapless reads it every {poll_period:g} s."
        self.attribute.watched(origin, to_metadata(self.configuration), delivery)

    def still_suits(self, polling: Polling | None) -> bool:
        """Takes the server's latest report on its polling, and declares what has been lost."""
        was = self.polling
        if was and was.running and (self._polling_removed or not (polling and polling.running)):
            self.attribute.lose(max(was.last_ns, polling.last_ns if polling else 0), Cause.SILENT)
            return False
        if self._distrusted != (self.attribute.silences >= _MOST_SILENCES):
            return False
        if polling and polling.running:
            self.polling = polling
            return was.running if was else bool(self.kind)
        return bool(polling) or not was

    def declare_lost_events(self) -> None:
        if self.tally.lost_ns and not self.why_polled:
            self.attribute.lose(self.tally.lost_ns, Cause.LAGGED)
            self.read_at = 0
        if self.tally.unheard_ns and not self.why_polled:
            self.attribute.doubt(self.tally.unheard_ns, self.tally.first_ns, Cause.LAGGED)
        self.tally.lost_ns = self.tally.unheard_ns = 0

    def on_reading(self, reading: Any, errors: Any, asked_ns: int, poll_period: float) -> None:
        polled = bool(self.why_polled)
        if not len(errors):
            self._read_ns = asked_ns
            self.attribute.update(self._to_update(reading, Flag.FILTERED if polled else Flag.INITIAL))
        elif polled or self._read_ns or not self._has_value:
            # One that has events and could never be read is known by those alone.
            self.attribute.fail(to_reason(errors), asked_ns)
            self._has_value, self._read_ns = False, 0
        if polled:
            self.read_at = (time.time() // poll_period + 1) * poll_period
        else:
            self.read_at = time.time() + RETRY_SECONDS if len(errors) and not self._has_value else math.inf

    def on_audit(self, reading: Any, errors: Any, asked_ns: int) -> None:
        if not len(errors):
            self._read_ns = asked_ns
            self.attribute.audited(self._to_update(reading), *self._tolerance(asked_ns))
        elif self._read_ns and reading is not None:
            # It has begun to fail, or is gone, and no event has said so.
            self.attribute.fail(to_reason(errors), self._read_ns)
            self._has_value, self._read_ns, self.read_at = False, 0, time.time() + RETRY_SECONDS

    def lose_heartbeat(self, reason: str) -> None:
        """On either thread. Tango notices that late, but where the server counts its events, the counts tell when."""
        if self.kind:
            self.deaf_until = math.inf
            self.attribute.fail(f"{NO_EVENTS}: {reason}", self.tally.balanced_ns or time.time_ns() - _HEARTBEAT_NS)

    def on_event(self, event: Any) -> None:
        """On the thread of Tango's event consumer."""
        if not event.err and time.time() < self.deaf_until:
            self.tally.received += 1
            return
        if not event.err:
            self._has_value = True
            self.attribute.update(self._to_update(event.attr_value))
            self.remade = False
        elif (reason := event.errors[0].reason) == "API_MissedEvents":
            self.tally.loss_reported = True
            self.attribute.missed_events()
            return
        elif reason == "API_EventTimeout":
            # Tango may subscribe again, and deliver, before the device's thread has seen this.
            self.lose_heartbeat(to_reason(event.errors))
            self._on_silence(to_reason(event.errors))
            return
        elif reason == "API_PollObjNotFound":
            self._polling_removed = True
            # Polling that began after the last report.
            self.polling = self.polling or Polling(0, time.time_ns(), running=True)
        else:
            self.attribute.fail(to_reason(event.errors))
        self.tally.first_ns = self.tally.first_ns or time.time_ns()
        self.tally.received += 1

    def _to_update(self, reading: Any, flags: int = 0) -> Update:
        update = to_update(reading, self.configuration, flags)
        if update.severity < 3:
            if reading.type != self._type:
                self._note_type(reading.type)
            self._typed_ns = time.time_ns()
        return update

    def _note_type(self, type_: Any) -> None:
        if self._type is not None and not self.why_polled:
            # Another client's subscription revives this one, so an event does not show that none was missed.
            self.attribute.lose(self._typed_ns, Cause.SILENT)
            self.remade = True
        self.misconfigured, self._type = self._type is not None or type_ != self.configuration.data_type, type_

    def _tolerance(self, asked_ns: int) -> tuple[Thresholds, float]:
        """The thresholds that apply, and the delay of the audit's answer."""
        thresholds = Thresholds.of(self.configuration, self.kind)
        # The answer came from the cache, and vouches for nothing after that was filled.
        delay = self.polling.period + max(0, asked_ns - self.polling.last_ns) / 1e9 if self.polling else 0.0
        if thresholds.period < math.inf and not thresholds.are_set:
            delay += thresholds.period
        return thresholds, delay
