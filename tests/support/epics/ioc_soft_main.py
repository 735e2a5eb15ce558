"""The process behind tests.support.epics.ioc_soft, taking commands as lines of JSON until its input ends."""

import json
import os
import sys
import threading
import time
from pathlib import Path

EPICS_EPOCH = 631_152_000


class Pcaspy:
    def __init__(self):
        import pcaspy

        class Server(pcaspy.SimpleServer):
            """Like the CA gateway, which is built on the same library, it serves a field only after a search for it."""

            searched = frozenset()

            def pvExistTest(self, context, address, name):
                self.searched |= {name}
                return super().pvExistTest(context, address, name)

            def pvAttach(self, context, name):
                return super().pvAttach(context, name if name in self.searched or "." not in name else "")

        class Store(pcaspy.Driver):
            def __init__(self):
                super().__init__()

        self._pcaspy, self._server = pcaspy, Server()
        self._server.createPV("", {"pcaspy": {}})
        self._driver = Store()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while True:
            self._server.process(0.02)

    def add(self, name, value):
        settings = value if isinstance(value, dict) else {"value": value}
        if isinstance(value := settings["value"], list):
            settings = {"count": len(value)} | settings
        self._driver.pvDB[name] = self._pcaspy.driver.Data()
        self._server.createPV("", {name: {"type": "string" if isinstance(value, str) else "float"} | settings})
        self.put(name, value, None)

    def put(self, name, value, stamp):
        time_stamp = self._pcaspy.cas.epicsTimeStamp()
        if stamp:
            time_stamp.secPastEpoch, time_stamp.nsec = stamp[0] - EPICS_EPOCH, stamp[1]
        self._driver.setParam(name, value, time_stamp)
        self._driver.updatePV(name)

    def put_alarm(self, name, value):
        self._driver.setParam(name, value)
        self._driver.setParamStatus(name, self._pcaspy.Alarm.HIHI_ALARM, self._pcaspy.Severity.MAJOR_ALARM)
        self._driver.updatePV(name)

    def put_silently(self, name, value):
        self._driver.pvDB[name].value = value


class P4p:
    def __init__(self):
        from p4p.server import Server, StaticProvider

        self._provider, self._channels = StaticProvider(), {}
        self._server = Server([self._provider])

    def add(self, name, value):
        from p4p.nt import NTScalar
        from p4p.server.thread import SharedPV

        code = {str: "s", list: "ad"}.get(type(value), "d")
        self._channels[name] = SharedPV(nt=NTScalar(code), initial=self._fields(value, None))
        self._provider.add(name, self._channels[name])

    def put(self, name, value, stamp):
        self._channels[name].post(self._fields(value, stamp))

    def put_alarm(self, name, value):
        alarm = {"severity": 2, "status": 1, "message": "HIHI_ALARM"}
        self._channels[name].post(self._fields(value, None) | {"alarm": alarm})

    @staticmethod
    def _fields(value, stamp):
        seconds, nanoseconds = stamp or divmod(time.time_ns(), 10**9)
        signed = (nanoseconds + 2**31) % 2**32 - 2**31
        return {"value": value, "timeStamp": {"secondsPastEpoch": seconds, "nanoseconds": signed}}


def main(folder, protocol, reply_descriptor):
    server = Pcaspy() if protocol == "ca" else P4p()
    for name, value in json.loads((Path(folder) / "records.db").read_text()).items():
        server.add(name, value)
    replies = os.fdopen(int(reply_descriptor), "w", buffering=1)
    replies.write("null\n")
    for line in sys.stdin:
        command, *arguments = json.loads(line)
        replies.write(json.dumps(getattr(server, command)(*arguments)) + "\n")
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
