"""An appliance's raw reply, as backfill takes it in. What is read must be writable again."""

import numpy as np

from gapless_archive.api.appliance.raw_reader import read_raw
from gapless_archive.api.appliance.raw_writer import RawWriter
from gapless_archive.model.errors import BadQuery
from gapless_common.metadata import Metadata
from tests.support.archive import make_samples


def fuzz(data: bytes) -> None:
    try:
        history = read_raw(data)
    except BadQuery:
        return
    ordered = history.samples[np.argsort(history.samples.rows["time"], kind="stable")]
    again = read_raw(RawWriter("x", history.metadata, 0).write(ordered, {})).samples
    assert again.rows["time"].tolist() == ordered.rows["time"].tolist()


def seeds() -> list[bytes]:
    values = [
        1.5,
        np.float32(1),
        np.int16(-1),
        np.int32(1),
        np.uint8(10),
        True,
        "text",
        b"bytes",
        np.arange(3, dtype="i2"),
    ]
    writer = RawWriter("x", Metadata(units="m", labels=("a",), alarm_low=1), 0)
    marks = {"cnxlostepsecs": "1", "cnxregainedepsecs": "2"}
    whole = writer.write(make_samples("x", np.arange(len(values)) * 10**16, values), {1: marks})
    return [whole, *whole.split(b"\n\n")]
