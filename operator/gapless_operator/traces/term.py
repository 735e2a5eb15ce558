"""The traces of one term of leadership.

Each change has a span here: `takeover`, `apply` for a Subscription's edit, `hand over` within a worker's drain, and
`recover` for a lost worker. Beneath it is a `validate` or an `assign` for each start that it leads to.
"""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from opentelemetry.trace import INVALID_SPAN, Span

from gapless_common.telemetry import tracing
from gapless_operator.core.master import Core
from gapless_operator.core.model.events import Event, Heard, SubscriptionApplied, SubscriptionDeleted
from gapless_operator.core.model.graph import Claim, Worker
from gapless_operator.core.model.status import Notice, SubscriptionStatus
from gapless_operator.traces.orders import OrderSpan
from gapless_protos.control_pb2 import Command

log = logging.getLogger(__name__)

# A span is exported only when it ends, so none stays open for longer than this.
_PATIENCE_SECONDS = 120.0
_REVIEW_SECONDS = 0.1


@dataclass(eq=False)
class _Change:
    span: Span
    # Whether it has come about, once none of its starts is open.
    is_done: Callable[[], bool] = lambda: True
    on_end: Callable[[], None] = lambda: None
    deadline: float = field(default_factory=lambda: time.monotonic() + _PATIENCE_SECONDS)

    def __post_init__(self) -> None:
        self.traceparent = tracing.traceparent(self.span)


class TermTraces:
    def __init__(self, core: Core, won_ns: int, edits: Mapping[str, tuple[int, str]]) -> None:
        """`edits` are the generation and trace ID of each Subscription that the previous leader knew."""
        self._core, self._inherited = core, dict(edits)
        self._on = tracing.is_exporting()
        self._trace_ids: dict[str, str] = {}
        # By kind, and the name of the Subscription, the worker's session or the pool.
        self._changes: dict[tuple[str, str], _Change] = {}
        self._orders: list[OrderSpan] = []
        # Until when the orders for a Subscription's channels belong to its edit, if some were left waiting.
        self._stragglers: dict[Claim, float] = {}
        self._review_at = 0.0
        takeover = tracing.begin_trace("takeover", since_ns=won_ns, epoch=core.epoch)
        tracing.begin_span("take epoch", takeover, since_ns=won_ns).end()
        self._open("takeover", "", _Change(takeover))
        self._awaited = {
            session: tracing.begin_span("register", takeover, worker=core.roster.workers[session].name)
            for session in core.roster.expected
        }

    def hear(self, event: Event) -> None:
        """After the core has handled it."""
        if not self._on:
            return
        match event:
            case SubscriptionApplied(subscription):
                self._follow_edit(self._core.claims.by_name[subscription.metadata.name])
            case SubscriptionDeleted(name):
                self._trace_ids.pop(name, None)
            case Heard(session, message) if message.report.traceparent:
                worker = self._core.roster.workers.get(session)
                if worker and worker.draining and not worker.traceparent:
                    self._follow_drain(worker, message.report.traceparent)

    def span_of(self, notice: Notice) -> Span:
        """The span in which it is to be logged. For a lost worker, that begins here."""
        if notice.reason == "WorkerLost":
            span = tracing.begin_trace("recover", pool=notice.name, cause=notice.message)
            self._open("recover", notice.name, _Change(span))
            return span
        takeover = self._changes.get(("takeover", ""))
        return takeover.span if takeover and notice.reason == "LeaderChanged" else INVALID_SPAN

    def follow(self, worker: Worker, command: Command) -> None:
        """Put the starts of a command into their traces, as it is sent for the first time."""
        if not self._on:
            return
        # A start that names no trace is put down to a loss in its pool, a loss elsewhere, or the takeover.
        pools = worker.pool.name, *self._core.roster.pools
        keys = *(("recover", pool) for pool in pools), ("takeover", "")
        wider = next(filter(None, map(self._changes.get, keys)), None)
        for start in command.starts:
            if parent := start.traceparent or (wider and wider.traceparent):
                self._orders.append(OrderSpan(worker, start, parent, time.monotonic() + _PATIENCE_SECONDS))
                start.traceparent = tracing.traceparent(self._orders[-1].span)
        assert worker.link.in_flight, "the core keeps a command in order to send it again"
        worker.link.in_flight.CopyFrom(command)

    def review(self) -> None:
        """End the spans of all that has come about."""
        if not self._on or (now := time.monotonic()) < self._review_at:
            return
        self._review_at, roster = now + _REVIEW_SECONDS, self._core.roster
        for session in self._awaited.keys() - roster.expected:
            tracing.end(self._awaited.pop(session), "" if session in roster.workers else "it did not come back")
        for claim, until in list(self._stragglers.items()):
            if now >= until or not (claim.tally["Waiting"] or claim.tally["Validating"]):
                claim.traceparent = ""
                del self._stragglers[claim]
        orders, self._orders = self._orders, []
        for order in orders:
            if order.is_over(now):
                order.end()
            else:
                self._orders.append(order)
        at_rest = self._core.settled and not self._core.busy
        under_way = {order.parent for order in self._orders}
        for key, change in list(self._changes.items()):
            if at_rest and change.traceparent not in under_way and change.is_done():
                self._end(key)
            elif now >= change.deadline:
                self._end(key, f"not done after {_PATIENCE_SECONDS:g} s")

    def with_trace_id(self, name: str, status: SubscriptionStatus) -> SubscriptionStatus:
        return replace(status, trace_id=self._trace_ids[name]) if name in self._trace_ids else status

    def close(self) -> None:
        for span in (*self._awaited.values(), *(order.span for order in self._orders)):
            tracing.end(span, "this Master ceased to lead")
        for key in list(self._changes):
            self._end(key, "this Master ceased to lead")

    def _follow_edit(self, claim: Claim) -> None:
        generation, trace_id = self._inherited.pop(claim.name, (None, ""))
        if generation == claim.generation:
            # A new leader is told of every Subscription, and that is no edit.
            self._trace_ids[claim.name] = trace_id
            return
        span = tracing.begin_trace(
            "apply", subscription=claim.name, generation=claim.generation, channels=len(claim.names)
        )

        def on_end() -> None:
            self._stragglers[claim] = time.monotonic() + _PATIENCE_SECONDS
            tracing.describe(span, active=claim.tally["Active"], waiting=claim.tally["Waiting"])

        self._open("apply", claim.name, _Change(span, lambda: not claim.tally["Validating"], on_end))
        self._stragglers.pop(claim, None)
        claim.traceparent, self._trace_ids[claim.name] = tracing.traceparent(span), tracing.trace_id(span)
        if claim.traceparent:
            with tracing.within(span):
                log.info("Subscription %s is applied, with %d channels", claim.name, len(claim.names))

    def _follow_drain(self, worker: Worker, parent: str) -> None:
        span = tracing.begin_span("hand over", parent, worker=worker.name, channels=len(worker.holds))
        worker.traceparent = tracing.traceparent(span)
        self._open("hand over", worker.session, _Change(span, lambda: not worker.holds))

    def _open(self, kind: str, name: str, change: _Change) -> None:
        if (kind, name) in self._changes:
            self._end((kind, name))
        if change.traceparent:
            self._changes[kind, name] = change

    def _end(self, key: tuple[str, str], error: str = "") -> None:
        change = self._changes.pop(key)
        change.on_end()
        tracing.end(change.span, error)
