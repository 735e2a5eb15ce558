"""Each piece of compaction's work is timed, and is a trace."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

from prometheus_client import Histogram

from gapless_common.telemetry import tracing

Work = Literal["compact", "merge", "expire"]

_SECONDS = Histogram(
    "gapless_compaction_seconds",
    "How long it takes to flush a window, to merge files or to apply retention to one.",
    ["work"],
    buckets=(0.1, 0.5, 1, 2.5, 5, 15, 60, 300),
)
for _work in get_args(Work):
    _SECONDS.labels(_work)


@contextmanager
def observed(work: Work, **attributes: tracing.Value) -> Iterator[None]:
    with _SECONDS.labels(work).time(), tracing.during(tracing.begin_trace(work, since_ns=None, **attributes)):
        yield
