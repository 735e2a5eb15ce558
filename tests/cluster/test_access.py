"""Each door of the installed chart opens with its key, and not without."""

import json
from contextlib import closing

import asyncpg
import grpc
import pytest
import redis

from gapless_protos.control_pb2 import FromWorker
from gapless_protos.control_pb2_grpc import MasterStub
from tests.cluster.drivers.kubectl import PATIENCE, Refused
from tests.support.certificates import write_certificate

CHANGE = "/api/v1/compaction"


@pytest.fixture(autouse=True)
def _settled(gapless):
    gapless.settle()


def test_a_master_talks_only_to_a_holder_of_a_workers_certificate(gapless, tmp_path):
    write_certificate(tmp_path, "stranger", "gapless-worker")
    strangers = [(tmp_path / f"stranger.{part}").read_bytes() for part in ("key", "crt")]
    tls = gapless.secret("gapless-worker-tls")
    options = [("grpc.ssl_target_name_override", "gapless-master"), ("grpc.enable_http_proxy", 0)]

    def answers(credentials):
        with gapless.kubectl.forward("service/gapless-master", 7460) as port:
            address = f"127.0.0.1:{port}"
            opened = credentials and grpc.secure_channel(address, credentials, options)
            with opened or grpc.insecure_channel(address, options[1:]) as channel:
                try:
                    list(MasterStub(channel).Attach(iter([FromWorker()]), timeout=PATIENCE))
                except grpc.RpcError as error:
                    return error.code() != grpc.StatusCode.UNAVAILABLE
                return True

    assert answers(grpc.ssl_channel_credentials(tls["ca.crt"], tls["tls.key"], tls["tls.crt"]))
    assert not answers(grpc.ssl_channel_credentials(tls["ca.crt"], *strangers))
    assert not answers(grpc.ssl_channel_credentials(tls["ca.crt"]))
    assert not answers(None)


async def test_postgresql_needs_its_password(gapless):
    async def connect(password):
        with gapless.kubectl.forward("service/gapless-postgres", 5432) as port:
            connection = await asyncpg.connect(f"postgresql://gapless@127.0.0.1:{port}", password=password, ssl=False)
            connection.terminate()

    await connect(gapless.secret("gapless-postgres")["password"].decode())
    for wrong in ("", "gapless"):
        with pytest.raises(asyncpg.InvalidPasswordError):
            await connect(wrong)


def test_valkey_needs_its_password(gapless):
    def ping(password):
        with (
            gapless.kubectl.forward("service/gapless-redis", 6379) as port,
            closing(redis.Redis("127.0.0.1", port, password=password, retry=None, socket_timeout=PATIENCE)) as client,
        ):
            return client.ping()

    assert ping(gapless.secret("gapless-redis")["password"])
    for wrong in (None, "gapless"):
        with pytest.raises(redis.AuthenticationError):
            ping(wrong)


def codes(gapless, token):
    """Of a read and of a change."""
    with gapless.http(token) as client:
        return client.get("/api/v1/status").status_code, client.post(CHANGE, timeout=PATIENCE).status_code


def test_http_needs_a_token_and_a_change_needs_the_admin_token(gapless):
    assert codes(gapless, None) == (401, 401)
    assert codes(gapless, "read-token") == (200, 403)
    assert codes(gapless, "admin-token") == (200, 200)
    with gapless.http(None) as client:
        assert client.get("/api/v1/status", headers={"Authorization": "Bearer guess"}).status_code == 401


def test_reads_can_be_opened_to_anyone(gapless):
    with gapless.losing_nothing():
        gapless.install(access={"anonymousReads": True})
        gapless.settle()
        anonymous = codes(gapless, None)
        gapless.install(access={"anonymousReads": False})
    assert anonymous == (200, 401)


def test_the_operator_has_no_rights_to_secrets_or_outside_its_namespace(gapless):
    account = f"--as=system:serviceaccount:{gapless.kubectl.namespace}:gapless-operator"
    gapless.kubectl("get gsub", account)
    for request in ("get secrets", "get configmaps", "get nodes", "get gsub --namespace=default"):
        with pytest.raises(Refused, match="forbidden"):
            gapless.kubectl(request, account)


def test_no_secret_is_in_a_log_a_status_or_a_command_line(gapless):
    kubectl = gapless.kubectl
    secrets = [
        value for name in ("tokens", "postgres", "redis") for value in gapless.secret(f"gapless-{name}").values()
    ]
    secrets += [gapless.secret(f"gapless-{name}-tls")["tls.key"].splitlines()[1] for name in ("master", "worker")]
    shown = {
        "objects": json.dumps(kubectl.get("gapless,all,configmaps,events,leases")),
        "notes": gapless.notes,
        "status": json.dumps(gapless.read("/api/v1/status")),
    }
    for pod in gapless.pods():
        shown[f"log of {pod}"] = kubectl("logs --all-containers", pod)
        shown[f"commands of {pod}"] = kubectl(f"exec {pod} -- sh -c", "cat /proc/[0-9]*/cmdline; true")
    assert any("gapless_worker" in text for name, text in shown.items() if name.startswith("commands"))
    assert not [name for name, text in shown.items() for secret in secrets if secret.decode() in text]
