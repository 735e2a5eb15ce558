"""The conformance suite against an IOC, by each of its three servers, and against pcaspy and p4p."""

import itertools
import math

import numpy as np
import pytest

from gapless_common.resources.source import SourceSpec
from gapless_worker.conformance import SourceConformance
from tests.support.epics.ioc import Ioc
from tests.support.epics.ioc_soft import SoftServer

RECORDS = {
    float: ("ai", "field(HIHI, 98) field(HHSV, MAJOR)", 40),
    str: ("stringin", "", 2),
    np.ndarray: ("waveform", 'field(FTVL, "DOUBLE") field(NELM, "5000")', 1),
}


class Served:
    secret_dir = None

    def __init__(self, ioc):
        self.ioc = ioc
        self.spec = SourceSpec(protocol=ioc.protocol, endpoint=ioc.endpoint)
        self.start, self.stop, self.change_silently = ioc.start, ioc.stop, ioc.put_silently

    def publish(self, address, value):
        self.ioc.put(address, value.tolist() if isinstance(value, np.ndarray) else value)

    def publish_at(self, address, value, time_ns):
        self.ioc.put_at(address, value, *divmod(time_ns, 10**9))


class Records(Served):
    """An IOC cannot add records while it runs, so it begins with enough."""

    def __init__(self, protocol):
        self._unused = {type_: [f"{kind}:{n}" for n in range(count)] for type_, (kind, _, count) in RECORDS.items()}
        database = "".join(
            f'record({kind}, "{name}") {{ {fields} }}\n'
            for type_, (kind, fields, _) in RECORDS.items()
            for name in self._unused[type_]
        )
        super().__init__(Ioc(database, protocol=protocol))
        self.publish_alarm = self.publish

    def new_channel(self, value):
        self.publish(name := self._unused[type(value)].pop(), value)
        return name


class Variables(Served):
    def __init__(self, protocol):
        super().__init__(SoftServer({}, protocol=protocol, environment={"EPICS_CA_MAX_ARRAY_BYTES": "100000"}))
        self._numbers = itertools.count()
        self.publish_alarm = self.ioc.put_alarm
        if protocol == "pva":
            # p4p answers a read with what it last posted.
            del self.change_silently

    def new_channel(self, value):
        self.ioc.add(name := f"pv{next(self._numbers)}", value)
        return name


SERVERS = {
    "base-ca": (Records, "ca"),
    "pcaspy": (Variables, "ca"),
    "base-pva": (Records, "qsrv"),
    "pvxs": (Records, "pva"),
    "p4p": (Variables, "pva"),
}


@pytest.fixture(scope="module", params=SERVERS)
def server(request):
    kind, protocol = SERVERS[request.param]
    served = kind(protocol)
    with served.ioc:
        yield served


class TestEpics(SourceConformance):
    bad_addresses = ("NO:SUCH:RECORD", "ai:0.NOFIELD", "温度 {")
    explains_bad_addresses = False
    odd_values = (math.nan, math.inf, -math.inf, -0.0, 1.7976931348623157e308, "", "µm ±½ <c>", np.arange(5000) / 4)
