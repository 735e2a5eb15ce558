"""A source for an instrument that is sent a name, and answers with a line `NANOSECONDS VALUE` for each reading."""

import asyncio
from contextlib import closing, suppress

from gapless_common.samples import Flag
from gapless_worker.source import Source, Update


class LineSource(Source):
    def __init__(self, context):
        super().__init__(context)
        self.host, _, port = self.spec.endpoint.rpartition(":")
        if not port.isdecimal():
            raise ValueError("the endpoint must be HOST:PORT")
        self.port = int(port)
        self.names, self.tasks, self.audits = {}, {}, {}

    def add(self, addresses):
        self.names.update(addresses)
        for handle, name in addresses.items():
            self.tasks[handle] = asyncio.create_task(self.follow(handle, name))

    def remove(self, handles, *, for_good):
        for handle in handles:
            self.tasks.pop(handle).cancel()
            if audit := self.audits.pop(handle, None):
                audit.cancel()

    def audit(self, handles, *, doubted):
        for handle in handles:
            if handle not in self.audits or self.audits[handle].done():
                self.audits[handle] = asyncio.create_task(self.read_once(handle))

    async def close(self):
        """Each connection was closed by its task."""

    async def follow(self, handle, name):
        while True:
            try:
                await self.read(handle, name)
            except (OSError, ValueError) as error:
                self.sink.disconnected([handle], f"{self.spec.endpoint}: {error}")
            await asyncio.sleep(1)

    async def read(self, handle, name):
        reader, writer = await asyncio.open_connection(self.host, self.port)
        with closing(writer):
            writer.write(f"{name}\n".encode())
            flags = Flag.INITIAL
            while (line := await reader.readline()).endswith(b"\n"):
                time_ns, value = line.split()
                if flags:
                    self.sink.connected([handle])
                self.sink.deliver_one(handle, Update(float(value), int(time_ns), flags=flags))
                flags = 0
        raise ConnectionError("the instrument hung up, or does not know the name")

    async def read_once(self, handle):
        with suppress(OSError, ValueError, EOFError):
            async with asyncio.timeout(10):
                reader, writer = await asyncio.open_connection(self.host, self.port)
                with closing(writer):
                    writer.write(f"{self.names[handle]}\n".encode())
                    time_ns, value = (await reader.readuntil()).split()
                    self.sink.audited(handle, Update(float(value), int(time_ns)))
