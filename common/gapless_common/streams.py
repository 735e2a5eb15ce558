"""Redis: how to reach it, and the keys by which workers and ingest meet.

A session publishes to one stream of one Redis. Each entry has the fields
  session, sequence   the batch's, so that even an unreadable one can be accounted for;
  floor               the oldest sequence number that the worker can still send;
  batch               the frame, which carries the format's version.
Ingest takes a session's batches in order, and skips ahead only to `floor`. After each commit, and for a batch that it
already has, it writes an Ack. A worker whose unacknowledged entries have left the stream sends them again.
"""

import asyncio
import sys
import zlib
from collections.abc import Awaitable
from typing import Any, NamedTuple, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from redis.asyncio import Redis, Sentinel
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

# The streams of each Redis. Ingest replicas divide them among themselves.
STREAMS = [f"gapless:batches:{index}" for index in range(16)]
DEAD_LETTERS = "gapless:dead-letters"
ACK_LIFETIME_SECONDS = 3600


class Ack(NamedTuple):
    # PostgreSQL has every batch up to this one, but for those skipped.
    sequence: int
    # The last batch that ingest had to skip, or 0. When it changes, the worker does a full resync. A count would
    # not do, since a database from a backup could count to the same number again.
    skipped: int

    def encode(self) -> bytes:
        return b"%d %d" % self

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        sequence, skipped = stored.split()[:2]
        return cls(int(sequence), int(skipped))


def ack_key(session: str) -> str:
    return f"gapless:ack:{session}"


def stream_of(session: str) -> str:
    return STREAMS[zlib.crc32(session.encode()) % len(STREAMS)]


async def _wait_for(fut: Awaitable[object], timeout: float | None) -> object:
    async with asyncio.timeout(timeout):
        return await fut


# Python 3.11's wait_for swallows a cancellation that comes as its task ends, and redis-py sends every command through
# it. A cancelled loop over Redis would then run for ever. This is how 3.12 has it.
if sys.version_info < (3, 12):
    asyncio.wait_for = _wait_for  # type: ignore[assignment]


def connect_redis(url: str, *, timeout: float = 5.0) -> Redis:
    """A client that never retries by itself, since a retry can repeat a write.

    Besides redis-py's own URLs this takes `redis[s]+sentinel://[[USER]:PASSWORD@]HOST:PORT[,HOST:PORT...]/SERVICE`,
    with the query parameters `sentinel_password` and `ssl_ca_certs`. A blocking read must be shorter than the timeout.
    """
    options: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
    }
    scheme, _, rest = url.partition("://")
    if not scheme.endswith("+sentinel"):
        return Redis.from_url(url, **options)
    parts = urlsplit(f"//{rest}")
    query = dict(parse_qsl(parts.query))
    if scheme.startswith("rediss"):
        options |= {"ssl": True, "ssl_ca_certs": query.get("ssl_ca_certs")}
    hosts = [urlsplit(f"//{host}") for host in parts.netloc.rpartition("@")[2].split(",")]
    sentinel = Sentinel(
        [(host.hostname or "", host.port or 26379) for host in hosts],
        sentinel_kwargs=options | {"password": query.get("sentinel_password")},
        username=unquote(parts.username or "") or None,
        password=unquote(parts.password or "") or None,
        **options,
    )
    client: Redis = sentinel.master_for(parts.path.strip("/"))
    return client
