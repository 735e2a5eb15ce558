"""External stores are reached with TLS, and only if their certificate is trusted.

The embedded stores have no TLS, so a proxy adds it.
"""

import asyncio
import ssl
from contextlib import asynccontextmanager, closing, suppress

import pytest
import redis

from gapless_common.database import Database
from gapless_common.streams import connect_redis
from tests.cluster.drivers.chart import render
from tests.support.certificates import write_certificate

pytestmark = pytest.mark.sandbox


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    for name in ("store", "stranger"):
        write_certificate(folder, name)
    return folder


@asynccontextmanager
async def behind_tls(store, certificates):
    """Yields the store's URL through the proxy."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "store.crt", certificates / "store.key")

    async def copy(reader, writer):
        with closing(writer), suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)

    async def serve(reader, writer):
        if store.kind == "postgres":
            # Its client first asks in the clear whether the server has TLS.
            await reader.readexactly(8)
            writer.write(b"S")
            try:
                await writer.start_tls(context)
            except OSError:
                return
        from_store, to_store = await asyncio.open_connection("127.0.0.1", store.port)
        await asyncio.gather(copy(reader, to_store), copy(from_store, writer))

    async with await asyncio.start_server(serve, "127.0.0.1", ssl=context if store.kind == "redis" else None) as server:
        yield store.url.replace(f"127.0.0.1:{store.port}", f"127.0.0.1:{server.sockets[0].getsockname()[1]}")


async def test_postgresql_must_have_a_trusted_certificate(postgres_server, certificates, monkeypatch):
    operator = render(postgres={"externalSecret": "database"})["Deployment/gapless-operator"]["spec"]["template"]
    (container,) = operator["spec"]["containers"]
    variables = {each["name"]: each.get("value") for each in container["env"]}
    (mount,) = (each["mountPath"] for each in container["volumeMounts"] if each["name"] == "postgres")
    assert variables["PGSSLROOTCERT"] == f"{mount}/ca.crt"
    monkeypatch.setenv("PGSSLMODE", variables["PGSSLMODE"])

    async def ask(url, trusted):
        monkeypatch.setenv("PGSSLROOTCERT", str(certificates / f"{trusted}.crt"))
        with closing(Database(url)) as database:
            async with database.connection() as connection:
                return await connection.fetchval("SELECT 1")

    async with behind_tls(postgres_server, certificates) as url:
        assert await ask(url, "store") == 1
        with pytest.raises(ssl.SSLCertVerificationError):
            await ask(url, "stranger")
        with pytest.raises(FileNotFoundError):
            await ask(url, "absent")
        assert await ask(f"{url}?sslmode=require", "absent") == 1
    with pytest.raises(ConnectionError, match="rejected SSL"):
        await ask(postgres_server.url, "store")


async def test_redis_must_have_a_trusted_certificate(redis_server, certificates):
    async def ask(url, trusted):
        url = f"{url.replace('redis://', 'rediss://')}?ssl_ca_certs={certificates / trusted}.crt"
        async with connect_redis(url, timeout=90) as client:
            return await client.ping()

    async with behind_tls(redis_server, certificates) as url:
        assert await ask(url, "store")
        with pytest.raises(redis.ConnectionError, match="CERTIFICATE_VERIFY_FAILED"):
            await ask(url, "stranger")
