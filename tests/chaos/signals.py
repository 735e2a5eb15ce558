"""The untidy channels: what each publishes, how often, and by what clock."""

from collections.abc import Callable
from dataclasses import dataclass

PROTOCOLS = ("ca", "pva", "mqtt", "opcua", "tango")
EPICS = ("ca", "pva")
# 2020, which is old but not absurd.
FROZEN = 1_600_000_000.0


def stepping(now):
    """Ten minutes ahead for 20 s, and then corrected for 20 s."""
    return now + 600 * (now // 20 % 2)


@dataclass(frozen=True)
class Signal:
    name: str
    # The least and the most seconds between changes.
    pause: tuple[float, float]
    # The stamp for a true time. None leaves it to the server.
    clock: Callable | None = lambda now: now
    # If given, it goes back and forth between these. Otherwise no value comes twice.
    states: tuple = ()
    burst: int = 1
    protocols: tuple[str, ...] = PROTOCOLS

    def value(self, number, kind=float):
        """Of its update with that number. A double has a fraction, so that a conversion to an integer shows."""
        if self.states:
            return self.states[number % len(self.states)]
        return {int: number, float: number + 0.75, str: f"{number} °C"}[kind]


SIGNALS = [
    Signal("counter", (0.2, 0.2)),
    Signal("setpoint", (3, 40)),
    Signal("frozen", (0.5, 8), lambda now: FROZEN),
    Signal("switch", (1.5, 8), lambda now: FROZEN, states=(0.0, 1.0)),
    Signal("ahead", (0.5, 4), lambda now: now + 600),
    Signal("behind", (0.5, 4), lambda now: now - 7 * 3600),
    Signal("stepping", (0.5, 4), stepping),
    Signal("changing", (0.5, 4)),
    Signal("bursts", (3, 15), burst=20),
    # The fields HIHI and SEVR of a record.
    Signal("limit", (2, 12), None, protocols=EPICS),
    Signal("severity", (1.5, 8), None, states=(0, 2), protocols=EPICS),
    # Payloads that are only a number.
    Signal("timeless", (0.2, 2), None, protocols=("mqtt",)),
    Signal("door", (1.5, 8), None, states=(0, 1), protocols=("mqtt",)),
    # Its events come from the server's polling thread.
    Signal("polled", (1.5, 5), protocols=("tango",)),
]


def signals_of(protocol):
    return [signal for signal in SIGNALS if protocol in signal.protocols]
