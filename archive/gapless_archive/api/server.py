"""The process that serves HTTP."""

import asyncio
import logging
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from pydantic import SecretStr

from gapless_archive.api.access import Access, is_loopback
from gapless_archive.api.app import create_app
from gapless_archive.settings import ArchiveSettings
from gapless_common.database import Database
from gapless_common.process import Process

log = logging.getLogger(__name__)

_CONNECTIONS = 12


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The process has its own handlers."""
        yield


async def serve(process: Process, settings: ArchiveSettings) -> None:
    access = Access(_text(settings.read_token), _text(settings.admin_token), settings.anonymous_reads)
    listener = _listen(settings.listen, access)
    database = Database(settings.database_url.get_secret_value(), size=_CONNECTIONS)
    config = uvicorn.Config(
        create_app(process, settings, database, access),
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        # An Ingress says here that it ended TLS. Only the URLs of getApplianceInfo depend on it.
        forwarded_allow_ips="*",
        # Longer than proxies and clients keep an idle connection, or one could be closed just as they use it.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=10,
    )
    server = _Server(config)

    async def become_ready() -> None:
        await database.migrate()
        process.ready = True
        log.info("serving HTTP on %s", settings.listen)

    try:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(server.serve([listener]))
            starting = tasks.create_task(become_ready())
            await process.stopping.wait()
            starting.cancel()
            server.should_exit = True
    finally:
        database.close()


def _text(secret: SecretStr | None) -> str:
    """A token read from a file often ends in a newline, which no header can carry."""
    return secret.get_secret_value().strip() if secret else ""


def _listen(address: str, access: Access) -> socket.socket:
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        sys.exit(f"GAPLESS_LISTEN: {address!r} is not HOST:PORT")
    if access.is_local and not is_loopback(host):
        sys.exit(f"GAPLESS_LISTEN: {address} is not loopback, so set GAPLESS_ADMIN_TOKEN or GAPLESS_READ_TOKEN")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host.strip("[]"), int(port)), family=family, backlog=1024)
    except OSError as error:
        sys.exit(f"GAPLESS_LISTEN: cannot listen on {address}: {error.strerror}")
