"""What the archive's users rely on: that nothing wrong or missing is shown as covered."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import pytest

from gapless_common.alarms import FIRST_OWN_CODE, AlarmStatus
from gapless_common.batch import Cause
from gapless_common.remarks import Topic
from gapless_common.samples import Flag
from gapless_worker.conformance.server import Server
from gapless_worker.conformance.trial import Trial
from gapless_worker.source import Source
from gapless_worker.sources.registry import load_source

_SECOND = 10**9


@pytest.mark.asyncio
class Rules:
    # By default, the source that is registered for the server's protocol.
    source: ClassVar[type[Source] | None] = None

    async def test_a_healthy_channel_passes_its_audits(self, server: Server) -> None:
        """A source that cannot audit passes too, but its quiet channels are covered on its word alone."""
        can_audit = (self.source or load_source(server.spec.protocol)).audit is not Source.audit
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with Trial(server, self.source, address) as trial:
            for value in (1, 2):
                agreed = trial.auditor.agreements
                await trial.until(partial(_agrees, trial, agreed + can_audit), "a read that agrees")
                await _publish(trial, server.publish, address, value)
            assert (trial.values, trial.causes, trial.auditor.failures) == ([0, 1, 2], [], 0)

    async def test_a_change_that_was_never_sent_is_a_gap_and_is_stored(self, server: Server) -> None:
        change_silently = _ability(server, "change_silently")
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with Trial(server, self.source, address) as trial:
            await asyncio.to_thread(change_silently, address, 1.0)
            changed_ns = time.time_ns()
            await trial.until(lambda: 1 in trial.values and trial.reading.covering, "the value and a new subscription")
            await _publish(trial, server.publish, address, 2)
            assert trial.causes[0] == Cause.SILENT
            assert min(mark.time_ns for mark in trial.marks if mark.cause == Cause.SILENT) <= changed_ns
            assert list(dict.fromkeys(_by_time(trial))) == [0, 1, 2]

    async def test_a_changed_value_is_the_newer_one_whatever_its_stamp(self, server: Server) -> None:
        publish_at = _ability(server, "publish_at")
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with Trial(server, self.source, address) as trial:
            # Whole seconds, which every protocol can carry. The clock stands, goes back, runs ahead and is corrected.
            now_ns = (time.time_ns() // _SECOND + 1) * _SECOND
            stamps = [now_ns + seconds * _SECOND for seconds in (0, 0, -600, 600, 1)]
            for value, stamp in enumerate(stamps, 1):
                await _publish(trial, publish_at, address, value, stamp)
        assert _by_time(trial) == list(range(6))
        assert [s.other_time_ns if s.flags & Flag.RETIMED else s.time_ns for s in trial.samples[1:]] == stamps
        assert all(sample.flags & Flag.RETIMED for sample in trial.samples[2:5])

    async def test_a_sound_value_is_exact_and_has_no_alarm(self, server: Server) -> None:
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with Trial(server, self.source, address) as trial:
            await _publish(trial, server.publish, address, 0.75)
        sample = trial.samples[-1]
        assert (sample.severity, sample.flags & Flag.UNPARSED) == (0, 0)
        assert sample.status == AlarmStatus.NO_ALARM or sample.status >= FIRST_OWN_CODE

    async def test_an_alarm_means_the_same_as_in_epics(self, server: Server) -> None:
        publish_alarm = _ability(server, "publish_alarm")
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with Trial(server, self.source, address) as trial:
            await _publish(trial, publish_alarm, address, 99)
        assert (trial.samples[-1].severity, trial.samples[-1].status) == (2, AlarmStatus.HIHI)

    async def test_a_second_holder_keeps_to_the_origin_of_the_first(self, server: Server) -> None:
        address = await asyncio.to_thread(server.new_channel, 0.0)
        async with (
            Trial(server, self.source, address) as first,
            Trial(server, self.source, address, first.reading.origin) as second,
        ):
            await _publish(second, server.publish, address, 1)
            await first.until(lambda: 1 in first.values, "the update at the first holder too")
            assert second.reading.origin == first.reading.origin
            assert Topic.AMBIGUOUS not in first.reading.remarks | second.reading.remarks


def _ability(server: Server, name: str) -> Callable[..., None]:
    ability: Callable[..., None] | None = getattr(server, name, None)
    if ability is None:
        pytest.skip(f"the server has no method {name}")
    return ability


async def _publish(trial: Trial, how: Callable[..., None], address: str, value: float, *more: Any) -> None:
    await asyncio.to_thread(how, address, float(value), *more)
    await trial.until(lambda: value in trial.values, f"{value} from {address}")


def _agrees(trial: Trial, count: int) -> bool:
    return trial.auditor.agreements >= count


def _by_time(trial: Trial) -> list[object]:
    return [sample.value for sample in sorted(trial.samples, key=lambda sample: sample.time_ns)]
