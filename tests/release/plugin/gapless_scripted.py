"""A source of every type of value, written for the first release. Every later one must run it as it is.

The endpoint is a folder with a file for each channel, which holds a time. When that changes, the channel sends its
values, a millisecond apart from then on. Without its file it is disconnected.
"""

from math import inf, nan
from pathlib import Path

import numpy as np

from gapless_common.metadata import Metadata
from gapless_common.samples import Flag, ValueType
from gapless_worker.source import Source, Update

INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
_NUMBERS = {
    "bool": np.array([True, False, True]),
    **{name: np.array([np.iinfo(name).min, 10, 27, *[np.iinfo(name).max] * 2], name) for name in INTEGERS},
    **{name: np.array([0.1, -0.0, nan, inf, -inf, 1e-30, 13.5], name) for name in ("float32", "float64")},
}
VALUES = {
    **{name: list(numbers) for name, numbers in _NUMBERS.items()},
    **{f"{name}[]": [numbers, numbers[:0], numbers[:2]] for name, numbers in _NUMBERS.items()},
    "enum": [0, 2, 1],
    "string": ["", "20 °C\n€", '=1+1,"x"'],
    "string[]": [np.array(["a", "", "ü"]), np.array(["b"])],
    "bytes": [b"", b"\0\xff\n\x1b"],
    "structure": [{"x": 1.5, "rows": [{"n": 1}, None], "wave": np.arange(3, dtype="i2")}, {"x": -2.0, "raw": b"\xfe"}],
    "image": [np.arange(12, dtype="u2").reshape(3, 4), np.ones((3, 4), "u2")],
    "alarms": [1.0, 2.0, 3.0, 4.0],
    "odd times": [1.0, 2.0, 3.0, 4.0, 5.0],
    "changing": [1, 2.5, np.float32(3), 4],
    "null": [5.0, None, 7.0],
    "text nan": [5.0, "nan", 7.0],
    "mixed": [5.0, "off", {"x": 1}, np.arange(2.0), {1, 2}, 7.0],
    "own status": [1.0, 2.0],
    # Enough for a deposit.
    "large": [np.random.default_rng(0).integers(0, 256, 3 * 2**20, np.uint8)],
    "spooled": ["only in the spool"],
}
_ALARMS = {"alarms": [(0, 0), (1, 4), (2, 3), (3, 17)], "own status": [(0, 0), (3, 0x808C0000)]}
_METADATA = {
    "float64": Metadata(units="°C", description="A double", precision=3, display_low=-1.5, alarm_high=80),
    "enum": Metadata(labels=("Off", "On", "Fault")),
}


def updates(name, start):
    times = [start + step * 10**6 for step in range(len(VALUES[name]))]
    if name == "odd times":
        times[1:4] = start - 10**6, 0, start + 10**16
    alarms = _ALARMS.get(name, [(0, 0)] * len(times))
    type_ = ValueType.ENUM if name == "enum" else None
    return [
        Update(value, time, *alarm, event=event, type=type_)
        for event, (value, time, alarm) in enumerate(zip(VALUES[name], times, alarms, strict=True))
    ]


class ScriptedSource(Source):
    def __init__(self, context):
        super().__init__(context)
        self.names, self.starts = {}, {}

    def add(self, addresses):
        self.names.update(addresses)

    def remove(self, handles, *, for_good):
        for handle in handles:
            del self.names[handle]
            self.starts.pop(handle, None)

    def poll(self):
        for handle, name in self.names.items():
            try:
                start = int(Path(self.spec.endpoint, name).read_text())
            except FileNotFoundError:
                if self.starts.pop(handle, None):
                    self.sink.disconnected([handle], "its file is gone")
                continue
            if handle not in self.starts:
                self.sink.connected([handle])
                self.sink.describe(handle, _METADATA.get(name, Metadata()))
                self.sink.deliver_one(handle, updates(name, start)[-1]._replace(flags=Flag.INITIAL))
            elif start != self.starts[handle]:
                for update in updates(name, start):
                    self.sink.deliver_one(handle, update)
            self.starts[handle] = start

    async def close(self):
        """It holds nothing open."""
