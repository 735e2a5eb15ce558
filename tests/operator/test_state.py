"""What a leader stores, in a real PostgreSQL."""

import json

import pytest

from gapless_common.database import Database
from gapless_operator import state
from gapless_operator.core.master import Core
from gapless_operator.recorder import Recorder
from tests.simulation.world import World

ODD_NAME = "Überdruck \"1\"; DROP TABLE placements; {'a',b}\\"


@pytest.fixture
async def database(database_url):
    database = Database(database_url)
    await database.migrate()
    yield database
    database.close()


async def rows(database, query):
    async with database.connection() as connection:
        return [tuple(row) for row in await connection.fetch(query)]


async def restart(database, world, worker):
    """All processes end, and PostgreSQL is all that the next leader has."""
    for process in (*world.workers.values(), world.leader):
        process.die()
    world.elect(await state.stored_sources(database))
    world.start_worker(worker)
    return await lead(database, world)


async def lead(database, world):
    """A function that lets the world run and stores the result."""
    await state.begin_epoch(database, world.leader.name, above=0)
    recorder = Recorder(database, world.leader.core, world.resources)

    async def run(seconds):
        world.run(seconds)
        recorder.statuses.update(world.leader.core.take_subscription_statuses())
        await recorder.write()

    return run


def site():
    world = World()
    world.apply_pool("default")
    world.start_worker("w1")
    world.down = {"missing"}
    world.apply_subscription("s", {"class": "vacuum"}, channels=[ODD_NAME, "missing"], retention="2d")
    return world


async def test_placements_workers_counts_and_history_are_stored_as_they_change(database):
    world = site()
    run = await lead(database, world)
    await run(5)
    assert await rows(database, "SELECT channel, subscription, state, reason, holders FROM placements ORDER BY 1") == [
        ("missing", "s", "Waiting", "not found", ["w1"]),
        (ODD_NAME, "s", "Active", "", ["w1"]),
    ]
    assert await rows(database, "SELECT name, state, channels FROM workers") == [("w1", "Ready", 2)]
    [(counts,)] = await rows(database, "SELECT channels FROM leadership")
    assert json.loads(counts) == {"active": 1, "validating": 0, "waiting": 1}
    assert await rows(
        database,
        "SELECT labels->>'class', retention::text, status->'waiting_channels'->0->>'reason' FROM subscriptions",
    ) == [("vacuum", "2 days", "not found")]

    world.start_worker("w2")
    world.workers["w1"].link.draining = True
    await run(5)
    await run(5)
    world.delete_subscription("s")
    await run(10)
    assert await rows(database, "SELECT state, holders FROM placement_history WHERE channel <> 'missing'") == [
        ("Active", ["w1"]),
        ("Active", ["w2"]),
        ("Removed", []),
    ]
    assert await rows(database, "SELECT name, deleted FROM subscriptions") == [("s", True)]


@pytest.mark.parametrize(("flood", "states"), [(10, {"Validating", "Active"}), (1, {"Active"})])
async def test_in_a_flood_only_arrivals_are_written(database, monkeypatch, flood, states):
    monkeypatch.setattr("gapless_operator.recorder.FLOOD", flood)
    world = site()
    run = await lead(database, world)
    await run(10)
    world.apply_subscription("many", channels=[f"many:{number}" for number in range(5)])
    for _ in range(60):
        await run(0.05)
    history = await rows(database, "SELECT channel, state FROM placement_history WHERE channel LIKE 'many:%'")
    assert {state for _, state in history} == states
    assert len({channel for channel, state in history if state == "Active"}) == 5


async def test_a_subscription_that_comes_and_goes_between_two_rests_is_marked_as_deleted(database, monkeypatch):
    world = site()
    run = await lead(database, world)
    await run(5)
    world.apply_subscription("brief", channels=["x"])
    world.run(5)
    statuses = world.leader.core.take_subscription_statuses()
    with monkeypatch.context() as patch:
        patch.setattr(Core, "busy", True)
        patch.setattr(Core, "take_subscription_statuses", lambda _: statuses)
        await run(0)
    assert await rows(database, "SELECT deleted FROM subscriptions WHERE name = 'brief'") == [(False,)]
    world.delete_subscription("brief")
    await run(10)
    assert await rows(database, "SELECT name FROM subscriptions WHERE deleted") == [("brief",)]


async def test_a_leader_with_an_old_epoch_can_store_nothing(database):
    run = await lead(database, site())
    await state.begin_epoch(database, "successor", above=0)
    with pytest.raises(state.Deposed):
        await run(5)
    assert await rows(database, "SELECT * FROM placements") == []


async def test_a_new_leader_expects_the_workers_and_notes_what_was_removed_meanwhile(database):
    world = site()
    await (await lead(database, world))(5)
    *_, expected = await state.begin_epoch(database, "other", above=0)
    assert [(worker.name, worker.pool) for worker in expected] == [("w1", "default")]

    world = World()
    world.leader.core.epoch = 3
    await (await lead(database, world))(1)
    assert await rows(database, "SELECT DISTINCT subscription, state FROM placements") == [("s", "Removed")]
    assert await rows(database, "SELECT * FROM workers") == []


async def test_an_origin_outlives_every_process_but_not_an_edit_of_the_source(database):
    """Left to itself w1 takes B, and w2 takes A."""
    world, origins = site(), "SELECT origin, former_origin FROM placements WHERE state = 'Active'"
    world.servers = ["A", "B"]
    await (await lead(database, world))(5)
    await (await restart(database, world, "w2"))(20)
    assert await rows(database, origins) == [("B", "")]
    world.leader.die()
    world.workers["w2"].die()
    world.apply_subscription("s", channels=[ODD_NAME], source={"protocol": "ca", "endpoint": "elsewhere"})
    await (await restart(database, world, "w4"))(20)
    assert await rows(database, origins) == [("A", "B")]


async def test_an_edit_whose_source_fails_stops_nothing_after_a_restart_and_shortens_no_retention(database):
    world = site()
    world.dead_endpoints = {"typo"}
    run = await lead(database, world)
    await run(5)
    stored = "SELECT retention::text, status ->> 'source_failure' <> '' FROM subscriptions"
    world.apply_subscription("s", channels=[ODD_NAME], source={"protocol": "ca", "endpoint": "typo"}, retention="1d")
    await run(1)
    assert await rows(database, stored) == [("2 days", False)]
    await run(15)
    run = await restart(database, world, "w2")
    await run(3)
    assert [source.spec.endpoint for source in world.observer.readers[ODD_NAME]] == [""]
    assert await rows(database, stored) == [("2 days", True)]
    world.dead_endpoints.clear()
    await run(30)
    assert [source.spec.endpoint for source in world.observer.readers[ODD_NAME]] == ["typo"]
    assert await rows(database, stored) == [("1 day", False)]


async def test_after_a_restore_the_epoch_overtakes_what_workers_have_seen(database):
    assert (await state.begin_epoch(database, "a", above=41))[0] == 42
