"""What a Master that starts after a bad edit gets from the one before, through a real PostgreSQL."""

import asyncio

import pytest

from gapless_common.resources.pool import WorkerPool
from gapless_common.resources.subscription import Subscription
from gapless_operator.kubernetes.kinds import POOL, SUBSCRIPTION
from gapless_operator.kubernetes.last_good import LastGood
from gapless_operator.kubernetes.mirror import Seen
from gapless_operator.kubernetes.reader import Reader
from tests.support.waiting import eventually

RECORDING = {"source": {"protocol": "ca"}, "channels": ["X"], "retention": "1y"}
KINDS = [
    (SUBSCRIPTION, Subscription, RECORDING, RECORDING | {"retention": "201y"}),
    (POOL, WorkerPool, {"replicas": 2}, {"drainTimeout": "201y"}),
]


def seen(spec, generation, uid="u"):
    return Seen("a", uid, generation, 0, False, {"edit": str(generation)}, {}, spec, {})


@pytest.mark.parametrize(("kind", "model", "good", "bad"), KINDS, ids=["Subscription", "WorkerPool"])
async def test_the_last_good_version_passes_from_master_to_master_until_its_object_is_deleted(
    archive, kind, model, good, bad
):
    async def start(*versions):
        changes = []
        reader = Reader(kind, model, changes.append)
        last_good = LastGood([reader])
        for version in versions:
            reader.mirror.put(version)
        changes.clear()
        await last_good.recall(archive.database)
        return reader, asyncio.create_task(last_good.store(archive.database, epoch=0)), changes

    async def stored(*generations):
        async def look():
            return await archive.sql("SELECT generation FROM last_good") == [(each,) for each in generations]

        await eventually(look)

    first, storing, _ = await start(seen(good, 1))
    await stored(1)
    first.mirror.put(seen(good, 2))
    first.mirror.put(seen(bad, 3))
    await stored(2)
    storing.cancel()

    # The second had seen nothing, and the third had missed an edit.
    for versions in ([seen(bad, 3)], [seen(good, 1), seen(bad, 3)]):
        later, storing, changes = await start(*versions)
        storing.cancel()
        assert (later.good, list(later.problems), changes) == (first.good, ["a"], ["a"])

    namesake, storing, _ = await start(seen(bad, 1, uid="another"))
    assert not namesake.good
    await stored()
    storing.cancel()
