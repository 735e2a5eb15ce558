"""Compares how many events a server has sent with how many have arrived.

Tango reports dropped events only when the attribute's next event arrives, which may be never. From version 10.1 a
server tells its counts.
"""

import json
import re
import threading
import time
from contextlib import suppress
from typing import Any

import tango

COUNT_SECONDS = 1.0
# The reply lists every event of the server, so one with many is asked less often.
_SECONDS_FOR_EACH = 0.0005
# Rounds and not seconds, so that a worker that was frozen first empties its queues.
_PATIENCE_ROUNDS = 3
_EVENT = re.compile(r"tango://[^/]+/([^#]+)(?:#dbase=no)?\.(archive|change)")


class Tally:
    """One subscription's events."""

    def __init__(self, event: str) -> None:
        self.event = event
        # Tango's event thread writes these three.
        self.received = self.first_ns = 0
        self.loss_reported = False
        # All that was sent up to this time has arrived, or is accounted for. Zero if the server does not tell.
        self.balanced_ns = 0
        # When a loss began that is yet to be declared.
        self.lost_ns = 0
        # Since when events may have been lost before the first, if that is yet to be declared.
        self.unheard_ns = 0
        # How many were sent that will never arrive. Those in flight make it seem more, so the least that was seen.
        self._offset = 0
        self._sent = self._received = self._asked_ns = self._rounds_behind = 0
        self._written_off = self._began_late = False

    @property
    def is_behind(self) -> bool:
        """Whether the server has lately sent events that have not arrived."""
        return self._rounds_behind > 0 or self._written_off

    def compare(self, received: int, sent: int, asked_ns: int) -> None:
        """`received`: as it was just before the server was asked."""
        if not self.balanced_ns or sent - received <= self._offset:
            if self._written_off and sent - received < self._offset:
                # Some were only late, and have hidden the present value.
                self.lost_ns = self.lost_ns or self._asked_ns
            elif received > self._received:
                self._written_off = False
            self._settle(sent - received, asked_ns)
        elif received and not self._received:
            # A subscription may take effect late, and Tango reports no loss before its first event.
            self.unheard_ns, self._began_late = self.balanced_ns, True
            self._rounds_behind += 1
        elif self._began_late and received - self._received >= sent - self._sent > 0:
            self._settle(sent - received, asked_ns)
        elif received + self._offset >= self._sent:
            self._settle(self._offset, self._asked_ns)
        elif self._rounds_behind + 1 < _PATIENCE_ROUNDS:
            self._rounds_behind += 1
        else:
            # While events flow, Tango's own report has covered the loss.
            if not (self.loss_reported and received > self._received):
                self.lost_ns = self.lost_ns or self.balanced_ns
            self.loss_reported, self._written_off = False, True
            self._settle(sent - received, asked_ns)
        self._sent, self._received, self._asked_ns = sent, received, asked_ns

    def _settle(self, offset: int, balanced_ns: int) -> None:
        self._offset, self.balanced_ns, self._rounds_behind, self._began_late = offset, balanced_ns, 0, False


class Counters:
    """The tallies of one server. The threads of its devices share it, and whichever comes first asks for all."""

    def __init__(self) -> None:
        self.tallies: set[Tally] = set()
        self._lock = threading.Lock()
        self._due = 0.0

    def begin(self, admin: Any, tallies: list[Tally]) -> None:
        """Count these from now on."""
        self._compare(admin, tallies)
        self.tallies.update(tallies)

    def check(self, admin: Any) -> None:
        if self._lock.acquire(blocking=False):
            try:
                if time.monotonic() >= self._due:
                    tallies = [tally for tally in list(self.tallies) if tally.balanced_ns]
                    listed = self._compare(admin, tallies)
                    self._due = time.monotonic() + max(COUNT_SECONDS, listed * _SECONDS_FOR_EACH)
            finally:
                self._lock.release()

    def _compare(self, admin: Any, tallies: list[Tally]) -> int:
        received, asked_ns, sent = [tally.received for tally in tallies], time.time_ns(), {}
        # An older server has no such command. One that is lost is for the ping to find.
        with suppress(tango.DevFailed, ValueError, LookupError, TypeError):
            counts = json.loads(admin.command_inout("QueryEventSystem"))["server"]["event_counters"] if tallies else {}
            sent = {f"{m[1]}.{m[2]}".lower(): int(counts[name]) for name in counts if (m := _EVENT.fullmatch(name))}
        for tally, count in zip(tallies, received, strict=True):
            if tally.event in sent:
                tally.compare(count, sent[tally.event], asked_ns)
        return len(sent)
