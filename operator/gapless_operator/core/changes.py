"""Counts by state, and what has changed since the adapters last asked."""

from collections import Counter
from itertools import islice

from gapless_operator.core.model.graph import Channel, Claim
from gapless_operator.core.model.life import STATE
from gapless_operator.core.model.status import LISTED, Explained, Notice, Placement, SubscriptionStatus


class Changes:
    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.notices: list[Notice] = []
        # By name, so that a channel that is forgotten and named again stands here once.
        self._changed: dict[str, Channel] = {}
        # The same for those that await a worker's answer, and so are about to change again.
        self.passing: dict[str, Channel] = {}
        # And for those of which only the rates have changed.
        self._measured: dict[str, Channel] = {}
        self._touched: dict[Claim, None] = {}
        # A channel keeps its tags, so all that are alike share one tuple.
        self._tag_sets: dict[tuple[str, ...], tuple[str, ...]] = {}

    def touch(self, claim: Claim) -> None:
        self._touched[claim] = None

    def measured(self, channel: Channel) -> None:
        if channel.name not in self.passing and channel.name not in self._changed:
            self._measured[channel.name] = channel

    def count(self, channel: Channel, marks: tuple[str, ...] = (), *, passing: bool = False) -> None:
        """Count the channel under its state and these marks, in the Subscription that holds it."""
        here, other = (self.passing, self._changed) if passing else (self._changed, self.passing)
        here[channel.name] = channel
        other.pop(channel.name, None)
        self._measured.pop(channel.name, None)
        ambiguous = channel.remarks and channel.ambiguity
        tags = (STATE[channel.stage], *marks, "ambiguous") if ambiguous else (STATE[channel.stage], *marks)
        claim = channel.claims[0] if channel.claims else channel.counted_in
        if claim is None:
            return
        if tags != channel.tags or claim is not channel.counted_in:
            if previous := channel.counted_in:
                self._add(previous, channel.tags, -1)
                previous.waiting.pop(channel, None)
                previous.ambiguous.pop(channel, None)
            channel.tags, channel.counted_in = self._tag_sets.setdefault(tags, tags), claim
            self._add(claim, tags, 1)
        if tags[0] == "Waiting":
            claim.waiting[channel] = None
            self._touched[claim] = None
        if ambiguous:
            claim.ambiguous[channel] = None
            self._touched[claim] = None

    def take_placements(self, most: int, *, everything: bool = True) -> list[Placement]:
        """Fewer than `most` means that no more are urgent. Passing states and rates come only with `everything`."""
        channels: list[Channel] = []
        kinds = (self._changed, most), (self.passing, most), (self._measured, most - 1)
        for changed, limit in kinds if everything else kinds[:1]:
            channels += [changed.pop(name) for name in list(islice(changed, max(0, limit - len(channels))))]
        return [
            Placement(
                channel.name,
                channel.counted_in.name,
                STATE[channel.stage],
                channel.reason,
                sorted(hold.worker.name for hold in channel.holds if hold.recipe and not hold.stopping),
                channel.quarantined,
                channel.updates,
                channel.bytes,
                channel.origin,
                channel.source if channel.origin else "",
                channel.remarks,
            )
            for channel in channels
            if channel.counted_in
        ]

    def take_touched(self) -> list[Claim]:
        touched, self._touched = list(self._touched), {}
        return touched

    def _add(self, claim: Claim, tags: tuple[str, ...], amount: int) -> None:
        self._touched[claim] = None
        for tag in tags:
            claim.tally[tag] += amount
            self.tally[tag] += amount


def status_of(claim: Claim) -> SubscriptionStatus:
    return SubscriptionStatus(
        generation=claim.generation,
        pool=claim.acquirers.name if claim.acquirers else "",
        suspended=claim.suspended,
        channels=len(claim.names),
        active=claim.tally["Active"],
        validating=claim.tally["Validating"],
        waiting=claim.tally["Waiting"],
        conflicts=len(claim.conflicts),
        degraded=claim.tally["degraded"],
        quarantined=claim.tally["quarantined"],
        disconnected=claim.tally["disconnected"],
        waiting_channels=tuple(Explained(channel.name, channel.reason) for channel in islice(claim.waiting, LISTED)),
        conflicting_channels=tuple(
            Explained(channel.name, f"held by the older Subscription {channel.claims[0].name}")
            for channel in islice(claim.conflicts, LISTED)
        ),
        ambiguous=len(claim.ambiguous),
        ambiguous_channels=tuple(Explained(each.name, each.ambiguity) for each in islice(claim.ambiguous, LISTED)),
        source_failure=claim.probation.failure if claim.probation else "",
    )
