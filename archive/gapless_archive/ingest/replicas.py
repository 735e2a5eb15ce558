"""How ingest replicas divide the streams of one Redis. It only saves work: two may read one stream without harm."""

import uuid

from redis.asyncio import Redis

from gapless_common.streams import STREAMS

BEAT_SECONDS = 0.5
# A replica that has been silent for this long has lost its streams.
_SILENCE_MS = 2000
_KEY = "gapless:ingesters"

# Redis's clock decides, so the replicas' need not agree. Beginning with a removal lets it run in a full Redis.
_BEAT = """
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2])
redis.call('ZREMRANGEBYSCORE', KEYS[1], now + ARGV[2], '+inf')
if ARGV[3] == '1' then redis.call('ZADD', KEYS[1], now, ARGV[1]) else redis.call('ZREM', KEYS[1], ARGV[1]) end
return redis.call('ZRANGE', KEYS[1], 0, -1)
"""


class Replicas:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._name = uuid.uuid4().hex.encode()

    async def beat(self, *, able: bool) -> list[str]:
        """This replica's streams. One that cannot store has none, unless no other can either."""
        names = sorted(await self._redis.eval(_BEAT, 1, _KEY, self._name, _SILENCE_MS, int(able)))
        if self._name in names:
            return STREAMS[names.index(self._name) :: len(names)]
        return [] if names else STREAMS
