"""The faults of the sources. Each returns once the server works again, or Gapless has had time to notice."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tests.chaos.signals import EPICS
from tests.chaos.sources import AUDIT_PERIOD

# A quiet period, the wait for an update in flight, and some to spare.
AUDIT_SECONDS = AUDIT_PERIOD + 4


@dataclass(frozen=True)
class SourceFault:
    protocol: str
    kind: str
    inflict: Callable
    # Only a read shows it. A holder that is lost before its next read would be a second fault in the same channel.
    silent: bool = False

    @property
    def name(self):
        return f"{self.protocol}: {self.kind}"


def restart(source, random):
    source.kill()
    time.sleep(random.choice([0.5, 3]))
    source.start()


def stall(source, random):
    with source.stalled():
        time.sleep(random.choice([2, 6, 12]))


def order(method, source, random):
    source.order(method)


def silently(method, source, random):
    source.order(method)
    time.sleep(AUDIT_SECONDS)


def pause_ioc(source, random):
    source.order("pause")
    time.sleep(random.choice([1, 6]))
    source.order("resume")


def stop_polling(source, random):
    source.order("stop_polling", 2 * AUDIT_SECONDS)


def restart_broker(source, random, forget):
    source.stop_broker(forget=forget)
    time.sleep(random.choice([0.5, 3]))
    source.start_broker()


_NOT_MQTT = (*EPICS, "opcua", "tango")
SOURCE_FAULTS = [
    *(SourceFault(protocol, "restart", restart) for protocol in _NOT_MQTT),
    SourceFault("mqtt", "restart", partial(restart_broker, forget=False)),
    *(SourceFault(protocol, "stall", stall) for protocol in (*_NOT_MQTT, "mqtt")),
    *(SourceFault(protocol, "connections dropped", partial(order, "drop_connections")) for protocol in _NOT_MQTT),
    SourceFault("mqtt", "sessions lost", partial(restart_broker, forget=True)),
    SourceFault("opcua", "sessions lost", partial(silently, "close_sessions"), silent=True),
    *(SourceFault(protocol, "iocPause", pause_ioc) for protocol in EPICS),
    SourceFault("opcua", "nodes made again", partial(silently, "reinitialise"), silent=True),
    SourceFault("tango", "Init, with a new type", partial(silently, "reinitialise"), silent=True),
    *(
        SourceFault(protocol, "subscriptions fall silent", partial(silently, "silence"), silent=True)
        for protocol in (*EPICS, "opcua")
    ),
    SourceFault("tango", "polling stopped", stop_polling, silent=True),
]
