"""Samples reduced to what the rules compare, so that many fit in memory and a blob compares as a number."""

import numpy as np

from gapless_archive.model.columns import Column
from gapless_archive.model.rows import own_times, owners
from gapless_common.samples import Samples

# A sample in a file has the session 0. `own` is the source's time. For a blob, `value` is its hash.
_FIELDS = ("position", "session", "time", "other_time", "own", "flags", "type", "value", "alarm")
DIGEST = np.dtype([(name, "<i8") for name in _FIELDS])


def digests_of(samples: Samples) -> Column:
    rows, digests, has_blob = samples.rows, np.zeros(len(samples), DIGEST), samples.has_blob()
    for name in ("time", "other_time", "flags", "type", "value"):
        digests[name] = rows[name]
    (digests["position"], digests["session"]), digests["own"] = owners(rows), own_times(rows)
    digests["alarm"] = rows["status"].astype(np.int64) << 16 | rows["severity"].astype(np.int64) << 8 | rows["type"]
    digests["value"][has_blob] = [hash(bytes(samples.blobs[index])) for index in rows["value"][has_blob].tolist()]
    return digests
