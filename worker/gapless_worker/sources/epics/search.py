"""Finds the servers of each name: by UDP, through TCP name servers, and prompted by beacons."""

import functools
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Generic

from gapless_worker.source import Sink
from gapless_worker.sources.epics.addresses import Address, SearchPlan, broadcast_hosts
from gapless_worker.sources.epics.choice import C, Chooser, Connector
from gapless_worker.sources.epics.dialect import ConnectionLostError, Dialect, NameServer, Reply
from gapless_worker.sources.epics.ports import Ports, received
from gapless_worker.sources.epics.resolver import Resolver
from gapless_worker.sources.epics.schedule import SearchSchedule, batches_of
from gapless_worker.sources.epics.sought import Server, report_disconnected

# How often to register with the host's repeater, which may have started since, and to look at the interfaces.
REFRESH_EVERY = 10.0
RECONNECT_AFTER = 1.0
_SHARED_PORT = (
    "; IOCs that share a host's port can hide one another, so search its broadcast address, or give each IOC its own"
    " EPICS_CA_SERVER_PORT"
)


class Search(Generic[C]):
    """Call `exchange` several times a second. Channels are added to and removed from `chooser`."""

    def __init__(
        self, plan: SearchPlan, dialect: Dialect, schedule: SearchSchedule, sink: Sink, connector: Connector[C]
    ) -> None:
        self.schedule = schedule
        listed = plan.addresses + plan.name_servers
        self.chooser = Chooser(schedule, sink, connector, set(map(str, listed)), time.monotonic())
        self._plan, self._dialect, self._sink = plan, dialect, sink
        self._broadcasts: list[Address] = []
        self._resolved: dict[Address, None] = {}
        self._next_refresh = 0.0
        self._name_servers: dict[Address, NameServer] = {}
        self._next_attempt: dict[Address, float] = {}
        # What last went wrong with each numeric address.
        self._errors: dict[Address, str] = {}
        self._search_ports = {address.port for address in plan.addresses} | {plan.broadcast_port}
        # So that the channels of one server share one object.
        self._server = functools.lru_cache(4096)(self._name_the_server)
        self._ports = Ports(len(plan.addresses), self._on_readable)
        self.resolver = Resolver(listed, lambda: bool(self.schedule), self._on_resolved)

    def exchange(self) -> None:
        """Take in replies and send what is due."""
        now = time.monotonic()
        if now >= self._next_refresh:
            self._refresh(now)
        for each in self._ports.usual:
            self._receive(each, now)
        self._keep_name_servers(now)
        self._exchange_with_name_servers()
        recounted = batches_of(self.chooser.recount(now))
        self.chooser.settle(now)
        if overdue := [channel for channel in self.schedule.expire(now) if not channel.answers]:
            report_disconnected(self._sink, overdue, self._not_found())
        usual, scouts, recounts = (
            [self._dialect.requests(batch) for batch in batches]
            for batches in (self.schedule.batches(now), self.schedule.scouts(now), recounted)
        )
        if usual or scouts or recounts:
            self._send(usual, scouts, recounts, now)

    async def close(self) -> None:
        self._ports.close()
        while self._name_servers:
            self._name_servers.popitem()[1].close()
        await self.resolver.close()

    def _not_found(self) -> str:
        addresses = self._plan.addresses + self._plan.name_servers
        problems = self.resolver.problems(addresses)
        for address in addresses:
            for numeric in self._errors.keys() & self.resolver.resolve([address]):
                problems[address] = self._errors[numeric]
        searched = self.resolver.resolve(self._plan.addresses) if self._dialect.shared_port else []
        may_hide = any(each.port == self._dialect.shared_port or self._ports.is_shared(each) for each in searched)
        return self._plan.not_found(problems) + (_SHARED_PORT if may_hide else "")

    def _refresh(self, now: float) -> None:
        self._next_refresh = now + REFRESH_EVERY
        for registration, address in self._dialect.registrations():
            with suppress(OSError):
                self._ports.usual[0].sendto(registration, address)
        if (port := self._plan.broadcast_port) is not None:
            with suppress(OSError):
                self._broadcasts = [Address(host, port) for host in broadcast_hosts()]

    def _on_resolved(self) -> None:
        self._server.cache_clear()
        self.schedule.sweep()

    def _on_readable(self, source: socket.socket) -> None:
        self._receive(source, time.monotonic())
        self.exchange()

    def _receive(self, source: socket.socket, now: float) -> None:
        for datagram, sender in received(source):
            for reply in self._dialect.replies(datagram):
                if reply is None:
                    self.schedule.sweep()
                    continue
                asked = Address(sender.host, reply.search_port) if reply.search_port else sender
                server = self._server(asked, reply.host or sender.host, reply.port, reply.guid, True)
                is_news = self.chooser.answered(reply.number, server, now)
                is_new_way = is_news and asked in self._resolved and self._ports.reached(asked, source, reply.port, now)
                if is_new_way and source not in self._ports.usual:
                    self.schedule.sweep()

    def _name_the_server(self, asked: Address, host: str, port: int, guid: bytes, by_udp: bool) -> Server:
        """Of a server for which another has answered, only the host is known to last."""
        address, name = Address(host, port), self.resolver.name_of(host)
        if by_udp and host == asked.host and asked.port in self._search_ports:
            return Server(f"{name}:{asked.port}", address, asked, guid)
        return Server(f"{name}:{port}" if address == asked else name, address, None, guid)

    def _send(self, usual: list[bytes], scouts: list[bytes], recounts: list[bytes], now: float) -> None:
        listed = self._resolved = dict.fromkeys(self.resolver.resolve(self._plan.addresses))
        broadcasts = [(address, self._ports.usual[-1]) for address in self._broadcasts if address not in listed]
        everything = usual + scouts + recounts
        self._send_by(broadcasts, everything)
        if self._dialect.shared_port:
            self._send_by(self._ports.known(listed), usual + recounts)
            self._send_by(self._ports.new(listed, now), scouts + recounts)
        else:
            self._send_by(self._ports.known(listed), everything)
        for name_server in self._name_servers.values():
            for requests in everything:
                name_server.ask(requests)
        self._exchange_with_name_servers()

    def _send_by(self, ways: Iterable[tuple[Address, socket.socket]], searches: list[bytes]) -> None:
        for address, sender in ways if searches else ():
            try:
                reply_port = sender.getsockname()[1]
                for requests in searches:
                    sender.sendto(self._dialect.datagram(requests, address, reply_port), address)
            except BlockingIOError:
                continue
            except OSError as error:
                self._errors[address] = str(error.strerror)
            else:
                if address not in self._next_attempt:
                    self._errors.pop(address, None)

    def _keep_name_servers(self, now: float) -> None:
        wanted = self.resolver.resolve(self._plan.name_servers)
        for address in self._name_servers.keys() - wanted:
            self._name_servers.pop(address).close()
        for address in wanted:
            # While no name is missing, a name server is needed only to notice a second server.
            due = self._next_attempt.get(address, 0) + (0 if self.schedule else REFRESH_EVERY)
            if address not in self._name_servers and now >= due:
                self._next_attempt[address] = now + RECONNECT_AFTER
                try:
                    self._name_servers[address] = self._dialect.name_server(address, self.exchange)
                except OSError as error:
                    self._errors[address] = str(error.strerror)

    def _exchange_with_name_servers(self) -> None:
        for address, name_server in list(self._name_servers.items()):
            try:
                name_server.exchange(functools.partial(self._on_name_server, address))
            except ConnectionLostError as error:
                self._errors[address] = str(error)
                self._name_servers.pop(address).close()
            else:
                if name_server.has_answered and self._errors.pop(address, ""):
                    self.schedule.sweep()

    def _on_name_server(self, asked: Address, reply: Reply) -> None:
        server = self._server(asked, reply.host or asked.host, reply.port or asked.port, reply.guid, False)
        self.chooser.answered(reply.number, server, time.monotonic())
