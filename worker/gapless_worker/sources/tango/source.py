"""The Tango source: archive events, else change events, else polling."""

import asyncio
import re
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from weakref import WeakValueDictionary

from gapless_common.resources.source import TangoOptions
from gapless_worker.source import Source, SourceContext
from gapless_worker.sources.endpoint import parse_endpoint
from gapless_worker.sources.tango.attribute import Attribute, News
from gapless_worker.sources.tango.counters import Counters
from gapless_worker.sources.tango.device import Device

CLOSE_SECONDS = 10

# Tango's names are Latin-1, and it would take a colon, a comma or a # for part of the address.
_PART = r"[^/:#,\s\u0100-\U0010ffff]+"
_NAME = re.compile(rf"(?P<host>tango://[^/\s]+/)?(?P<device>{_PART}/{_PART}/{_PART})/(?P<name>{_PART})(#dbase=no)?")


class TangoSource(Source):
    def __init__(self, context: SourceContext) -> None:
        super().__init__(context)
        self._options = self.spec.tango or TangoOptions()
        if not (self.spec.endpoint or self._options.database):
            raise ValueError("without a database, the endpoint must be the HOST:PORT of the device server")
        self._host = f"tango://{parse_endpoint(self.spec.endpoint, {'tango': 10000})}/" if self.spec.endpoint else ""
        self._news: News = deque()
        self._attributes: dict[int, tuple[str, Attribute]] = {}
        self._devices: dict[str, Device] = {}
        self._ending: list[Device] = []
        self._servers: WeakValueDictionary[str, Counters] = WeakValueDictionary()
        self._origins: dict[int, str] = {}
        # The channels of the latest removal, to tell when one is added again because it failed its audit.
        self._removed: dict[int, tuple[str, Attribute]] = {}

    def add(self, addresses: Mapping[int, str]) -> None:
        added: dict[str, set[Attribute]] = defaultdict(set)
        for handle, address in addresses.items():
            if not (match := _NAME.fullmatch(address)):
                self.sink.disconnected([handle], "not an attribute's name; write DOMAIN/FAMILY/MEMBER/ATTRIBUTE")
                continue
            direct = address.endswith("#dbase=no") or not (match["host"] or self._options.database)
            url = f"{match['host'] or self._host}{match['device'].lower()}{'#dbase=no' if direct else ''}"
            attribute = Attribute(handle, match["name"], self.sink, self._news)
            if handle in self._origins:
                attribute.keep_to(self._origins.pop(handle))
            if (before := self._removed.pop(handle, None)) and (before[0], before[1].name) == (url, attribute.name):
                # If its events were sent and lost on the way, polling would only hide that.
                was_silent = before[1].doubted and not (before[1].tally and before[1].tally.is_behind)
                attribute.silences = before[1].silences + was_silent
            self._attributes[handle] = url, attribute
            added[url].add(attribute)
        for url, attributes in added.items():
            if url not in self._devices:
                self._devices[url] = Device(url, self._options.poll_period, self._servers)
            device = self._devices[url]
            device.attributes |= attributes
            device.wake.set()
            if device.ident is None:
                device.start()

    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        removed: dict[str, set[Attribute]] = defaultdict(set)
        self._removed = {handle: self._attributes.pop(handle) for handle in self._attributes.keys() & handles}
        for handle in handles:
            self._origins.pop(handle, None)
        for url, attribute in self._removed.values():
            attribute.removed = True
            removed[url].add(attribute)
        self._ending = [device for device in self._ending if device.is_alive()]
        for url, attributes in removed.items():
            device = self._devices[url]
            device.attributes -= attributes
            device.wake.set()
            if not device.attributes:
                self._ending.append(self._devices.pop(url))

    def keep_to(self, origins: Mapping[int, str]) -> None:
        """A name leads to one device, so there is nothing to choose. A change is only remarked on."""
        for handle, origin in origins.items():
            if handle in self._attributes:
                self._attributes[handle][1].keep_to(origin)
            else:
                self._origins[handle] = origin

    def audit(self, handles: Sequence[int], *, doubted: bool) -> None:
        for handle in self._attributes.keys() & handles:
            url, attribute = self._attributes[handle]
            attribute.doubted = doubted
            self._devices[url].audits.append(attribute)
            self._devices[url].wake.set()

    def quiesce(self, handles: Sequence[int]) -> None:
        for handle in self._attributes.keys() & handles:
            self._attributes[handle][1].quiesced_ns = time.time_ns()

    def has_caught_up(self, handle: int) -> bool:
        """Events come by another connection than pings, so where the server counts them, the counts must agree too."""
        if handle not in self._attributes:
            return True
        url, attribute = self._attributes[handle]
        if (tally := attribute.tally) and (tally.lost_ns or 0 < tally.balanced_ns < attribute.quiesced_ns):
            return False
        return attribute.quiesced_ns <= self._devices[url].answered_ns

    def poll(self) -> None:
        for _ in range(len(self._news)):
            attribute, tell = self._news.popleft()
            if not attribute.removed:
                tell()

    async def close(self) -> None:
        await asyncio.gather(*(asyncio.to_thread(device.join, CLOSE_SECONDS) for device in self._ending))
