"""Random channels, as plain lists for the reference versions of each read."""

import math
import random
from typing import NamedTuple

from hypothesis import Phase, settings
from hypothesis import strategies as st

from gapless_common.samples import Flag
from gapless_common.times import SECOND
from tests.archive.api.serving import NEW_YEAR, at
from tests.support.archive import make_samples

# Times fall on quarter seconds, so that samples often meet each other and the edges of ranges, bins and gaps.
TICK = SECOND // 4
REACH = 4000
moments = st.integers(-REACH - 50, REACH + 50).map(lambda tick: NEW_YEAR + tick * TICK)
ranges = st.tuples(moments, moments).map(sorted)


def examples(count):
    """Not shrunk, since each try is a request."""
    return settings(max_examples=count, phases=[Phase.generate])


class Sample(NamedTuple):
    time: int
    value: float
    severity: int
    event: int | None
    initial: bool


class History(NamedTuple):
    name: str
    samples: list[Sample]
    gaps: list[tuple[int, int]]

    def __repr__(self):
        return self.name

    def within(self, start, stop):
        return [sample for sample in self.samples if start <= sample.time < stop]

    def last_at(self, time):
        return next((sample for sample in reversed(self.samples) if sample.time <= time), None)

    def carries(self, sample, time):
        """Whether no gap keeps the sample from standing for the value at the time."""
        since = sample.time
        for start, stop in self.gaps:
            if sample.initial and start <= sample.time < stop <= time:
                since = stop
        first, last = sorted((since, time))
        return sample.time == time or not any(start <= last and first < stop for start, stop in self.gaps)


def store_histories(served):
    """The earlier half of each is in files, and the later in PostgreSQL."""
    randomness, histories = random.Random(1), []
    for name, count in {"dense": 400, "middling": 90, "sparse": 12, "empty": 0}.items():
        ticks = sorted(randomness.choices(range(-REACH, REACH, randomness.choice((1, 5))), k=count))
        edges = sorted(randomness.sample(range(-REACH, REACH), 12))
        gaps = [(start, min(stop, start + 300)) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
        samples = [
            Sample(
                time=NEW_YEAR + tick * TICK,
                value=math.nan
                if position % 37 == 36
                else randomness.gauss(1000, 10) * (5 if position % 29 == 0 else 1),
                severity=randomness.choice((0, 0, 0, 1, 2)),
                event=randomness.choice((None, *range(8))),
                initial=randomness.random() < 0.3,
            )
            for position, tick in enumerate(ticks)
        ]
        served.record(name, [], [], [(start / 4, stop / 4, "worker lagged") for start, stop in gaps])
        histories.append(History(name, samples, [(at(start / 4), at(stop / 4)) for start, stop in gaps]))
    for later in (False, True):
        for name, samples, _ in histories:
            if half := [sample for sample in samples if (sample.time >= NEW_YEAR) == later]:
                times, values, severity, events, initial = zip(*half, strict=True)
                event, flags = [-1 if e is None else e for e in events], [Flag.INITIAL.value * i for i in initial]
                served.put(make_samples(name, times, values, severity=severity, event=event, flags=flags))
        if not later:
            served.compact()
    return histories


def in_json(value):
    return "NaN" if isinstance(value, float) and math.isnan(value) else value


def grouped(samples, origin, width):
    bins = {}
    for sample in samples:
        bins.setdefault((sample.time - origin) // width, []).append(sample)
    return bins


def numbers(samples):
    return [sample.value for sample in samples if not math.isnan(sample.value)]
