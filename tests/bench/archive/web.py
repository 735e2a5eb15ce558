"""What the web page asks for, with 90,000 channels that have moved once and of which a tenth are disconnected."""

import statistics
import tempfile
import time

import numpy as np

from gapless_archive.diagnosis import memo
from gapless_common.samples import channel_key
from gapless_common.times import SECOND
from tests.archive.api.serving import serving
from tests.bench.figure import Figure
from tests.support.archive import closing, make_samples, opening
from tests.support.stores import Postgres

CHANNELS = 90_000
PER_SERVER = 300


def fill(served, names):
    now, later = time.time_ns(), time.time_ns() + 3600 * SECOND
    servers = [names[start : start + PER_SERVER] for start in range(0, len(names), PER_SERVER)]
    moves = [(some, now - 1800 * SECOND + number) for number, some in enumerate(servers)]
    for first in range(0, len(moves), 30):
        batch = moves[first : first + 30]
        before = [opening(some, now - 7200 * SECOND) for some, _ in batch]
        served.put(*before, *(closing(some, moment + SECOND, "moved") for some, moment in batch), session="a")
        lost = [closing(some, now - first * SECOND, "source disconnected") for some, _ in batch[::10]]
        served.put(*(opening(some, moment) for some, moment in batch), *lost, session="b", watermark=later)
    keys = np.array([channel_key(name) for name in names], np.uint64)
    for age in range(10):
        samples = make_samples(keys, np.full(len(keys), now - age * SECOND), np.ones(len(keys)))
        served.put(samples, session="b", watermark=later)
    served.sql(
        """INSERT INTO placements SELECT name, 'all', 'Active', '', '{b}', false, 1 + random(), 8, now(), now()
           FROM unnest($1::text[]) name""",
        names,
    )
    served.sql("INSERT INTO placement_history SELECT channel, since, state, reason, holders FROM placements")
    served.sql("ANALYZE")


def run(scale):
    names = [f"SR:C{number // 1000:02}:VAC:{number % 1000:03}:PRESSURE" for number in range(int(CHANNELS * scale))]
    questions = {
        "search": ("channels", {"regex": "(?i).*c01.*12.*", "limit": 100}),
        "diagnosis": ("diagnosis", {"channel": names[-1]}),
        "diagnosis of an unknown name": ("diagnosis", {"channel": names[-1].lower()}),
        "overview": ("overview", {}),
        "coverage": ("overview/coverage", {}),
        **{name: (f"reports/{name}", {}) for name in ("disconnected", "never-connected", "top-rates", "type-changes")},
    }
    # Each answer is to be computed, and none remembered.
    memo._MOST_SECONDS = 0
    with Postgres() as postgres, tempfile.TemporaryDirectory() as storage, serving(postgres, storage) as served:
        fill(served, names)
        figures = []
        for title, (route, parameters) in questions.items():
            taken = [served.get(route, **parameters).raise_for_status().elapsed.total_seconds() for _ in range(3)]
            figures.append(Figure(f"{title}, {len(names):,} channels", 1000 * statistics.median(taken), "ms"))
    return figures
