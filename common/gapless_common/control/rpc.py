"""gRPC between workers and Masters, with mutual TLS where there are certificates."""

import sys
from pathlib import Path

import grpc

# Masters are reached by pod address, so their certificate is for this name instead.
MASTER_NAME = "gapless-master"


def dial(address: str, tls_dir: Path | None) -> grpc.aio.Channel:
    # Each channel is used for one attempt. Shared subchannels would carry their back-off over to the next.
    options: list[tuple[str, int | str]] = [
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.enable_http_proxy", 0),
        ("grpc.service_config_disable_resolution", 1),
    ]
    if tls_dir is None:
        return grpc.aio.insecure_channel(address, options)
    authority, key, certificate = _read_certificates(tls_dir)
    options.append(("grpc.ssl_target_name_override", MASTER_NAME))
    return grpc.aio.secure_channel(address, grpc.ssl_channel_credentials(authority, key, certificate), options)


def listen(address: str, tls_dir: Path | None) -> grpc.aio.Server:
    # With gRPC's default, a second server on the port would silently take half of the connections.
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
    try:
        if tls_dir is None:
            server.add_insecure_port(address)
        else:
            authority, key, certificate = _read_certificates(tls_dir)
            credentials = grpc.ssl_server_credentials([(key, certificate)], authority, require_client_auth=True)
            server.add_secure_port(address, credentials)
    except RuntimeError:
        sys.exit(f"cannot listen on {address}: the port is taken, or the address or the certificate is wrong")
    return server


def _read_certificates(folder: Path) -> list[bytes]:
    try:
        return [(folder / name).read_bytes() for name in ("ca.crt", "tls.key", "tls.crt")]
    except OSError as error:
        sys.exit(f"GAPLESS_TLS_DIR: cannot read {error.filename}: {error.strerror}")
