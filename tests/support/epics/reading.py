"""An EPICS source with a Recorder as its sink."""

from gapless_common.resources.source import SourceSpec
from gapless_worker.source import SourceContext
from gapless_worker.sources.recorder import Recorder
from gapless_worker.sources.registry import load_source
from tests.support.waiting import eventually


class EpicsRecorder(Recorder):
    def __init__(self):
        super().__init__()
        # The reason and `since_ns` of each time that a connected channel was lost.
        self.losses = []

    def disconnected(self, handles, reason, since_ns=None):
        if any(self.channels[handle].connected for handle in handles):
            self.losses.append((reason, since_ns))
        super().disconnected(handles, reason, since_ns)


class Reading:
    def __init__(self, protocol, names, **spec):
        self.recorder = EpicsRecorder()
        self.source = load_source(protocol)(SourceContext(SourceSpec(protocol=protocol, **spec), self.recorder))
        self.source.add(self.recorder.open(names))

    def __getitem__(self, name):
        return self.recorder[name]

    @property
    def channels(self):
        return list(self.recorder.channels.values())

    def remove(self, names):
        handles = [handle for handle, channel in self.recorder.channels.items() if channel.address in set(names)]
        self.source.remove(handles, for_good=True)
        self.recorder.forget(handles)

    async def until(self, condition, what="the condition"):
        def polled():
            self.source.poll()
            return condition()

        return await eventually(polled, what)

    async def connected(self):
        await self.until(lambda: all(channel.connected for channel in self.channels), "every channel to connect")

    async def reaches(self, name, count):
        """Wait for this many updates, and return them all."""
        await self.until(lambda: len(self[name].updates) >= count, f"{count} updates of {name}")
        return self[name].updates

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        self.source.remove(list(self.recorder.channels), for_good=True)
        self.recorder.forget(list(self.recorder.channels))
        await self.source.close()
        assert self.recorder.faults == []


def holes(channel):
    """The pairs of a counter's updates between which values are missing."""
    pairs = zip(channel.updates, channel.updates[1:], strict=False)
    return [(before, after) for before, after in pairs if after.value != before.value + 1]


def is_declared(channel, from_ns, to_ns):
    """Whether the channel's lags, of which adjacent ones join, contain this time."""
    for begin, end in sorted(channel.lags):
        if begin <= from_ns <= end:
            if to_ns <= end:
                return True
            from_ns = end
    return False
