"""The clock by which things are deleted. It advances only by time that an upkeep process has seen pass.

A system clock that is ahead of it has either jumped, or is right after downtime. Nothing tells the two apart but that a
jump gets corrected, so the lead is believed once it has lasted a day.
"""

import logging
import time
from typing import NamedTuple

from gapless_common.database import Connection, Database, Executor
from gapless_common.times import SECOND

log = logging.getLogger(__name__)

PATIENCE_NS = 86400 * SECOND
# A lead this small is left alone.
_TOLERANCE_NS = 60 * SECOND
# Ticks come every few seconds. In a longer silence the machine was paused, or its monotonic clock has jumped too.
_LONGEST_TICK_NS = 60 * SECOND


class Reading(NamedTuple):
    # Never later than the system clock was at the last tick.
    time: int
    # All the time that was seen to pass. Waits are measured by it.
    seen: int = 0
    # The least by which the system clock has been ahead since it got ahead, or 0, and for how much of `seen`.
    ahead: int = 0
    ahead_for: int = 0

    def after(self, passed: int, system_time: int) -> "Reading":
        now, seen = min(system_time, self.time + passed), self.seen + passed
        if (ahead := system_time - now) <= _TOLERANCE_NS:
            return Reading(now, seen)
        if not self.ahead:
            return Reading(now, seen, ahead)
        ahead, waited = min(ahead, self.ahead), self.ahead_for + passed
        return Reading(now + ahead, seen) if waited >= PATIENCE_NS else Reading(now, seen, ahead, waited)

    def unseen(self) -> int:
        """What trusting the system clock would add."""
        return max(0, time.time_ns() - self.time) if self.ahead else 0


class SteadyClock:
    def __init__(self, database: Database) -> None:
        self._database = database
        # The monotonic time and `seen` at this process's last tick. By them no two replicas count the same second.
        self._last: tuple[int, int] | None = None

    async def tick(self) -> Reading:
        async with self._database.transaction() as connection:
            old, monotonic = await read_clock(connection, "FOR UPDATE"), time.monotonic_ns()
            then, seen = self._last or (monotonic, old.seen)
            passed = seen + monotonic - then - old.seen
            new = old.after(passed if 0 < passed <= _LONGEST_TICK_NS else 0, time.time_ns())
            await connection.execute("UPDATE steady_clock SET (time, seen, ahead, ahead_for) = ($1, $2, $3, $4)", *new)
            self._last = monotonic, new.seen
        if new.ahead and not old.ahead:
            log.info("%d s were not seen to pass, so retention counts them only after a day", new.ahead // SECOND)
        return new


async def read_clock(connection: Executor, locking: str = "") -> Reading:
    [row] = await connection.fetch(f"SELECT time, seen, ahead, ahead_for FROM steady_clock {locking}")
    return Reading(*row)


async def trust_system_clock(connection: Connection) -> None:
    await connection.execute("UPDATE steady_clock SET time = $1, ahead = 0, ahead_for = 0", time.time_ns())
