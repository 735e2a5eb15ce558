"""A worker's logic with a source that the test speaks for, and a clock that the test moves."""

from types import SimpleNamespace

from gapless_common.batch import decode_batch
from gapless_common.resources.subscription import Recipe
from gapless_common.samples import Flag, channel_key
from gapless_common.values import python_values
from gapless_worker.control.reporting import take_holdings
from gapless_worker.recording.batcher import Batcher
from gapless_worker.recording.holds import Holds
from gapless_worker.recording.readings import Readings
from gapless_worker.source import Source, SourceContext, Update

T0 = 1_800_000_000 * 10**9
SECOND = 10**9


class Puppet(Source):
    def __init__(self, context, rig):
        super().__init__(context)
        self.rig = rig

    def add(self, addresses):
        self.rig.added += addresses.values()
        self.rig.handles.update({address: handle for handle, address in addresses.items()})

    def remove(self, handles, *, for_good):
        self.rig.handles = {name: handle for name, handle in self.rig.handles.items() if handle not in handles}

    def audit(self, handles, *, doubted):
        seconds = (self.rig.time_ns - T0) / SECOND
        self.rig.audits += [(seconds, name, doubted) for name, handle in self.rig.handles.items() if handle in handles]

    def has_caught_up(self, handle):
        return self.rig.caught_up

    def poll(self):
        if error := self.rig.fault:
            self.rig.fault = None
            raise error

    async def close(self):
        pass


class Rig:
    def __init__(self, validates=False):
        self.time_ns = T0
        clock = SimpleNamespace(now=lambda: (self.time_ns - T0) / SECOND, now_ns=lambda: self.time_ns)
        self.sink = Readings(clock, validates)
        self.holds = Holds(clock, self.sink, self)
        self.batcher = Batcher("session", "worker", clock, self.sink, self.holds)
        self.handles, self.batches, self.fault, self.caught_up = {}, [], None, True
        self.added, self.audits = [], []

    def open(self, spec, sink):
        return Puppet(SourceContext(spec, sink), self)

    def close(self, source):
        pass

    def is_resumable(self, protocol):
        return protocol == "mqtt"

    def hold(self, *names, throttled=False, protocol="ca", **fields):
        recipe = Recipe.model_validate({"source": {"protocol": protocol}, **fields})
        self.holds.start(names, recipe.recipe_id(), recipe, throttled)
        self.sink.connected([self.handles[name] for name in names])

    def send(self, name, value, time="now", **fields):
        self.sink.deliver_one(self.handles[name], Update(value, self.time_ns if time == "now" else time, **fields))

    def wait(self, seconds, **options):
        """Let time pass, and cut a batch."""
        self.time_ns += round(seconds * SECOND)
        cuts = self.batcher.cut(**options)
        self.batches += [decode_batch(cut.frame) for cut in cuts]
        return cuts

    def stored(self, name):
        self.wait(0)
        found = []
        for _, samples in self.batches:
            own = samples[samples.rows["channel"] == channel_key(name)]
            for row, value in zip(own.rows.tolist(), python_values(own), strict=True):
                columns = dict(zip(own.rows.dtype.names, row, strict=True))
                found.append(SimpleNamespace(**columns | {"value": value, "flags": Flag(columns["flags"])}))
        return found

    def values(self, name):
        return [sample.value for sample in self.stored(name)]

    def marks(self, name):
        """Seconds from the start, and the cause or "open"."""
        self.wait(0)
        marks = [mark for batch, _ in self.batches for mark in batch.marks if name in mark.channels]
        return [((mark.time_ns - T0) / SECOND, mark.cause or "open") for mark in marks]

    def report(self, name):
        self.holds.settle()
        self.holds.changed = {name: None}
        return take_holdings(self.holds, self.sink.pipeline.meter)[0]
