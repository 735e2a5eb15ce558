"""Hosts and ports on this machine."""

import ipaddress
import random
import socket
import sys
from contextlib import suppress

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 8460
DEFAULT_URL = f"http://{LOOPBACK}:{DEFAULT_PORT}"
# Below the ports that the kernel gives to outgoing connections, one of which could take ours during a restart.
_PRIVATE_PORTS = range(20_000, 32_000)
_claims: list[socket.socket] = []


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_free(host: str, port: int) -> None:
    """Raises OSError unless a server could listen there."""
    socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()


def reserve(name: str) -> None:
    """Hold a name for the life of this process, or raise OSError if another holds it.

    A port looks free while its server starts or restarts. A reservation tells another Gapless that it is not.
    """
    if sys.platform == "linux":
        holder = socket.socket(socket.AF_UNIX)
        try:
            holder.bind(f"\0gapless {name}")
        except OSError:
            holder.close()
            raise
        _claims.append(holder)


def free_port(preferred: int | None = None, *, avoid: int = 0) -> int:
    """On loopback. No other caller gets it while this process lives."""
    for port in [preferred, *random.SystemRandom().sample(_PRIVATE_PORTS, 200)]:
        if port and port != avoid:
            with suppress(OSError):
                # The reservation comes first: the check listens for a moment, which could fail the start of its owner.
                reserve(f"private port {port}")
                check_free(LOOPBACK, port)
                return port
    raise OSError(f"found no free port on {LOOPBACK}")
