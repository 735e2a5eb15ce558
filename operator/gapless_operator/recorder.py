"""Writes what the core has changed to PostgreSQL. It never holds the core up: changes merge while it is behind."""

import asyncio
import logging
import time
from copy import copy

from gapless_common.database import UNAVAILABLE, Connection, Database
from gapless_common.errors import cause_of
from gapless_common.resources.snapshot import Problem
from gapless_operator import state
from gapless_operator.core.master import Core
from gapless_operator.core.model.status import Placement, SubscriptionStatus
from gapless_operator.resources import Resources

log = logging.getLogger(__name__)

_PLACEMENTS_AT_ONCE = 10_000
# While more channels than this are on their way to a worker, only arrivals are written, for this long at most. Each
# step on the way, and each rate, would take as much CPU in PostgreSQL as in the Master.
FLOOD, _FLOOD_SECONDS = 5_000, 30


class Recorder:
    def __init__(self, database: Database, core: Core, resources: Resources) -> None:
        self._database, self._core, self._resources = database, core, resources
        self.statuses: dict[str, SubscriptionStatus] = {}
        # Taken from the core, and kept until they are committed.
        self._placements: list[Placement] = []
        # What the last commit left in PostgreSQL.
        self._workers: list[tuple[object, ...]] | None = None
        self._summary: object = None
        # At least all that are not marked as deleted there. None until the first have been marked.
        self._subscriptions: set[str] | None = None
        self._tidy_at = 0.0
        self._calm_at = time.monotonic()

    async def run(self) -> None:
        """Raises state.Deposed when there is a newer leader."""
        failing = False
        while True:
            try:
                await self.write()
                failing = False
            except UNAVAILABLE as error:
                if not failing:
                    log.warning("the state cannot be stored for now: %s", cause_of(error))
                failing = True
            if failing or not self._placements:
                await asyncio.sleep(0.2)

    async def write(self) -> None:
        core = self._core
        at_rest = core.settled and not core.busy
        if at_rest and time.monotonic() >= self._tidy_at:
            async with state.fenced(self._database, core.epoch) as connection:
                await self._tidy(connection)
            self._tidy_at = time.monotonic() + 3600
        self._placements = self._placements or self._take_placements()
        workers = [state.worker_row(worker) for worker in core.roster.workers.values() if worker.link.number]
        counts = {name.lower(): core.changes.tally[name] for name in ("Active", "Validating", "Waiting")}
        problems: list[object] = [self._described(problem) for problem in self._resources.problems]
        # Counts wait for the rows behind them, so that a channel that is active or waiting can be looked up.
        caught_up = core.settled and len(self._placements) < _PLACEMENTS_AT_ONCE
        summary = (counts, problems) if caught_up and not core.busy else self._summary
        applied, statuses = self._resources.subscriptions, dict(self.statuses)
        some_deleted = at_rest and (self._subscriptions is None or not self._subscriptions <= applied.keys())
        if not (self._placements or statuses or some_deleted) and (self._workers, self._summary) == (workers, summary):
            return
        existing = set(applied) if some_deleted else self._subscriptions
        # Copies, since an edit may come while PostgreSQL is awaited, and each must go with its Subscription.
        claims = {name: copy(core.claims.by_name[name]) for name in statuses if name in applied}
        changed = [(applied[name].subscription, claim, statuses[name]) for name, claim in claims.items()]
        if self._subscriptions is not None:
            self._subscriptions.update(claims)
        async with state.fenced(self._database, core.epoch) as connection:
            if workers != self._workers:
                await state.store_workers(connection, workers, core.roster.expected)
            if self._placements:
                await state.store_placements(connection, self._placements)
            if summary != self._summary:
                await state.store_summary(connection, counts, problems)
            await state.store_subscriptions(connection, changed)
            if some_deleted:
                await state.mark_deleted_subscriptions(connection, existing or ())
        # The rows of expected workers must go once they are given up on.
        self._workers = None if core.roster.expected else workers
        self._summary, self._subscriptions = summary, existing
        self.statuses = {name: status for name, status in self.statuses.items() if statuses.get(name) is not status}
        self._placements = [] if caught_up else self._take_placements()

    def _described(self, problem: Problem) -> dict[str, object]:
        kept = self._resources.outdated.get(problem.file)
        return problem.model_dump() | ({"subscriptions": kept} if kept else {})

    def _take_placements(self) -> list[Placement]:
        changes = self._core.changes
        if calm := len(changes.passing) <= FLOOD:
            self._calm_at = time.monotonic()
        everything = calm or time.monotonic() > self._calm_at + _FLOOD_SECONDS
        return changes.take_placements(_PLACEMENTS_AT_ONCE, everything=everything)

    async def _tidy(self, connection: Connection) -> None:
        """Channels may have been removed while there was no leader."""
        stored = await state.placed_channels(connection)
        channels = self._core.claims.channels
        gone = [name for name in stored if name not in channels or channels[name].counted_in is None]
        removed = [Placement(name, "", "Removed", "", [], False, 0.0, 0.0) for name in gone]
        if removed:
            await state.store_placements(connection, removed)
        await state.prune_history(connection)
