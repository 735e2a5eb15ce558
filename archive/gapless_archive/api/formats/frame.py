"""A part of a table, before it has a format."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gapless_archive.model.kinds import ABSENT, NAMES, kinds_of
from gapless_common.samples import NO_EVENT, Samples

# Times are datetime64, text is objects, and what is masked is null. A column of values is the samples themselves,
# and its name ends in "value".
Frame = dict[str, NDArray[Any] | Samples]
Detail = Literal["severity", "status", "flags", "event", "other_time", "type"]
USUAL_DETAILS: tuple[Detail, ...] = ("severity", "status", "flags", "event")

_TYPE_NAMES = np.array([NAMES.get(kind) for kind in range(max(NAMES) + 1)], object)


def times(nanoseconds: NDArray[Any]) -> NDArray[Any]:
    return nanoseconds.view("M8[ns]")


def nullable(column: NDArray[Any], null: NDArray[np.bool_]) -> NDArray[Any]:
    return np.ma.MaskedArray(column, null) if null.any() else column


def sample_frame(samples: Samples, details: Iterable[Detail], prefix: str = "") -> Frame:
    rows = samples.rows
    # A row with a time but no value is a structure that lacks the field asked for.
    missing = rows["type"] == ABSENT
    if missing.any():
        missing &= rows["time"] == 0
    frame: Frame = {"time": nullable(times(rows["time"]), missing), "value": samples}
    for detail in details:
        if detail == "type":
            frame[detail] = _TYPE_NAMES[kinds_of(samples)]
        elif detail == "event":
            frame[detail] = nullable(rows[detail], rows[detail] == NO_EVENT)
        elif detail == "other_time":
            frame[detail] = nullable(times(rows[detail]), rows[detail] == 0)
        else:
            frame[detail] = nullable(rows[detail], missing)
    return {prefix + name: column for name, column in frame.items()}


def length(frame: Frame) -> int:
    return len(next(iter(frame.values())))
