"""Keeps a monitor for each channel whose server has been found."""

import asyncio
import functools
import heapq
import math
import os
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.epics import gateway
from gapless_worker.sources.epics.addresses import Address, SearchPlan, port_variable
from gapless_worker.sources.epics.allowance import allowance_by_name, look_up_allowance
from gapless_worker.sources.epics.audits import Audits
from gapless_worker.sources.epics.records import Target
from gapless_worker.sources.epics.schedule import SearchSchedule
from gapless_worker.sources.epics.search import Search
from gapless_worker.sources.epics.sought import Server, report_disconnected
from gapless_worker.sources.pva.channel import Channel, Stream
from gapless_worker.sources.pva.client import SILENCE_SECONDS, Client, Loss, Monitor, Reach, open_connections
from gapless_worker.sources.pva.dialect import PvaDialect
from gapless_worker.sources.pva.silence import SilenceWatch
from gapless_worker.sources.pva.structures import UNREADABLE, Reader, scalar_of

READ_EVERY = 0.05
# Of each turn, the most that goes to opening and closing monitors.
CHORE_SECONDS = 0.025
# A monitor that has given nothing for this long is made again, and the next has twice as long.
FIRST_VALUE_TIMEOUT = 10.0
READ_TIMEOUT = 20.0
# A server does not say that it lacks a name, so a record's field is waited for this long.
FIELD_TIMEOUT = 3.0
# Updates in a queue, here and in the server. For arrays and structures there are fewer, to bound the memory of both.
SCALAR_QUEUE = 512
ARRAY_QUEUE = 64
SHORTEST_QUEUE = 8
QUEUE_BYTES = 64 * 2**20
MAX_NAME_BYTES = 1300
_MOST_PATIENCE = 300.0


