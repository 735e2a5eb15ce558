"""Tells a pause of the whole machine, as for a snapshot, from a stall of this process.

While only the process stalls, the kernel goes on receiving, and each source can see afterwards whether its buffers
overflowed. While the machine is paused nothing is received, and nothing shows what the servers dropped.
"""

import socket
import struct
import sys
from contextlib import suppress
from typing import NamedTuple

from gapless_worker.clock import STEP_NS, Clock

# A shorter stall shifts a time of arrival too little to matter.
STALL_SECONDS = 1.5
# Servers have room for what they send in a shorter time.
_PAUSE_SECONDS = 3.0
# Linux's struct tcp_info, up to tcpi_segs_in.
_TCP_INFO = struct.Struct("=140xI")


class Interruption(NamedTuple):
    """What has happened to the worker since it last looked."""

    # The process has stood still, so what it reads now may have arrived at any time meanwhile.
    stalled: bool = False
    # So has the machine.
    paused: bool = False
    # By how much the wall clock has been set.
    step_ns: int = 0


class Pulse:
    """Counts the seconds in which the kernel has run, by the keep-alives of an idle connection on loopback."""

    def __init__(self) -> None:
        self._ends: list[socket.socket] = []
        if sys.platform == "linux":
            with suppress(OSError), socket.create_server(("127.0.0.1", 0)) as listener:
                near = socket.create_connection(listener.getsockname(), timeout=1)
                near.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
                    near.setsockopt(socket.IPPROTO_TCP, option, 1)
                self._ends = [listener.accept()[0], near]

    def beats(self) -> int:
        """It stays 0 where they cannot be counted, so that every long stall is taken for a pause."""
        if sys.platform == "linux" and self._ends:
            with suppress(OSError, struct.error):
                info = self._ends[0].getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                return int(_TCP_INFO.unpack(info)[0])
        return 0

    def close(self) -> None:
        for end in self._ends:
            end.close()


class PauseWatch:
    def __init__(self, clock: Clock, pulse: Pulse) -> None:
        self._clock, self._pulse = clock, pulse
        self._last = self._read()

    def check(self) -> Interruption:
        (then, then_ns, old_beats), (now, now_ns, beats) = self._last, self._read()
        self._last = now, now_ns, beats
        step_ns = now_ns - then_ns - round((now - then) * 1e9)
        step_ns = step_ns if abs(step_ns) > STEP_NS else 0
        # A keep-alive is a little late each time, and one may be about to come.
        paused = now - then > _PAUSE_SECONDS and beats - old_beats < (now - then) * 0.8 - 1.4
        # Under some hypervisors both clocks stand still, and the wall clock is set forward afterwards.
        return Interruption(now - then > STALL_SECONDS, paused or step_ns > 0, step_ns)

    def _read(self) -> tuple[float, int, int]:
        while True:
            before, now_ns, after = self._clock.now(), self._clock.now_ns(), self._clock.now()
            # A stall between the two clocks would look like a step.
            if after - before < 0.1:
                return after, now_ns, self._pulse.beats()
