"""Brings one channel a step closer to what its Subscription asks, working from its state and not from an event."""

from gapless_common.batch import Cause
from gapless_operator.core.changes import Changes
from gapless_operator.core.model.graph import Channel, Claim, Hold, Worker
from gapless_operator.core.model.life import Signal, Stage
from gapless_operator.core.model.link import IF_DOWN
from gapless_operator.core.model.status import Notice
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.origins import Origins
from gapless_operator.core.plan import move, plan_on, shares_node
from gapless_operator.core.work_queue import WorkQueue
from gapless_protos.control_pb2 import CONNECTING, DOWN, EXCESS, FLOWING

_ON_TRIAL = (Stage.VALIDATING, Stage.REFUSED)


class Reconciler:
    def __init__(self, timing: Timing, queue: WorkQueue, changes: Changes, origins: Origins) -> None:
        self._timing, self._queue, self._changes, self._origins = timing, queue, changes, origins
        # The protocols whose holders must not overlap, as workers have declared them.
        self.resumable: set[str] = set()
        # Their channels whose old holder has yet to be stopped, each with the next.
        self._handovers: dict[Channel, Worker] = {}

    def reconcile(self, channel: Channel, *, hands_over: bool = False) -> None:
        self._queue.wanting.pop(channel, None)
        self._handovers.pop(channel, None)
        if not channel.holds and self._rehome(channel):
            return
        if self._queue.lasted(channel, "unnamed", not channel.claims, self._timing.unnamed):
            self._halt(channel, Signal.REMOVE, Cause.REMOVED)
        elif channel.claims and channel.claims[0].suspended:
            self._halt(channel, Signal.SUSPEND, Cause.SUSPENDED)
        elif channel.claims:
            self._record(channel, channel.claims[0], hands_over)
        else:
            # It goes on by its old recipe, so it says nothing of the source that its Subscription has now.
            self._changes.count(channel)

    def begin_handovers(self) -> None:
        """Messages wait from the old holder's stop to the new one's start, so that must not queue behind other orders.

        A new worker may take seconds over its first. Call this when every channel has been reconciled.
        """
        for channel in [channel for channel, worker in self._handovers.items() if worker.link.is_idle]:
            self.reconcile(channel, hands_over=True)

    def _rehome(self, channel: Channel) -> bool:
        """A short cut to what `_record` would do for most of a lost worker's channels, which lose data meanwhile."""
        if channel.stage is not Stage.ACTIVE or channel.waits or channel.quarantined or not channel.claims:
            return False
        claim = channel.claims[0]
        if claim.suspended or claim.replicas > 1 or not claim.acquirers or channel.source != claim.source:
            return False
        if (worker := claim.acquirers.lightest(claim.protocol)) is None or not worker.present:
            return False
        worker.want(hold := worker.attach(channel), True)
        worker.start(hold, claim, throttled=False)
        channel.reason, channel.remarks = "", ()
        self._changes.count(channel, passing=True)
        return True

    def _halt(self, channel: Channel, signal: Signal, cause: Cause) -> None:
        channel.advance(signal)
        channel.reason, channel.quarantined, channel.updates, channel.bytes = "", False, 0.0, 0.0
        channel.origin, channel.remarks = channel.origin if channel.claims else "", ()
        self._origins.pause(channel)
        for hold in channel.holds:
            if hold.worker.present:
                hold.worker.stop(hold, cause)
        self._changes.count(channel)

    def _record(self, channel: Channel, claim: Claim, hands_over: bool) -> None:
        channel.advance(Signal.RESUME)
        channel.reason = ""
        holds = [hold for hold in channel.holds if hold.recipe == claim.recipe and not hold.stopping]
        if channel.holds or channel.waits or channel.quarantined:
            self._judge(channel, claim, holds)
        self._origins.follow(channel, claim, holds)
        marks = ("connected",) if any(hold.connected for hold in holds) else ()
        if marks and not claim.probation:
            claim.working = claim.asked
        exclusive = claim.protocol in self.resumable
        replicas = 1 if exclusive else claim.replicas
        if channel.stage in _ON_TRIAL:
            wanted, enough = self._plan_trial(channel, claim), True
        else:
            wanted, enough = self._plan_service(channel, claim, replicas)
        self._order(channel, claim, wanted, exclusive)
        if wanted and enough and exclusive and not (hands_over or wanted[0].recipe) and len(channel.holds) > 1:
            self._handovers[channel] = wanted[0].worker
        elif wanted and enough:
            self._release(channel, claim, wanted, exclusive)
        elif not wanted and not any(pool and pool.replicas for pool in (claim.acquirers, claim.validators)):
            # No worker is coming, so a draining one would wait in vain.
            for hold in channel.holds:
                if hold.worker.draining and hold.worker.present:
                    hold.worker.stop(hold, Cause.STOPPED)
        troubles = self._troubles(channel, wanted, replicas) if channel.stage is Stage.ACTIVE else ()
        self._changes.count(channel, marks + troubles, passing=bool(wanted) and wanted[-1].state == CONNECTING)

    def _judge(self, channel: Channel, claim: Claim, holds: list[Hold]) -> None:
        """Move the channel through its life by what its holders report."""
        states = [hold.state for hold in holds]
        down = bool(states) and states.count(DOWN) == len(states)
        grace = self._timing.disconnect_grace if channel.stage is Stage.ACTIVE else 0
        silent = down and channel.stage not in _ON_TRIAL and not claim.tries_edit
        if self._queue.lasted(channel, "down", silent, grace):
            channel.advance(Signal.SILENT)
        if any(hold.records and not hold.worker.validates for hold in holds):
            channel.advance(Signal.FLOWS)
        elif FLOWING in states:
            channel.advance(Signal.PASSED)
        elif down or EXCESS in states:
            channel.advance(Signal.FAILED)
            channel.reason = max(holds, key=lambda hold: hold.state == EXCESS).reason
        elif states:
            channel.advance(Signal.TRYING)
        if channel.quarantined or EXCESS in states:
            self._judge_limits(channel, claim, next((hold for hold in holds if hold.state == EXCESS), None))

    def _judge_limits(self, channel: Channel, claim: Claim, excess: Hold | None) -> None:
        if self._queue.lasted(channel, "calm", excess is None, self._timing.calm) or channel.stage in _ON_TRIAL:
            if channel.quarantined:
                message = f"{channel.name} is no longer quarantined"
                self._changes.notices.append(Notice("Subscription", claim.name, "Released", message))
            channel.quarantined = False
        elif excess and channel.stage is Stage.ACTIVE:
            if not channel.quarantined:
                message = f"{channel.name} is quarantined: {excess.reason}"
                self._changes.notices.append(Notice("Subscription", claim.name, "Quarantined", message, warning=True))
            channel.quarantined, channel.reason = True, f"quarantined: {excess.reason}"

    def _plan_trial(self, channel: Channel, claim: Claim) -> list[Hold]:
        if wanted := plan_on(claim.validators, channel, 1):
            return wanted
        self._queue.wanting[channel] = None
        if claim.validators and claim.validators.expects_workers():
            deadline = claim.validators.staffed_at + self._timing.validator_patience
            if self._queue.now < deadline:
                self._queue.add_at(channel, deadline)
                channel.reason = channel.reason or claim.validators.why_none(claim.protocol)
                return []
        # Validation is a guard, and recording is the purpose: without a Validator, a worker tries the channel.
        if not (wanted := plan_on(claim.acquirers, channel, 1)):
            channel.advance(Signal.FAILED)
            channel.reason = self._why_no_worker(claim)
        return wanted

    def _plan_service(self, channel: Channel, claim: Claim, replicas: int) -> tuple[list[Hold], bool]:
        """The holds that are wanted, and whether they are enough to let the others go."""
        wanted = plan_on(claim.quarantine, channel, replicas) if channel.quarantined else []
        if channel.quarantined and not wanted:
            self._queue.wanting[channel] = None
        if wanted := wanted or plan_on(claim.acquirers, channel, replicas):
            # Only a channel with several holds can fail on one worker and not on another.
            if len(channel.holds) > 1 or channel.waits:
                wanted = self._replace_failing(channel, claim, wanted)
            if len(wanted) < replicas or (replicas > 1 and shares_node(wanted)):
                self._queue.wanting[channel] = None
            return wanted, len(wanted) == replicas or not wanted[0].worker.pool.expects_workers()
        self._queue.wanting[channel] = None
        channel.reason = self._why_no_worker(claim)
        on_a_worker = any(hold.recipe and not (hold.stopping or hold.worker.validates) for hold in channel.holds)
        if on_a_worker and claim.acquirers and claim.acquirers.expects_workers():
            return [], False
        wanted = plan_on(claim.validators, channel, 1)
        if not on_a_worker:
            channel.advance(Signal.NO_WORKER)
        return wanted, True

    def _replace_failing(self, channel: Channel, claim: Claim, wanted: list[Hold]) -> list[Hold]:
        """Ask another worker if a wanted one cannot reach a channel that some holder reaches."""
        failing = next((hold for hold in wanted if hold.state == DOWN), None)
        if failing and any(hold.records for hold in channel.holds):
            channel.reason = f"on {failing.worker.name}: {failing.reason}"
            if channel.stage is Stage.PLACING:
                channel.advance(Signal.NO_WORKER)
        else:
            failing = None
        if self._queue.lasted(channel, "failing", failing is not None, self._timing.retarget) and failing:
            self._queue.lasted(channel, "failing", False, 0)
            if worker := failing.worker.pool.lightest(claim.protocol, [hold.worker for hold in channel.holds]):
                move(failing, worker)
                if failing.worker.present:
                    failing.worker.stop(failing, Cause.MOVED)
                return [hold for hold in channel.holds if hold.wanted]
        return wanted

    def _order(self, channel: Channel, claim: Claim, wanted: list[Hold], exclusive: bool) -> None:
        for hold in wanted:
            throttled = channel.quarantined and hold.worker.pool is not claim.quarantine
            as_ordered = hold.recipe == claim.recipe and hold.throttled == throttled and not hold.stopping
            misled = hold.must_be_told and channel.source == claim.source
            must_wait = exclusive and any(other.recipe and other is not hold for other in channel.holds)
            if (misled or not as_ordered) and not must_wait and hold.worker.present:
                hold.worker.start(hold, claim, throttled)

    def _release(self, channel: Channel, claim: Claim, wanted: list[Hold], exclusive: bool) -> None:
        """Make before break: a hold that records is stopped only when every wanted one records."""
        if len(wanted) == len(channel.holds):
            return
        confirmed = exclusive or all(hold.records for hold in wanted)
        answered = all(hold.state != CONNECTING and hold.worker.present for hold in wanted)
        for hold in channel.holds:
            idle = not hold.recipe or (answered and hold.state == DOWN and not claim.tries_edit)
            if not hold.wanted and hold.worker.present and (confirmed or idle):
                hold.worker.stop(hold, Cause.MOVED if confirmed else IF_DOWN)

    @staticmethod
    def _troubles(channel: Channel, wanted: list[Hold], replicas: int) -> tuple[str, ...]:
        troubles: tuple[str, ...] = ()
        if channel.quarantined:
            troubles += ("quarantined",)
            channel.reason = channel.reason or "quarantined until it has kept to its limits for a while"
        if wanted and all(hold.state == DOWN for hold in wanted) and not any(hold.records for hold in channel.holds):
            troubles += ("disconnected",)
        elif replicas > 1 and (holders := sum(hold.records for hold in channel.holds)) < replicas:
            troubles += ("degraded",)
            channel.reason = channel.reason or f"recorded by {holders} of the {replicas} workers asked for"
        return troubles

    @staticmethod
    def _why_no_worker(claim: Claim) -> str:
        return claim.acquirers.why_none(claim.protocol) if claim.acquirers else "no WorkerPool selects the Subscription"
