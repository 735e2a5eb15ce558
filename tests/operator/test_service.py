"""Real Masters and a real worker, over gRPC with mutual TLS."""

import signal
import sys
from contextlib import ExitStack
from queue import SimpleQueue

import grpc
import pytest

from gapless.addresses import free_port
from gapless_common.control.rpc import MASTER_NAME
from gapless_common.resources.snapshot import Snapshot
from gapless_protos.control_pb2 import FromWorker, Hello
from gapless_protos.control_pb2_grpc import MasterStub
from tests.support.certificates import write_certificate
from tests.support.site import user_environment
from tests.support.stores import start_process
from tests.support.waiting import TIMEOUT, wait_until


def tls_folder(root, name):
    """A certificate that is its own authority."""
    (folder := root / name).mkdir()
    write_certificate(folder, "tls", host=MASTER_NAME)
    (folder / "ca.crt").write_bytes((folder / "tls.crt").read_bytes())
    return folder


@pytest.fixture(scope="module")
def masters(postgres_server, tmp_path_factory):
    root = tmp_path_factory.mktemp("masters")
    (root / "resources.json").write_text(Snapshot().model_dump_json())
    shared = {"DATABASE_URL": postgres_server.create_database(), "TLS_DIR": tls_folder(root, "ours")}
    with ExitStack() as stack:

        def start(module, name, **variables):
            environment = user_environment(**{f"GAPLESS_{k}": str(v) for k, v in (shared | variables).items()})
            with (root / f"{name}.log").open("w") as log:
                command = [sys.executable, "-m", module]
                process = start_process(command, signal.SIGKILL, env=environment | {"GAPLESS_NAME": name}, stderr=log)
            stack.callback(process.kill)
            return (root / f"{name}.log").read_text

        start.root, start.leader, start.standby = root, *(f"127.0.0.1:{free_port()}" for _ in range(2))
        log = start("gapless_operator", "first", SNAPSHOT=root / "resources.json", LISTEN=start.leader)
        wait_until(lambda: "first leads" in log(), "a leader")
        start("gapless_operator", "second", SNAPSHOT=root / "resources.json", LISTEN=start.standby)
        yield start


def greet(address, credentials):
    options = [("grpc.ssl_target_name_override", MASTER_NAME), ("grpc.enable_http_proxy", 0)]
    with (
        grpc.secure_channel(address, credentials, options) if credentials else grpc.insecure_channel(address) as channel
    ):
        # The stream stays open until the answer has come.
        requests = SimpleQueue()
        requests.put(FromWorker(link=1, hello=Hello(session="test", name="test", pool="default")))
        try:
            return next(MasterStub(channel).Attach(iter(requests.get, None), timeout=TIMEOUT))
        finally:
            requests.put(None)


def test_a_worker_that_dials_a_standby_is_sent_on_to_the_leader(masters):
    nowhere = f"redis://127.0.0.1:{free_port()}"
    log = masters("gapless_worker", "w", MASTERS=masters.standby, REDIS_URL=nowhere, SPOOL_DIR=masters.root / "spool")
    wait_until(lambda: f"registered with the leader at {masters.leader}" in log(), "the worker to register")


def test_only_a_client_with_our_certificate_is_heard(masters, tmp_path):
    ours, foreign = masters.root / "ours", tls_folder(tmp_path, "foreign")
    authority = (ours / "ca.crt").read_bytes()

    def presenting(folder):
        return grpc.ssl_channel_credentials(
            authority, (folder / "tls.key").read_bytes(), (folder / "tls.crt").read_bytes()
        )

    for credentials in (None, grpc.ssl_channel_credentials(authority), presenting(foreign)):
        with pytest.raises(grpc.RpcError) as refusal:
            greet(masters.leader, credentials)
        assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
    assert greet(masters.leader, presenting(ours)).epoch >= 1


def test_a_worker_refuses_a_master_with_a_foreign_certificate_and_says_so(masters, tmp_path):
    variables = {"REDIS_URL": f"redis://127.0.0.1:{free_port()}", "SPOOL_DIR": tmp_path / "spool"}
    log = masters("gapless_worker", "wary", MASTERS=masters.leader, TLS_DIR=tls_folder(tmp_path, "other"), **variables)
    wait_until(lambda: "do not trust each other" in log(), "the worker's complaint")
    assert "registered" not in log()
