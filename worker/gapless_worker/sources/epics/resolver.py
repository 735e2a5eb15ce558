"""Looks host names up without blocking, and again while channels are missing: a pod comes back at a new address."""

import asyncio
import socket
from collections.abc import Callable, Iterable

from gapless_worker.sources.epics.addresses import Address

RESOLVE_EVERY = 2.0


class Resolver:
    def __init__(self, addresses: Iterable[Address], needed: Callable[[], bool], changed: Callable[[], None]) -> None:
        self._hosts = {address.host: [address.host] if address.is_numeric else [] for address in addresses}
        self._names: dict[str, str] = {}
        self._errors: dict[str, str] = {}
        self._needed = needed
        self._changed = changed
        self._tasks = [asyncio.create_task(self._follow(host)) for host, known in self._hosts.items() if not known]

    def resolve(self, addresses: Iterable[Address]) -> list[Address]:
        return list(dict.fromkeys(Address(host, port) for name, port in addresses for host in self._hosts[name]))

    def name_of(self, host: str) -> str:
        """The configured name that leads to this numeric address, or else the address."""
        return self._names.get(host, host)

    def problems(self, addresses: Iterable[Address]) -> dict[Address, str]:
        unknown = [address for address in addresses if not self._hosts[address.host]]
        return {address: f"host not resolved: {self._errors.get(address.host, 'no answer yet')}" for address in unknown}

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _follow(self, name: str) -> None:
        """A name that stops resolving keeps its last addresses."""
        while True:
            if self._needed() or not self._hosts[name]:
                try:
                    hosts = await look_up(name)
                except OSError as error:
                    self._errors[name] = error.strerror or str(error)
                else:
                    if hosts != self._hosts[name]:
                        self._hosts[name] = hosts
                        by_name = sorted(self._hosts.items())
                        self._names = {host: each for each, known in by_name for host in known}
                        self._changed()
            await asyncio.sleep(RESOLVE_EVERY)


async def look_up(name: str) -> list[str]:
    found = await asyncio.get_running_loop().getaddrinfo(name, None, family=socket.AF_INET, type=socket.SOCK_DGRAM)
    return sorted({str(entry[4][0]) for entry in found})
