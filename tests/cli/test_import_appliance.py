"""Importing from an appliance. The stand-in answers with the keys and the string values of the appliance's source."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from gapless.addresses import free_port
from gapless.importers.harvest import Harvest
from gapless.importers.inputs import Reading, read_input

BULK = [f"BULK:{number}" for number in range(1200)]
EXPORT = [
    {"pvName": "A+B", "samplingMethod": "MONITOR", "samplingPeriod": "1.0", "paused": "false", "usePVAccess": "true"},
    {
        "pvName": "SCANNED",
        "samplingMethod": "SCAN",
        "samplingPeriod": "10.0",
        "paused": "false",
        "usePVAccess": "false",
    },
    {"pvName": "PAUSED", "samplingMethod": "SCAN", "samplingPeriod": "0.1", "paused": "true", "usePVAccess": "false"},
]
MONITORED = {"status": "Being archived", "isMonitored": "true", "samplingPeriod": "1.0"}
STATUS = {"SCANNED": MONITORED | {"isMonitored": "false", "samplingPeriod": "10.0"}, "PAUSED": {"status": "Paused"}}


class Appliance(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        names = [item["pvName"] for item in EXPORT] + BULK
        routes = {
            "/mgmt/bpl/getAllPVs": names if url.query == "limit=-1" else names[:500],
            "/mgmt/bpl/exportConfig": self.server.export,
            "/other/mgmt/bpl/getAllPVs": {"hello": "world"},
        }
        self.answer(routes.get(url.path))

    def do_POST(self):
        [names] = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["pv"]
        self.answer([{"pvName": name, **STATUS.get(name, MONITORED)} for name in names.split(",")])

    def answer(self, document):
        self.send_response(404 if document is None else 200)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def appliance():
    with HTTPServer(("127.0.0.1", 0), Appliance) as server:
        server.export, server.url = EXPORT, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def read(url):
    read_input(url, Reading(), harvest := Harvest())
    return harvest, {c.name: (c.protocol, c.scan_period, c.paused) for c in harvest.channels.values()}


@pytest.mark.parametrize("page", ["", "/mgmt/ui/index.html", "/mgmt/bpl/"])
def test_all_channels_come_with_their_method_protocol_and_pause(appliance, page):
    harvest, found = read(appliance.url + page)
    expected = {"A+B": ("pva", 0, False), "SCANNED": ("ca", 10, False), "PAUSED": ("ca", 0.1, True)}
    assert (found, harvest.errors) == (expected | dict.fromkeys(BULK, ("ca", 0, False)), [])


def test_without_the_export_the_status_serves(appliance):
    appliance.export = None
    harvest, found = read(appliance.url)
    assert [found[name] for name in ("A+B", "SCANNED", "PAUSED")] == [
        ("ca", 0, False),
        ("ca", 10, False),
        ("ca", 0, True),
    ]
    assert "which channels use pvAccess is not known" in harvest.notes[0]


def test_what_is_no_appliance_is_reported_without_the_password(appliance):
    assert "did not answer as an Archiver Appliance does" in read(appliance.url + "/other")[0].errors[0]
    [error] = read(f"http://me:hunter2@127.0.0.1:{free_port()}")[0].errors
    assert "cannot be reached" in error
    assert "hunter2" not in error
