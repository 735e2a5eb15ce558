"""A real EPICS IOC for tests, benchmarks and the demo."""

import functools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

PERIODS = (10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_reservations = []


def reserve_port():
    """A port, free for TCP and UDP, that no other caller gets while this process lives.

    IOCs share a UDP port without complaint and then answer each other's searches, so being free is not enough. It is
    below the ephemeral range, so that no connection takes it while its IOC restarts.
    """
    for port in random.SystemRandom().sample(range(10_000, 20_000), 200):
        with suppress(OSError), ExitStack() as stack:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("", port))
            if sys.platform == "linux":
                stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0gapless-ioc-port-{port}")
            _reservations.append(stack.pop_all())
            return port
    raise RuntimeError("no free port")


@functools.cache
def _unused_port():
    return str(reserve_port())


def loopback_variables():
    """The EPICS variables that keep clients and servers on loopback, and off the standard ports."""
    automatic = ["CA_AUTO", "PVA_AUTO", "CAS_AUTO_BEACON", "PVAS_AUTO_BEACON"]
    lists = ["CA", "PVA", "CAS_INTF", "PVAS_INTF", "CAS_BEACON", "PVAS_BEACON"]
    ports = ["CA_SERVER", "CA_REPEATER", "PVA_SERVER", "PVA_BROADCAST"]
    return (
        {f"EPICS_{name}_ADDR_LIST": "NO" for name in automatic}
        | {f"EPICS_{name}_ADDR_LIST": "127.0.0.1" for name in lists}
        | {f"EPICS_{name}_PORT": _unused_port() for name in ports}
        | {"EPICS_CA_NAME_SERVERS": "", "EPICS_PVA_NAME_SERVERS": ""}
    )


def keep_epics_on_loopback():
    """For this process and those that it starts."""
    os.environ.update(loopback_variables())


@pytest.fixture(scope="session", autouse=True)
def _epics_on_loopback():
    keep_epics_on_loopback()


def counter_names(count, prefix="COUNTER:"):
    return [f"{prefix}{index}" for index in range(count)]


def counter_database(count, period=0.1, prefix="COUNTER:"):
    """Records named as by `counter_names`. Each is a double that counts 1, 2, 3, ... a step every `period` seconds."""
    if period not in PERIODS:
        raise ValueError(f"the period must be one of {PERIODS}")
    scan = f"{period:g} second".removeprefix("0")
    fields = f'field(SCAN, "{scan}") field(CALC, "VAL+1") field(PINI, "YES")'
    return "".join(f'record(calc, "{name}") {{ {fields} }}\n' for name in counter_names(count, prefix))


