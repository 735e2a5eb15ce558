"""Each refusal, and what is let through."""

import socket

import pytest

from gapless import Client, RequestError
from gapless_archive.api.gate import MAX_BODY_BYTES
from gapless_archive.api.server import serve
from gapless_archive.settings import ArchiveSettings
from gapless_common.process import Process
from tests.archive.api.serving import serving

READ, ADMIN = {"Authorization": "Bearer reader-secret"}, {"Authorization": "Bearer admin-secret"}
TOKENS = {"read_token": "reader-secret\n", "admin_token": "admin-secret"}
READS = ["/api/v1/status", "/api/v1/datasets", "/openapi.json", "/retrieval/bpl/getVersion", "/mgmt/bpl/getAllPVs"]


@pytest.fixture(scope="module")
def guarded(postgres_server, tmp_path_factory):
    with serving(postgres_server, tmp_path_factory.mktemp("storage"), **TOKENS) as server:
        yield server


def change(server, headers):
    return server.http.post("/api/v1/backfill?channel=x&origin=o&from_ns=0", headers=headers)


@pytest.mark.parametrize("path", READS)
def test_a_read_needs_either_token(guarded, path):
    refused = guarded.http.get(path)
    assert refused.status_code == 401 and "needs a token" in refused.json()["message"]
    assert "Basic" in refused.headers["WWW-Authenticate"]
    assert guarded.http.get(path, headers=READ).is_success and guarded.http.get(path, headers=ADMIN).is_success
    assert guarded.http.get(path, auth=("anyone", "reader-secret")).is_success


@pytest.mark.parametrize(
    "authorization",
    [b"Bearer wrong", b"Bearer", b"Bearer reader-secre", b"reader-secret", b"Basic !", b"Basic Og==", b"Bearer \xe9"],
)
def test_a_wrong_token_is_refused(guarded, authorization):
    response = guarded.http.get("/api/v1/status", headers={b"Authorization": authorization})
    assert (response.status_code, response.json()) == (401, {"message": "the token is not valid"})


def test_a_change_needs_the_admin_token(guarded):
    assert [change(guarded, headers).status_code for headers in ({}, READ, ADMIN)] == [401, 403, 200]
    changes = {"dead-letters/1": "DELETE", "datasets/d/files/f": "PUT", "compaction": "POST", "rebuild": "POST"}
    for path, method in changes.items():
        assert guarded.http.request(method, f"/api/v1/{path}", headers=READ).status_code == 403


def test_a_read_that_is_posted_needs_only_the_read_token(guarded):
    assert guarded.http.post("/api/v1/values", json={"glob": "*"}, headers=READ).is_success
    assert guarded.http.post("/retrieval/data/getDataAtTime", json=["x"], headers=READ).is_success


def test_another_site_cannot_make_a_change_with_remembered_credentials(guarded):
    assert change(guarded, ADMIN | {"Origin": "https://other.example"}).status_code == 403
    assert change(guarded, ADMIN | {"Origin": "https://archive.example", "Host": "archive.example"}).is_success


def test_probes_need_no_token(guarded):
    assert guarded.http.get("/healthz").is_success and guarded.http.get("/readyz").is_success


def test_the_client_sends_the_token_of_the_environment(guarded, monkeypatch):
    monkeypatch.setenv("GAPLESS_URL", guarded.url)
    monkeypatch.setenv("GAPLESS_TOKEN", "mistyped-secret")
    with Client() as client, pytest.raises(RequestError, match=r"^the token is not valid$") as refusal:
        client.status()
    assert refusal.value.status == 401
    monkeypatch.setenv("GAPLESS_TOKEN", "reader-secret")
    with Client() as client:
        assert client.status()["workers"] == []


def test_anonymous_reads_allow_no_change_even_with_no_admin_token(postgres_server, tmp_path):
    with serving(postgres_server, tmp_path, read_token="reader-secret", anonymous_reads=True) as server:
        assert server.http.get("/api/v1/status").is_success
        attempts = ({}, READ, {"Authorization": "Bearer"}, {"Authorization": "Basic Og=="})
        assert [change(server, headers).status_code for headers in attempts] == [401, 403, 401, 401]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example:80"}, 403),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_with_no_tokens_only_this_machine_is_served(served, headers, status):
    assert served.http.get("/api/v1/status", headers=headers).status_code == status
    assert change(served, headers).status_code == status


@pytest.mark.parametrize("listen", ["0.0.0.0:8460", ":8460", "[::]:8460"])
async def test_with_no_tokens_it_does_not_listen_beyond_loopback(listen, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    settings = ArchiveSettings(database_url="postgresql://", redis_url="redis://", listen=listen, anonymous_reads=True)
    with pytest.raises(SystemExit, match="not loopback, so set GAPLESS_ADMIN_TOKEN"):
        await serve(Process("http"), settings)


@pytest.mark.parametrize("form", [bytes, lambda size: iter([bytes(size)])], ids=["sized", "chunked"])
def test_a_body_past_the_limit_is_refused(served, form):
    response = served.http.post("/api/v1/values", content=form(MAX_BODY_BYTES + 1))
    assert (response.status_code, response.json()) == (413, {"message": "a request's body is at most 16 MiB"})
