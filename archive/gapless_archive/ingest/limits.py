"""What the store refuses. Whatever passes can be stored, compacted and read, so nothing fails further on."""

from collections.abc import Collection

from pydantic import ValidationError

from gapless_archive.channels.descriptions import parse_metadata
from gapless_common.batch import MAX_BATCH_BYTES
from gapless_common.samples import Samples

# What a PostgreSQL index holds, with room to spare.
MAX_NAME_BYTES = 2000
MAX_CAUSE_LENGTH = 200
MAX_METADATA_BYTES = 1 << 20
# From 1684 to 2255. It leaves room for arithmetic on times.
MAX_TIME_NS = 9 * 10**18


def check_names(names: Collection[str]) -> None:
    for name in names:
        if not 0 < len(name.encode()) <= MAX_NAME_BYTES or "\0" in name:
            raise ValueError(f"a name has 1 to {MAX_NAME_BYTES} bytes and no NUL, unlike {name[:80]!r}")


def check_cause(cause: str) -> None:
    if len(cause) > MAX_CAUSE_LENGTH or "\0" in cause:
        raise ValueError(f"a cause has at most {MAX_CAUSE_LENGTH} characters and no NUL, unlike {cause[:80]!r}")


def check_time(time: int) -> None:
    if abs(time) > MAX_TIME_NS:
        raise ValueError(f"the time {time} ns is not between the years 1684 and 2255")


def check_metadata(text: str) -> None:
    if len(text) > MAX_METADATA_BYTES:
        raise ValueError(f"a channel's metadata has more than {MAX_METADATA_BYTES} bytes")
    try:
        parse_metadata(text)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"a channel's metadata is wrong at {first['loc']}: {first['msg']}") from error


def check_samples(samples: Samples) -> None:
    check_time(int(samples.rows["time"].min(initial=0)))
    check_time(int(samples.rows["time"].max(initial=0)))
    # Many rows may refer to one blob, and each is stored with a copy.
    if samples.blobs and samples.sizes().sum() > MAX_BATCH_BYTES:
        raise ValueError(f"the values add up to more than {MAX_BATCH_BYTES} bytes")
