"""Joins the search, the circuits and their connections, and gives each its turn."""

import asyncio
import itertools
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.ca.channel import Channel
from gapless_worker.sources.ca.circuit import Circuit, Lane, Route
from gapless_worker.sources.ca.connection import Connection
from gapless_worker.sources.ca.dialect import CaDialect
from gapless_worker.sources.ca.inbox import Inbox
from gapless_worker.sources.epics import gateway
from gapless_worker.sources.epics.addresses import SearchPlan, port_variable, seconds_variable
from gapless_worker.sources.epics.dialect import ConnectionLostError
from gapless_worker.sources.epics.records import Target
from gapless_worker.sources.epics.schedule import LONGEST_REST, SearchSchedule
from gapless_worker.sources.epics.search import Search
from gapless_worker.sources.epics.sought import Server, report_disconnected

# An IOC walks all of a circuit's subscriptions to add one, so 90,000 channels on one circuit would take it minutes.
# But each circuit is a thread of the IOC's, and many that share a fast scan keep it busy with switching between them.
CHANNELS_PER_CIRCUIT = 16_384
# So that a search fits an Ethernet frame.
MAX_NAME_BYTES = 1400
# Seconds between reads. A read costs about the same whether it brings one update or a thousand.
READ_EVERY = 0.1
READ_WHILE_CONNECTING = 0.02
FIRST_VALUE_TIMEOUT = 10.0
# The channels of a connection that ends sooner are searched for slowly, so that a broken server is not hammered.
_STEADY_AFTER = 2.0


@dataclass(slots=True)
class _Link:
    circuit: Circuit
    connection: Connection
    # When it was last given a channel, until it has been checked that all of them have a value.
    attached: float | None = None


