"""The registry, and the example plug-in found through it."""

import contextlib
import math
import socket
import subprocess
import sys
import threading
import time
import tomllib
from pathlib import Path

import pytest

from gapless_common.resources.source import SourceSpec
from gapless_worker.conformance import Holder, SourceConformance, trial
from gapless_worker.source import Update
from gapless_worker.sources import registry
from gapless_worker.sources.registry import load_source, protocols
from tests.support.epics.ioc import reserve_port

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples/plugin"


@pytest.fixture(autouse=True)
def _installed_plug_ins(tmp_path, monkeypatch):
    points = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]["gapless.sources"]
    points |= {"broken": "no_such_module:Source", "wrong": "json:JSONDecoder", "ca": "json:JSONDecoder"}
    (record := tmp_path / "gapless_lines-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: gapless-lines\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("\n".join(["[gapless.sources]", *map(" = ".join, points.items())]))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)


class Instrument:
    secret_dir = None

    def __init__(self):
        self._port = reserve_port()
        self.spec = SourceSpec(protocol="lines", endpoint=f"127.0.0.1:{self._port}")
        self._lines, self._clients, self._lock = {}, [], threading.Lock()

    def new_channel(self, value):
        self.publish(name := f"gauge{len(self._lines)}", value)
        return name

    def publish(self, address, value):
        self.publish_at(address, value, time.time_ns())

    def change_silently(self, address, value):
        self._lines[address] = f"{time.time_ns()} {value}\n".encode()

    def publish_at(self, address, value, time_ns):
        with self._lock:
            self._lines[address] = f"{time_ns} {value}\n".encode()
            for name, client in self._clients:
                if name == address:
                    with contextlib.suppress(OSError):
                        client.sendall(self._lines[address])

    def start(self):
        self._listener = socket.create_server(("127.0.0.1", self._port))
        self._thread = threading.Thread(target=self._accept)
        self._thread.start()

    def stop(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()
        while self._clients:
            self._clients.pop()[1].close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._greet, args=[client], daemon=True).start()

    def _greet(self, client):
        name = client.recv(1000).decode().strip()
        with self._lock:
            if name in self._lines:
                client.sendall(self._lines[name])
                self._clients.append((name, client))
            else:
                client.close()


@pytest.fixture
def server():
    instrument = Instrument()
    instrument.start()
    yield instrument
    instrument.stop()


class TestLines(SourceConformance):
    bad_addresses = ["nothing"]
    odd_values = [math.nan, -math.inf, -0.0]


def test_the_page_on_plug_ins_shows_the_example():
    assert (EXAMPLE / "gapless_lines.py").read_text() in (ROOT / "docs/plugins.md").read_text()


async def test_the_suite_fails_a_source_that_speaks_of_a_removed_channel(server):
    class Talkative(load_source("lines")):
        def remove(self, handles, *, for_good):
            self.removed = getattr(self, "removed", []) + list(handles)
            super().remove(handles, for_good=for_good)

        def poll(self):
            for handle in getattr(self, "removed", []):
                self.sink.deliver_one(handle, Update(1.0, None))

    suite = TestLines()
    with pytest.raises(AssertionError, match="which was removed"):
        await suite.test_says_nothing_of_a_removed_channel(server, lambda: Holder(server.spec, source=Talkative))


async def test_the_suite_fails_a_source_whose_audit_disagrees_with_its_subscription(server, monkeypatch):
    class Careless(load_source("lines")):
        def audit(self, handles, *, doubted):
            for handle in handles:
                self.sink.audited(handle, Update(-1.0, None))

    monkeypatch.setattr(trial, "TIMEOUT_SECONDS", 4)
    monkeypatch.setattr(TestLines, "source", Careless)
    with pytest.raises(AssertionError, match="gave up waiting"):
        await TestLines().test_a_healthy_channel_passes_its_audits(server)


def test_a_plug_in_that_is_broken_is_unavailable_and_harms_no_other():
    found = {protocol.name: protocol for protocol in protocols()}
    assert "No module named 'no_such_module'" in found.pop("broken").unavailable
    assert "not a subclass of Source" in found.pop("wrong").unavailable
    assert found.keys() == {"ca", "pva", "mqtt", "opcua", "tango", "lines"}
    for name, protocol in found.items():
        assert (protocol.unavailable, protocol.resumable) == ("", load_source(name).resumable)


def test_a_missing_extra_or_plug_in_says_what_to_install(monkeypatch):
    monkeypatch.setattr(registry, "find_spec", lambda name: name != "asyncua")
    (reason,) = [protocol.unavailable for protocol in protocols() if protocol.name == "opcua"]
    assert "pip install 'gapless[opcua]'" in reason
    with pytest.raises(ValueError, match=r"pip install 'gapless\[opcua\]'"):
        load_source("opcua")
    with pytest.raises(ValueError, match="protocol modbus: install its plug-in, or use one of ca, pva, mqtt"):
        load_source("modbus")


def test_listing_the_protocols_imports_none_of_their_libraries():
    code = f"import sys, {registry.__name__} as registry; registry.protocols(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in modules
    assert not {"p4p", "paho", "asyncua", "tango"} & set(modules)
