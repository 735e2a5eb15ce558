"""A proxy that refuses a file's bytes answers with a page of its own, and not with the archive's JSON."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support.commands import invoke

PASSED_ON = {"/api/v1/files/1": {"path": "run.h5"}, "/api/v1/storages": {"items": []}, "/api/v1/datasets": {}}


class Proxy(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path not in PASSED_ON:
            self.send_error(502)
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(PASSED_ON[self.path]).encode())

    do_GET = do_POST = do_PUT = answer


@pytest.fixture
def url():
    with HTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_refused_download_names_the_status_and_leaves_no_file(url, tmp_path):
    assert "answered 502 Bad Gateway" in invoke(url, "files", "download", 1, tmp_path, code=1).errors
    assert list(tmp_path.iterdir()) == []


def test_a_refused_upload_names_the_file_and_the_status(url, tmp_path):
    (file := tmp_path / "run.h5").write_text("data")
    assert f"run.h5: {url} answered 502 Bad Gateway" in invoke(url, "register", "runs", file, code=1).errors