class ChannelAccessSource(Source):
    def __init__(self, context: SourceContext) -> None:
        super().__init__(context)
        port = port_variable(os.environ, "EPICS_CA_SERVER_PORT", 5064)
        repeater_port = port_variable(os.environ, "EPICS_CA_REPEATER_PORT", 5065)
        plan = SearchPlan.of(self.spec, os.environ, "EPICS_CA", port, port)
        schedule = SearchSchedule(seconds_variable(os.environ, "EPICS_CA_MAX_SEARCH_PERIOD", LONGEST_REST))
        self.gateway_notice_ns = gateway.notice_ns(os.environ, "EPICS_CA_CONN_TMO")
        self._mask = self.spec.epics.mask if self.spec.epics else []
        self._inbox = Inbox(self.sink)
        self._links: dict[int, _Link] = {}
        self._routes: dict[Route, list[_Link]] = {}
        self._numbers = itertools.count(1)
        self._last_attached = 0.0
        self._search = Search[Channel](plan, CaDialect(port, repeater_port), schedule, self.sink, self)
        self._chooser = self._search.chooser
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle = self._loop.call_soon(self._tick)

    def add(self, addresses: Mapping[int, str]) -> None:
        for handle, address in addresses.items():
            name = address.encode(errors="replace")
            if 0 < len(name) <= MAX_NAME_BYTES and b"\0" not in name:
                self._chooser.add(Channel(handle, name, target=Target.of(address, self._mask)))
            else:
                self.sink.disconnected([handle], f"a Channel Access name has 1 to {MAX_NAME_BYTES} bytes, and no NUL")

    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        for handle in handles:
            if (channel := self._chooser.remove(handle)) and channel.circuit is not None:
                self._links[channel.circuit].circuit.detach(channel)

    def keep_to(self, origins: Mapping[int, str]) -> None:
        self._chooser.keep_to(origins)

    def audit(self, handles: Sequence[int], *, doubted: bool) -> None:
        for handle in handles:
            if (channel := self._chooser.channels.get(handle)) and channel.circuit is not None:
                self._links[channel.circuit].circuit.audit(channel, doubted=doubted)

    def quiesce(self, handles: Sequence[int]) -> None:
        for connection in {self._connection_of(handle) for handle in handles}:
            if connection:
                connection.ask_for_the_rest()

    def has_caught_up(self, handle: int) -> bool:
        return (connection := self._connection_of(handle)) is None or connection.has_caught_up

    def poll(self) -> None:
        self._read_all(lag_so_far=True)

    async def close(self) -> None:
        self._timer.cancel()
        for link in list(self._links.values()):
            self._close(link)
        await self._search.close()

    def connect(self, channel: Channel, server: Server) -> None:
        if channel.circuit is not None:
            self._links[channel.circuit].circuit.leave(
                channel, f"it is changing to {server}, as its other holders have"
            )
        self.attach(channel, Route(server.address, Lane.SMALL))

    def contested(self, channel: Channel) -> None:
        """A circuit leads to one server, so there is nothing to do."""

    def attach(self, channel: Channel, route: Route) -> None:
        room = 1 if route.lane == Lane.ALONE else CHANNELS_PER_CIRCUIT
        for link in reversed(self._routes.get(route, ())):
            if len(link.circuit.channels) < room:
                break
        else:
            try:
                link = self._open(route)
            except OSError as error:
                report_disconnected(self.sink, [channel], f"cannot connect to {route.server}: {error.strerror}")
                self.search_again(channel, eager=False)
                return
        link.circuit.attach(channel)
        link.attached = self._last_attached = time.monotonic()

    def search_again(self, channel: Channel, *, eager: bool) -> None:
        self._chooser.search(channel, eager=eager)

    def server_is_back(self) -> None:
        self._search.schedule.sweep()

    def _connection_of(self, handle: int) -> Connection | None:
        channel = self._chooser.channels.get(handle)
        return self._links[channel.circuit].connection if channel and channel.circuit is not None else None

    def _tick(self) -> None:
        is_connecting = self._chooser.is_busy or time.monotonic() - self._last_attached < 0.2
        # Each connection costs a few microseconds even when it is quiet.
        period = READ_WHILE_CONNECTING if is_connecting else min(max(READ_EVERY, len(self._links) / 4000), 0.2)
        self._timer = self._loop.call_later(period, self._tick)
        self._search.exchange()
        self._read_all()

    def _read_all(self, *, lag_so_far: bool = False) -> None:
        began_ns = time.time_ns()
        self._read(list(self._links.values()), lag_so_far=lag_so_far)
        self._inbox.emptied_ns = began_ns

    def _read(self, links: list[_Link], *, lag_so_far: bool = False) -> None:
        lags = []
        now = time.monotonic()
        for link in links:
            circuit, connection = link.circuit, link.connection
            if not circuit.channels:
                self._close(link)
                continue
            try:
                connection.exchange(circuit.handle)
            except ConnectionLostError as error:
                for channel in self._close(link, str(error), error.since_ns):
                    self.search_again(channel, eager=now - connection.opened > _STEADY_AFTER)
                continue
            if lag := connection.take_lag(so_far=lag_so_far):
                lags.append((circuit, *lag, connection.lag_cause))
            if link.attached is not None and now - link.attached > FIRST_VALUE_TIMEOUT:
                link.attached = None
                circuit.report_unanswered()
        self._inbox.flush()
        for circuit, from_ns, to_ns, cause in lags:
            if handles := [channel.handle for slot, channel in circuit.channels.items() if self._inbox.is_live(slot)]:
                self.sink.lagged(handles, from_ns, to_ns, cause)

    def _open(self, route: Route) -> _Link:
        number = next(self._numbers)
        connection = Connection(route.server, lambda: self._read([self._links[number]]))
        circuit = Circuit(number, route, connection.outgoing.extend, self._inbox, self.sink, self)
        link = self._links[number] = _Link(circuit, connection)
        self._routes.setdefault(route, []).append(link)
        return link

    def _close(self, link: _Link, reason: str = "the source is closed", since_ns: int | None = None) -> list[Channel]:
        link.connection.close()
        route = link.circuit.route
        del self._links[link.circuit.number]
        self._routes[route].remove(link)
        if not self._routes[route]:
            del self._routes[route]
        return link.circuit.end(reason, since_ns)
