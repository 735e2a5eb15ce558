"""What ingest has stored, how late, and what still waits in Redis."""

import asyncio
import time
from collections.abc import Sequence

from prometheus_client import Counter, Histogram, Metric
from redis.asyncio import Redis
from redis.exceptions import RedisError

from gapless_archive.ingest.contents import Contents
from gapless_common.batch import MAX_TRACES
from gapless_common.samples import Flag
from gapless_common.streams import STREAMS
from gapless_common.telemetry import tracing
from gapless_common.telemetry.metrics import gauge_by

_BATCHES = Counter("gapless_ingest_batches_total", "Batches committed to PostgreSQL.")
_SAMPLES = Counter("gapless_ingest_samples_total", "Samples in them, with the copies from overlapping holders.")
_COMMIT = Histogram(
    "gapless_ingest_commit_seconds",
    "How long it takes to store the entries read at one time.",
    buckets=(0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10),
)
_DELAY = Histogram(
    "gapless_sample_delay_seconds",
    "From the source's timestamp until a sample can be read, for a few samples of each batch.",
    buckets=(0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1, 2, 5, 15, 60, 300, 3600),
)
_TIMED_PER_BATCH = 4
_REDIS_SECONDS = 2
# One round trip, where a command for each stream would cost more than all the rest of a scrape.
_DEPTH = "local total = 0 for _, key in ipairs(KEYS) do total = total + redis.call('XLEN', key) end return total"


def note_commit(stored: Sequence[Contents], began_ns: int) -> None:
    now_ns = time.time_ns()
    _COMMIT.observe((now_ns - began_ns) / 1e9)
    _BATCHES.inc(len(stored))
    for batch, samples, _ in stored:
        _SAMPLES.inc(len(samples))
        # Rows are grouped by channel. The start moves, so that it is not always the same channels and the oldest rows.
        stride = len(samples) // _TIMED_PER_BATCH + 1
        timed = samples.rows[now_ns // 1000 % stride :: stride]
        for time_ns, flags in zip(timed["time"].tolist(), timed["flags"].tolist(), strict=True):
            # The value that a source repeats on connecting may be of any age.
            if not flags & Flag.INITIAL.value:
                _DELAY.observe(max(now_ns - time_ns, 0) / 1e9)
        for parent in batch.traceparents[:MAX_TRACES]:
            tracing.begin_span("store", parent, since_ns=began_ns, sequence=batch.sequence, samples=len(samples)).end()


async def redis_gauges(servers: Sequence[Redis]) -> list[Metric]:
    """Each Redis is labelled with its place in GAPLESS_REDIS_URL, from 1, since the URL holds a password."""
    answers = {(str(number),): each for number, each in enumerate(await asyncio.gather(*map(_ask, servers)), 1)}

    def by_server(name: str, meaning: str, field: str) -> Metric:
        return gauge_by(name, meaning, ["redis"], {key: each[field] for key, each in answers.items() if field in each})

    return [
        by_server("gapless_redis_up", "1 if ingest can reach this Redis.", "up"),
        by_server("gapless_stream_entries", "Batches that wait in its streams.", "entries"),
        by_server("gapless_redis_memory_bytes", "The memory that it uses.", "used_memory"),
        by_server("gapless_redis_memory_limit_bytes", "Its maxmemory, or 0 if it has none.", "maxmemory"),
    ]


async def _ask(redis: Redis) -> dict[str, float]:
    found: dict[str, float] = {"up": 0}
    try:
        async with asyncio.timeout(_REDIS_SECONDS):
            found = {"up": 1, "entries": await redis.eval(_DEPTH, len(STREAMS), *STREAMS)}
            # A managed Redis may refuse INFO.
            return dict(await redis.info("memory")) | found
    except (RedisError, OSError):
        return found