class Ioc:
    """An IOC in a process of its own, which ends when this one does. Use it in `with`, or call `start` and `stop`.

    With `protocol="pva"` it serves pvAccess as well as Channel Access, and `endpoint` is that of pvAccess.
    That is served by PVXS. With `protocol="qsrv"` it is served by EPICS Base's own pvAccess server instead.
    `access` is the text of an access security file. `wrapper` goes before the command, as in `ip netns exec NAME`.
    """

    program = "ioc_main.py"

    def __init__(self, database, *, protocol="ca", address="127.0.0.1", access=None, wrapper=(), environment=None):
        self.database = database
        self.protocol = "pva" if protocol == "qsrv" else protocol
        self._server = protocol
        self.address = address
        self.ca_port = reserve_port()
        self.port = reserve_port() if self.protocol == "pva" else self.ca_port
        self._wrapper = wrapper
        self._environment = environment or {}
        self._temporary = tempfile.TemporaryDirectory(prefix="ioc-")
        self._folder = Path(self._temporary.name)
        self._process = None
        self._lock = threading.Lock()
        if access is not None:
            (self._folder / "access.acf").write_text(access)

    @property
    def endpoint(self):
        """For `spec.source.endpoint`, and also a TCP name server."""
        return f"{self.address}:{self.port}"

    @property
    def pid(self):
        return self._process.pid

    @property
    def log(self):
        return self._log_bytes().decode(errors="replace")

    def start(self):
        """Returns once the IOC serves. Counters begin again from 1."""
        assert self._process is None, "the IOC is running"
        database = self.database if isinstance(self.database, bytes) else self.database.encode()
        (self._folder / "records.db").write_bytes(database)
        variables = {
            "EPICS_CAS_INTF_ADDR_LIST": self.address,
            "EPICS_CAS_SERVER_PORT": str(self.ca_port),
            "EPICS_PVAS_INTF_ADDR_LIST": self.address,
            "EPICS_PVAS_SERVER_PORT": str(self.port),
            "EPICS_PVAS_BROADCAST_PORT": str(self.port),
            "PVXS_QSRV_ENABLE": "YES",
            # Run as root, its threads would be real-time ones, and a burst would stop all else on the machine.
            "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO",
        }
        reading, writing = os.pipe()
        main = Path(__file__).with_name(self.program)
        with (self._folder / "log").open("wb") as log:
            # Its input ends when this process dies. In a group of its own it is spared Ctrl-C, and the kernel ends it
            # even if it is orphaned while stopped.
            self._process = subprocess.Popen(
                [*self._wrapper, sys.executable, "-P", main, self._folder, self._server, str(writing)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[writing],
                process_group=0,
                env=os.environ | loopback_variables() | variables | self._environment,
            )
        os.close(writing)
        self._replies = os.fdopen(reading)
        self._reply()
        return self

    def stop(self):
        self._end(signal.SIGTERM)

    def kill(self):
        self._end(signal.SIGKILL)

    def restart(self, database=None):
        """On the same port, perhaps with other records."""
        self.stop()
        self.database = self.database if database is None else database
        return self.start()

    def shell(self, command):
        """Run an iocsh command, and return what it printed."""
        start = len(self._log_bytes())
        status = self._call("shell", command)
        output = self._log_bytes()[start:].decode(errors="replace")
        if status:
            raise RuntimeError(f"{command} failed: {output}")
        return output

    def put(self, name, value):
        """Write a field. A list is written as an array."""
        text = json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value
        self.shell(f"dbpf '{name}' '{text}'")

    def put_silently(self, name, number):
        """Write a record's value as a link without PP does: the record does not process, and posts nothing."""
        if self._call("put_silently", name, number):
            raise RuntimeError(f"cannot write {name}")

    def put_at(self, name, value, seconds, nanoseconds):
        """Write a record's value under this stamp, which counts from 1970 and may be malformed. The record keeps it."""
        self.put(f"{name}.TSE", -2)
        if self._call("stamp", name, seconds, nanoseconds):
            raise RuntimeError(f"cannot stamp {name}")
        self.put(name, value)

    def ramp(self, name, count, first=0):
        """Write first, first + 1, ... to an array, which may be longer than iocsh can take."""
        if self._call("ramp", name, count, first):
            raise RuntimeError(f"cannot write {name}")

    def values(self, names):
        """The present numbers of these channels, by name."""
        values = self._call("values", list(names))
        return {name: values[name] for name in names}

    def freeze(self, names=()):
        """Stop all periodic scanning, and return the final counts of these counters. Clients stay connected."""
        values = self._call("freeze", list(names))
        return {name: int(values[name]) for name in names}

    def thaw(self):
        self._call("thaw")

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self._temporary.cleanup()

    def _log_bytes(self):
        return (self._folder / "log").read_bytes()

    def _call(self, *command):
        with self._lock:
            self._process.stdin.write(json.dumps(command).encode() + b"\n")
            self._process.stdin.flush()
            return self._reply()

    def _reply(self):
        if not (line := self._replies.readline()):
            self.kill()
            raise RuntimeError(f"the IOC has ended:\n{self.log[-4000:]}")
        return json.loads(line)

    def _end(self, number):
        if process := self._process:
            self._process = None
            process.send_signal(number)
            process.send_signal(signal.SIGCONT)
            with suppress(BrokenPipeError):
                process.stdin.close()
            process.wait()
            self._replies.close()
