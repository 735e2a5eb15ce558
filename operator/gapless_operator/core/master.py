"""The core of one leader, for one epoch."""

from random import Random

from gapless_common.resources.pool import WorkerPoolSpec
from gapless_operator.core.balance import Balancer
from gapless_operator.core.bulletins import Bulletins
from gapless_operator.core.changes import Changes, status_of
from gapless_operator.core.claims import Claims
from gapless_operator.core.model import events
from gapless_operator.core.model.graph import Worker
from gapless_operator.core.model.life import Stage
from gapless_operator.core.model.status import Notice, PoolStatus, SubscriptionStatus
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.origins import Origins
from gapless_operator.core.reconcile import Reconciler
from gapless_operator.core.reports import Reports
from gapless_operator.core.roster import Roster
from gapless_operator.core.work_queue import WorkQueue
from gapless_protos.control_pb2 import FromMaster, FromWorker, Receipt, Relink, Report


class Core:
    """Call `handle` for each event, and `step` after them and at least every 100 ms. Times are monotonic seconds."""

    def __init__(self, epoch: int, site: str, timing: Timing, random: Random) -> None:
        self.epoch, self._site = epoch, site
        # A worker has seen a newer epoch. This core commands no more.
        self.deposed = False
        self._timing, self._random = timing, random
        self._queue = WorkQueue()
        self.changes = Changes()
        self.roster = Roster(timing, self._queue, self.changes)
        self.claims = Claims(timing, self.roster.pools, self._queue, self.changes)
        self._reports = Reports(self.claims, self._queue, self.changes)
        self._bulletins = Bulletins(timing, self._queue)
        self._reconciler = Reconciler(timing, self._queue, self.changes, Origins(timing, self._queue, self._bulletins))
        self._balancer = Balancer(timing)
        self._synced = False
        self._outbox: list[tuple[str, FromMaster]] = []
        self._balance_at = 0.0
        self._full: set[Worker] = set()
        self._pool_statuses: dict[str, PoolStatus] = {}

    @property
    def settled(self) -> bool:
        """Whether the core knows enough to act: all resources, and what the previous leader's workers hold."""
        return self._synced and not self.roster.expected

    @property
    def busy(self) -> bool:
        """Whether another step should follow at once."""
        return self.settled and bool(self._queue)

    def handle(self, event: events.Event, now: float) -> None:
        self._queue.now = now
        match event:
            case events.Heard(session, message):
                self._hear(session, message)
            case events.StreamBroke(session, link):
                if (worker := self.roster.workers.get(session)) and worker.link.number == link:
                    self.roster.broke(worker)
            case events.WorkerExpected(session, name, pool_name):
                self.roster.expect(session, name, pool_name)
            case events.OriginStored():
                self.claims.recall(event)
            case events.RecipeStored():
                self.claims.probations.recall(event)
            case events.SubscriptionApplied():
                self.claims.apply(event)
            case events.SubscriptionDeleted(name):
                self.claims.delete(name)
            case events.PoolApplied(pool):
                self._change_pool(pool.metadata.name, pool.spec)
            case events.PoolDeleted(name):
                self._change_pool(name, None)
            case events.Synced():
                self._synced = True

    def step(self, now: float) -> list[tuple[str, FromMaster]]:
        """Decide, and return the messages to send, each with its worker's session."""
        self._queue.now = now
        self.roster.watch()
        if self.settled:
            self._place(now)
        for worker in self.roster.workers.values():
            if worker.present and (command := worker.link.due(now, self._timing, self._random)):
                self._send(worker.session, FromMaster(link=worker.link.number, command=command))
        outbox, self._outbox = self._outbox, []
        return [] if self.deposed else outbox

    def take_notices(self) -> list[Notice]:
        notices, self.changes.notices = self.changes.notices, []
        return notices

    def take_subscription_statuses(self) -> dict[str, SubscriptionStatus]:
        """Those that may have changed. There are none while the counts are in the middle of a change."""
        if not self.settled or self.busy:
            return {}
        current = (claim for claim in self.changes.take_touched() if self.claims.by_name.get(claim.name) is claim)
        return {claim.name: status_of(claim) for claim in current}

    def take_pool_statuses(self) -> dict[str, PoolStatus]:
        if not self.settled:
            return {}
        before = self._pool_statuses
        self._pool_statuses = {name: pool.status() for name, pool in self.roster.pools.items()}
        return {name: status for name, status in self._pool_statuses.items() if before.get(name) != status}

    def _change_pool(self, name: str, spec: WorkerPoolSpec | None) -> None:
        pool = self.roster.pool(name)
        if pool.spec is None:
            pool.staffed_at = self._queue.now
        pool.spec = spec
        self._pool_statuses.pop(name, None)
        self.claims.pools_changed()
        self._queue.extend(self._queue.wanting)

    def _place(self, now: float) -> None:
        if now >= self._balance_at and not self._queue and self.roster.suspected_at is None:
            self._balance_at = now + 1
            for pool in self.roster.pools.values():
                self._queue.extend(self._balancer.balance(pool, now))
        for pool in self.roster.pools.values():
            pool.refresh()
        for channel in self._queue.take(self._timing.step_size):
            self._reconciler.reconcile(channel)
            forgettable = channel.stage is Stage.REMOVED and not channel.holds and not channel.claims
            if forgettable and self.claims.channels.get(channel.name) is channel:
                del self.claims.channels[channel.name]
        if not self._queue:
            self._reconciler.begin_handovers()
            self.claims.review_probations()
            self.changes.notices += self._bulletins.take_due()
        full = {worker for worker in self.roster.workers.values() if worker.wanted >= worker.capacity}
        if self._full - full:
            self._queue.extend(self._queue.wanting)
        self._full = full

    def _hear(self, session: str, message: FromWorker) -> None:
        if message.HasField("hello"):
            self.deposed = self.deposed or message.hello.epoch > self.epoch
            self._reconciler.resumable.update(offer.name for offer in message.hello.protocols if offer.resumable)
            self.roster.greet(message.hello, message.link)
        worker = self.roster.workers.get(session)
        if worker is not None and message.link < worker.link.number:
            return
        if worker is None or message.link > worker.link.number or not worker.linked:
            if worker is not None and message.report.stopped:
                self.roster.stopped(worker)
            self._send(session, FromMaster(link=message.link, relink=Relink()))
            return
        worker.heard = self._queue.now
        report = message.report
        if report.stopped:
            self.roster.stopped(worker)
        elif report.number == worker.link.reports + 1:
            self._take_report(worker, report)
        elif report.number > worker.link.reports:
            self._send(session, FromMaster(link=message.link, relink=Relink()))
            return
        dismissed = worker.draining and worker.present and not worker.holds
        receipt = Receipt(number=report.number, dismissed=dismissed, site=self._site)
        self._send(session, FromMaster(link=message.link, receipt=receipt))

    def _take_report(self, worker: Worker, report: Report) -> None:
        link = worker.link
        link.reports = report.number
        link.acknowledge(report.applied)
        worker.statistics.CopyFrom(report.statistics)
        for holding in report.holdings:
            self._reports.take(worker, holding)
        if report.complete and worker.unconfirmed is not None:
            self._reports.end_inventory(worker)
            if worker.broke_at is None:
                self.roster.joined(worker)
        if report.draining and not worker.draining:
            self.roster.drain(worker)
        if report.complete and link.is_idle and report.digest != worker.digest:
            message = f"{worker.name} does not hold what the Master thought, and will list its channels again"
            self.changes.notices.append(Notice("WorkerPool", worker.pool.name, "Drift", message, warning=True))
            worker.present = False
            self._send(worker.session, FromMaster(link=link.number, relink=Relink()))

    def _send(self, session: str, message: FromMaster) -> None:
        message.epoch = self.epoch
        self._outbox.append((session, message))
