"""What holders say reaches the diagnosis and the status, through the real worker logic, core and PostgreSQL."""

from gapless_archive.diagnosis.case import gather_case
from gapless_archive.diagnosis.diagnosis import diagnose
from gapless_archive.master.status import read_status
from gapless_common.remarks import Topic
from gapless_operator import state
from gapless_operator.recorder import Recorder
from tests.simulation.world import World

NAMES = [f"c{number}" for number in range(30)]


async def test_remarks_are_shown_with_their_server_until_they_are_withdrawn(archive):
    world = World()
    world.servers = ["ioc:5064 its-node"]
    world.apply_pool("default")
    world.start_worker("w1")
    world.apply_subscription("s", channels=NAMES)
    await state.begin_epoch(archive.database, world.leader.name, above=0)
    recorder, readings = Recorder(archive.database, world.leader.core, world.resources), world.workers["w1"].readings

    async def shown():
        world.run(10)
        recorder.statuses.update(world.leader.core.take_subscription_statuses())
        await recorder.write()
        found = diagnose(await gather_case(archive.database, archive.reader, "c7"), [])
        [subscription] = (await read_status(archive.database)).subscriptions
        return {each.code: each.summary for each in found.findings if each.code != "no-leader"}, subscription.status

    assert (await shown())[0] == {}
    for topic in Topic:
        readings.remark(range(len(NAMES)), topic, f'About "{topic}".')
    findings, status = await shown()
    assert findings == {
        "ambiguous": 'ioc:5064: About "ambiguous".',
        "clock-skew": 'ioc:5064: About "clock".',
        "audit-failed": 'ioc:5064: About "audit".',
        "delivery": 'ioc:5064: About "delivery".',
    }
    assert (status["ambiguous"], len(status["ambiguous_channels"])) == (30, 20)
    assert status["ambiguous_channels"][0] == {"channel": "c0", "reason": 'About "ambiguous".'}

    # An ambiguity that comes and goes is not announced each time.
    for text in ("", "Again.", ""):
        readings.remark(range(len(NAMES)), Topic.AMBIGUOUS, text)
        findings, status = await shown()
    assert ("ambiguous" in findings, status["ambiguous"], status["ambiguous_channels"]) == (False, 0, [])
    [notice] = [message for reason, message, _ in world.observer.log if reason == "Ambiguous"]
    assert notice.startswith("30 channels of s ")

    world.servers = ["spare:5064"]
    findings, _ = await shown()
    assert "from ioc:5064 its-node until" in findings["origin-changed"]
    assert findings["origin-changed"].endswith("now comes from spare:5064.")
