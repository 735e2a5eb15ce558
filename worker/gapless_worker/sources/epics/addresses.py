"""Where to search: from the Subscription, or else from the EPICS variables."""

import ipaddress
import re
import socket
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import psutil

from gapless_common.resources.source import SourceSpec

_ADDRESS = re.compile(r"(?P<host>(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)(?::(?P<port>[^:]*))?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def is_numeric(self) -> bool:
        try:
            ipaddress.IPv4Address(self.host)
        except ValueError:
            return False
        return True


@dataclass(frozen=True)
class SearchPlan:
    addresses: list[Address]
    name_servers: list[Address]
    # If set, also broadcast to this port on every interface.
    broadcast_port: int | None

    @classmethod
    def of(cls, spec: SourceSpec, environment: Mapping[str, str], prefix: str, udp_port: int, tcp_port: int) -> Self:
        """A Subscription that names any address is searched for nowhere else. Raises ValueError."""
        if spec.endpoint.strip() or spec.name_servers:
            addresses = _parse(spec.endpoint.split(), udp_port, "endpoint")
            return cls(addresses, _parse(spec.name_servers, tcp_port, "nameServers"), None)
        listed, servers, automatic = (f"{prefix}_{name}" for name in ("ADDR_LIST", "NAME_SERVERS", "AUTO_ADDR_LIST"))
        plan = cls(
            _parse(environment.get(listed, "").split(), udp_port, listed),
            _parse(environment.get(servers, "").split(), tcp_port, servers),
            None if environment.get(automatic, "").strip().lower() in ("no", "0", "false") else udp_port,
        )
        if not plan.addresses and not plan.name_servers and plan.broadcast_port is None:
            raise ValueError(f"nowhere to search: {automatic} is NO, so set endpoint, nameServers or {listed}")
        return plan

    def not_found(self, problems: Mapping[Address, str]) -> str:
        """The reason to give for a channel that no server has answered for."""

        def noted(address: Address) -> str:
            return f"{address} ({problems[address]})" if address in problems else str(address)

        places = [*map(noted, self.addresses), *(f"the name server {noted(server)}" for server in self.name_servers)]
        if len(places) > 8:
            places[7:] = [f"{len(places) - 7} more addresses"]
        if self.broadcast_port is not None:
            places.append(f"the worker's own networks (by broadcast to port {self.broadcast_port})")
        return f"not found: searched {', '.join(places)}"


def port_variable(environment: Mapping[str, str], name: str, default: int) -> int:
    return _port(text, name) if (text := environment.get(name, "").strip()) else default


def seconds_variable(environment: Mapping[str, str], name: str, default: float) -> float:
    if not (text := environment.get(name, "").strip()):
        return default
    with suppress(ValueError):
        if 0 < float(text) <= 1e6:
            return float(text)
    raise ValueError(f"{name}: {text!r} is not a number of seconds above 0 and up to 1,000,000")


def broadcast_hosts() -> list[str]:
    """As in libca: one for each interface that is up, and loopback only where there is no other."""
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    hosts = [
        entry.ptp or str(ipaddress.IPv4Interface(f"{entry.address}/{entry.netmask}").network.broadcast_address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if name.partition(":")[0] in up
        and entry.family == socket.AF_INET
        and entry.netmask
        and not entry.address.startswith("127.")
    ]
    return list(dict.fromkeys(hosts)) or ["127.0.0.1"]


def _parse(entries: Iterable[str], default_port: int, origin: str) -> list[Address]:
    addresses = []
    for entry in entries:
        if not (match := _ADDRESS.fullmatch(entry)):
            raise ValueError(f"{origin}: {entry!r} is not HOST or HOST:PORT (IPv4, with spaces between addresses)")
        address = Address(match["host"], default_port if match["port"] is None else _port(match["port"], origin))
        if address.host.replace(".", "").isdigit() and not address.is_numeric:
            raise ValueError(f"{origin}: {address.host!r} is not an IPv4 address")
        addresses.append(address)
    return list(dict.fromkeys(addresses))


def _port(text: str, origin: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 65536):
        raise ValueError(f"{origin}: {text!r} is not a port from 1 to 65535")
    return int(text)
