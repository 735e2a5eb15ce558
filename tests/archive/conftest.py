import pytest

from tests.archive.catalog.rig import Rig


@pytest.fixture
async def rig(database_url, redis_url, tmp_path):
    async with Rig.open(database_url, redis_url, str(tmp_path / "archive")) as opened:
        yield opened


@pytest.fixture
async def tape(rig, tmp_path):
    return await rig.storages.add("tape", str(tmp_path / "tape"))