class PvAccessSource(Source):
    """PVXS searches ever more rarely, resolves host names once, and takes whichever server answers first.

    So a monitor is opened only when a search of our own has chosen a server, and is closed when it loses that one. If
    the name has other servers, its client can reach only the chosen.
    """

    def __init__(self, context: SourceContext) -> None:
        super().__init__(context)
        self._port = port_variable(os.environ, "EPICS_PVA_BROADCAST_PORT", 5076)
        tcp_port = port_variable(os.environ, "EPICS_PVA_SERVER_PORT", 5075)
        self._plan = SearchPlan.of(self.spec, os.environ, "EPICS_PVA", self._port, tcp_port)
        self._gateway_notice_ns = gateway.notice_ns(os.environ, "EPICS_PVA_CONN_TMO")
        self._mask = self.spec.epics.mask if self.spec.epics else []
        self._owners: dict[Monitor, Channel] = {}
        # p4p's threads append to it.
        self._ready: deque[Monitor] = deque()
        self._emptied_ns = time.time_ns()
        self._to_open: dict[Channel, None] = {}
        self._to_close: list[Monitor] = []
        # A heap of the times by which monitors should have given a value.
        self._deadlines: list[tuple[float, int, Monitor]] = []
        # New monitors go to these.
        self._clients: dict[Reach, Client] = {}
        # The process's connections, as they were soon after the last monitor began, and when to look again.
        self._connections: set[tuple[Address, int]] = set()
        self._connections_due = math.inf
        # The servers of those that still stand. Looked up at most once for each poll.
        self._connected: set[Address] | None = None
        self._audits, self._silences = Audits(), SilenceWatch(self.sink)
        self._search = Search[Channel](self._plan, PvaDialect(), SearchSchedule(), self.sink, self)
        self._chooser = self._search.chooser
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle = self._loop.call_soon(self._tick)

    def add(self, addresses: Mapping[int, str]) -> None:
        for handle, address in addresses.items():
            name = address.encode(errors="replace")
            if 0 < len(name) <= MAX_NAME_BYTES and b"\0" not in name:
                target = Target.of(name.decode(), self._mask)
                channel = Channel(handle, name, target=target, queue_size=SCALAR_QUEUE, patience=FIRST_VALUE_TIMEOUT)
                self._chooser.add(channel)
            else:
                self.sink.disconnected([handle], f"a pvAccess name has 1 to {MAX_NAME_BYTES} bytes, and no NUL")

    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        for handle in handles:
            if channel := self._chooser.remove(handle):
                self._let_go(channel)

    def keep_to(self, origins: Mapping[int, str]) -> None:
        self._chooser.keep_to(origins)

    def audit(self, handles: Sequence[int], *, doubted: bool) -> None:
        for handle in handles:
            if (channel := self._chooser.channels.get(handle)) and channel.monitor and channel.stream:
                audit = functools.partial(self._audit, channel, channel.monitor.client, channel.stream, doubted)
                self._audits.start(handle, audit)

    def poll(self) -> None:
        began_ns, self._connected = time.time_ns(), None
        for _ in range(len(self._ready)):
            monitor = self._ready.popleft()
            if channel := self._owners.get(monitor):
                try:
                    self._drain(channel, monitor)
                except UNREADABLE as error:
                    self._lose(channel, Loss(f"the server's structure cannot be read: {error!r}", True))
        self._emptied_ns = began_ns

    async def close(self) -> None:
        self._timer.cancel()
        self.remove(list(self._chooser.channels), for_good=False)
        await self._search.close()
        while self._to_close:
            await asyncio.sleep(0)
            self._do_chores()

    def connect(self, channel: Channel, server: Server) -> None:
        if channel.stream:
            self.poll()
        if channel in self._search.schedule:
            return
        if channel.stream:
            report_disconnected(self.sink, [channel], f"it is connecting again, to {server} alone")
        self._let_go(channel)
        self._to_open[channel] = None

    def contested(self, channel: Channel) -> None:
        """The monitor's own search may have found either server."""
        if channel.server and channel.monitor and channel.monitor.client.reach != self._reach_of(channel):
            self.connect(channel, channel.server)

    def _tick(self) -> None:
        self._timer = self._loop.call_later(READ_EVERY / 2 if self._chooser.is_busy else READ_EVERY, self._tick)
        self.poll()
        while self._deadlines and self._deadlines[0][0] <= time.monotonic():
            if (channel := self._owners.get(heapq.heappop(self._deadlines)[2])) and not channel.stream:
                channel.patience = min(2 * channel.patience, _MOST_PATIENCE)
                self._lose(channel, Loss(f"{channel.server} knows the channel, but has sent no value", True))
        if self._connections_due <= time.monotonic():
            self._connections, self._connections_due = open_connections(), math.inf
        self._search.exchange()
        self._silences.ask()
        self._do_chores()

    def _do_chores(self) -> None:
        until = time.monotonic() + CHORE_SECONDS
        while (self._to_close or self._to_open) and time.monotonic() < until:
            if self._to_close:
                self._to_close.pop().close()
                continue
            channel, _ = self._to_open.popitem()
            try:
                if (client := self._clients.get(reach := self._reach_of(channel))) is None:
                    client = self._clients[reach] = Client(reach, self._port, self._retire)
                self._open(channel, client)
            except RuntimeError as error:
                self._lose(channel, Loss(f"the pvAccess client failed: {error}", True))

    def _open(self, channel: Channel, client: Client) -> None:
        monitor = Monitor(client, channel.name.decode(), channel.target.mask, channel.queue_size, self._ready.append)
        self._let_go(channel)
        channel.monitor, self._owners[monitor] = monitor, channel
        heapq.heappush(self._deadlines, (time.monotonic() + channel.patience, id(monitor), monitor))

    def _reach_of(self, channel: Channel) -> Reach:
        if (server := channel.server) and channel.rivals:
            if server.searched_at and all(rival.name != server.name for rival in channel.rivals):
                return Reach(addresses=(server.searched_at,))
            return Reach(name_servers=(server.address,))
        addresses, name_servers = map(self._search.resolver.resolve, (self._plan.addresses, self._plan.name_servers))
        return Reach(tuple(addresses), tuple(name_servers), self._plan.broadcast_port is not None)

    def _retire(self, client: Client) -> None:
        if self._clients.get(client.reach) is client:
            del self._clients[client.reach]

    def _let_go(self, channel: Channel) -> None:
        self._audits.drop(channel.handle)
        self._silences.forget(channel)
        self._to_open.pop(channel, None)
        if channel.monitor:
            del self._owners[channel.monitor]
            self._to_close.append(channel.monitor)
        channel.monitor = channel.stream = None

    def _drain(self, channel: Channel, monitor: Monitor) -> None:
        most = 2 * monitor.queue_size
        for count, item in enumerate(monitor.take(most), 1):
            if isinstance(item, Loss):
                self._lose(channel, item)
            elif channel.stream:
                channel.stream.take(item, self._emptied_ns)
            else:
                self._begin(channel, monitor, item)
            if channel.monitor is not monitor:
                return
            if count == most:
                self._ready.append(monitor)
        if channel.stream:
            self._silences.heard(channel, monitor.client, channel.stream.heard_ns)

    def _begin(self, channel: Channel, monitor: Monitor, first: Any) -> None:
        """A channel that needs a shorter queue gets a new monitor instead."""
        reader = Reader(first)
        channel.queue_size = SCALAR_QUEUE
        if not reader.is_scalar:
            size = max(1, getattr(reader.update(first, 0)[0].value, "nbytes", 1))
            channel.queue_size = max(SHORTEST_QUEUE, min(ARRAY_QUEUE, QUEUE_BYTES // size))
        if channel.queue_size < monitor.queue_size:
            self._open(channel, monitor.client)
            return
        if channel.overdue and not channel.refused:
            self._search.schedule.sweep()
        channel.stream = Stream(self.sink, channel.handle, channel.target, reader, monitor.queue_size)
        channel.reason, channel.patience = "", FIRST_VALUE_TIMEOUT
        self._connections_due = min(self._connections_due, time.monotonic() + SILENCE_SECONDS / 4)
        channel.stream.begin(first, self._emptied_ns)

    def _lose(self, channel: Channel, loss: Loss) -> None:
        since_ns = self._last_good_ns(channel, channel.stream.heard_ns) if channel.stream else None
        # The client remembers the name, and would go on searching for it at its own pace.
        if channel.monitor:
            self._retire(channel.monitor.client)
        self._let_go(channel)
        report_disconnected(self.sink, [channel], loss.reason, since_ns)
        self._chooser.search(channel, eager=not loss.is_refusal)

    def _last_good_ns(self, channel: Channel, heard_ns: int) -> int:
        """p4p does not say whether a connection was closed or timed out. After a recent update nothing timed out."""
        if time.time_ns() - heard_ns < (SILENCE_SECONDS - 1) * 10**9:
            return self._emptied_ns
        if self._connected is None:
            # PVXS may have connected again already.
            self._connected = {server for server, _ in open_connections() & self._connections}
        was_dropped = channel.server is not None and channel.server.address in self._connected
        return max(heard_ns, self._emptied_ns - (self._gateway_notice_ns if was_dropped else SILENCE_SECONDS * 10**9))

    async def _audit(self, channel: Channel, client: Client, stream: Stream, doubted: bool) -> None:
        async def read_all(names: Sequence[str]) -> list[object]:
            return [scalar_of(each) for each in await asyncio.gather(*(client.read(n, FIELD_TIMEOUT) for n in names))]

        allowance = await look_up_allowance(channel.target, read_all) if doubted else allowance_by_name(channel.target)
        if (structure := await client.read(channel.name.decode(), READ_TIMEOUT)) is not None:
            with suppress(*UNREADABLE):
                stream.audited(structure, allowance, self._emptied_ns)
