"""An IOC of EPICS Base, with PVXS for pvAccess."""

import ctypes
import os
import struct

import pvxslibs.path
from epicscorelibs import ioc
from setuptools_dso import find_dso

from tests.chaos.servers.device import Device
from tests.support.epics.ioc import loopback_variables

DBR_STRING = 0
EPICS_EPOCH = 631_152_000
RECORD_TYPES = {int: "longout", float: "ao", str: "stringout"}


def address_of(name):
    """A dbAddr. Its second member points to the field."""
    address = (ctypes.c_void_p * 32)()
    assert not ioc.dbCore.dbNameToAddr(name.encode(), address), name
    return address


class Ioc(Device):
    def serve(self):
        os.environ |= loopback_variables() | {
            "EPICS_CAS_INTF_ADDR_LIST": self.host,
            "EPICS_PVAS_INTF_ADDR_LIST": self.host,
            "EPICS_CAS_SERVER_PORT": str(self.port + (self.protocol == "pva")),
            "EPICS_PVAS_SERVER_PORT": str(self.port),
            "EPICS_PVAS_BROADCAST_PORT": str(self.port),
            "PVXS_QSRV_ENABLE": "YES",
            "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO",
        }
        (records := self.folder / f"{self.protocol}.db").write_text("".join(map(self._record, self.signals)))
        ioc.iocshRegisterCommon()
        assert not ioc.dbLoadDatabase(b"base.dbd", ioc.DEFAULT_DBD_PATH.encode(), None)
        if self.protocol == "pva":
            ctypes.CDLL(find_dso("pvxslibs.lib.pvxsIoc"), ctypes.RTLD_GLOBAL)
            assert not ioc.dbLoadDatabase(b"pvxsIoc.dbd", pvxslibs.path.dbd_path.encode(), None)
        assert not ioc.registerRecordDeviceDriver(ioc.pdbbase)
        assert not ioc.dbLoadRecords(bytes(records), b"")
        assert not ioc.ioc("iocBuild")
        self.publish_all()
        self.resume()

    def send(self, signal, value, stamp):
        if stamp:
            seconds, microseconds = divmod(round(stamp * 1e6), 10**6)
            time = struct.pack("II", seconds - EPICS_EPOCH, microseconds * 1000)
            ctypes.memmove(address_of(f"{signal.name}.TIME")[1], time, len(time))
        field = "limit.HIHI" if signal.name == "limit" else signal.name
        text = ctypes.create_string_buffer(str(value).encode(), 40)
        assert not ioc.dbCore.dbPutField(address_of(field), DBR_STRING, text, ctypes.c_long(1))

    def pause(self):
        assert not ioc.ioc("iocPause")

    def resume(self):
        assert not ioc.ioc("iocRun")

    def silence(self):
        """The present subscriptions get no more events, and new ones work.

        A value that goes back and forth is spared: if it is back by the time of a read, no client can know.
        """
        with self.lock:
            for signal in (signal for signal in self.signals if not signal.states):
                monitors = ctypes.c_void_p.from_address(address_of(f"{signal.name}.MLIS")[1])
                while first := monitors.value:
                    ioc.dbCore.db_event_disable(ctypes.c_void_p(first))
                self.publish(signal)

    def _record(self, signal):
        # With TSE -2 a record keeps the time that it is given. `severity` is in alarm while its value is 2.
        fields = {"severity": 'field(HIHI, "1") field(HHSV, "MAJOR")', "limit": ""}.get(signal.name, 'field(TSE, "-2")')
        return f'record({RECORD_TYPES[self.kind_of(signal)]}, "{signal.name}") {{ {fields} }}\n'


if __name__ == "__main__":
    Ioc().take_orders()
