"""Which Subscription holds which channel, and which pools serve it."""

from collections.abc import Iterable, Mapping

from gapless_common.resources.pool import Role
from gapless_operator.core.changes import Changes
from gapless_operator.core.model.events import OriginStored, SubscriptionApplied
from gapless_operator.core.model.graph import Channel, Claim, Pool, Version
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.probation import Probations
from gapless_operator.core.work_queue import WorkQueue


class Claims:
    def __init__(self, timing: Timing, pools: dict[str, Pool], queue: WorkQueue, changes: Changes) -> None:
        self._pools, self._queue, self._changes = pools, queue, changes
        self.by_name: dict[str, Claim] = {}
        # Every channel that is named or held.
        self.channels: dict[str, Channel] = {}
        self.probations = Probations(timing, changes, self.channels)

    def channel(self, name: str) -> Channel:
        if (channel := self.channels.get(name)) is None:
            channel = self.channels[name] = Channel(name)
        return channel

    def recall(self, stored: OriginStored) -> None:
        for channel in map(self.channel, stored.channels):
            channel.origin, channel.source = stored.origin, stored.source
            self._queue.add(channel)

    def apply(self, event: SubscriptionApplied) -> None:
        metadata, spec = event.subscription.metadata, event.subscription.spec
        claim = self.by_name.setdefault(metadata.name, Claim(metadata.name, event.created_ns))
        before = self._terms(claim)
        claim.created_ns, claim.generation, claim.labels = event.created_ns, event.generation, metadata.labels
        self.probations.edit(claim, Version.of(spec), self._queue.now)
        claim.replicas, claim.suspended = spec.replicas, spec.suspend
        self._select_pools(claim)
        prefix = spec.source.prefix
        names = dict.fromkeys([prefix + name for name in spec.channels] if prefix else spec.channels)
        self._rename(claim, names, touch_all=before != self._terms(claim))

    def delete(self, name: str) -> None:
        if claim := self.by_name.pop(name, None):
            self.probations.close(claim)
            self._rename(claim, {}, touch_all=False)

    def pools_changed(self) -> None:
        for claim in self.by_name.values():
            before = self._terms(claim)
            self._select_pools(claim)
            if before != self._terms(claim):
                self._revisit(claim)

    def review_probations(self) -> None:
        for claim in self.probations.review(self._queue.now):
            self._revisit(claim)

    def _revisit(self, claim: Claim) -> None:
        self._changes.touch(claim)
        self._queue.extend(map(self.channels.__getitem__, claim.names))

    def _select_pools(self, claim: Claim) -> None:
        pools = self._pools.values()
        claim.acquirers = select_pool(pools, claim.labels, Role.ACQUIRE)
        claim.validators = select_pool(pools, claim.labels, Role.VALIDATE)
        claim.quarantine = select_pool(pools, claim.labels, Role.ACQUIRE, quarantine=True)

    @staticmethod
    def _terms(claim: Claim) -> tuple[object, ...]:
        """All that bears on each of the claim's channels."""
        pools = claim.acquirers, claim.validators, claim.quarantine
        return claim.created_ns, claim.recipe, claim.tries_edit, claim.replicas, claim.suspended, pools

    def _rename(self, claim: Claim, names: dict[str, None], touch_all: bool) -> None:
        before, claim.names = claim.names, names
        self._changes.touch(claim)
        for name in before:
            if name not in names:
                channel = self.channels[name]
                claim.conflicts.pop(channel, None)
                self._rank(channel, [other for other in channel.claims if other is not claim])
        for name in names:
            if touch_all or name not in before:
                channel = self.channel(name)
                self._rank(channel, [*(other for other in channel.claims if other is not claim), claim])

    def _rank(self, channel: Channel, claims: list[Claim]) -> None:
        if len(claims) > 1 or len(channel.claims) > 1:
            claims.sort(key=lambda claim: (claim.created_ns, claim.name))
            claims[0].conflicts.pop(channel, None)
            for claim in claims[1:]:
                claim.conflicts[channel] = None
            for claim in claims:
                self._changes.touch(claim)
        channel.claims = tuple(claims)
        self._queue.add(channel)


def select_pool(pools: Iterable[Pool], labels: Mapping[str, str], role: Role, quarantine: bool = False) -> Pool | None:
    """The pool whose selector matches and is the most specific, or else one without a selector."""
    ranked = []
    for pool in pools:
        spec = pool.spec
        if spec is None or spec.role != role or spec.quarantine != quarantine:
            continue
        if spec.selector is None:
            ranked.append((1, pool.name, pool))
        elif spec.selector.matches(labels):
            ranked.append((-spec.selector.specificity, pool.name, pool))
    return min(ranked)[2] if ranked else None
