"""An edit of a Subscription's source is on probation until a channel connects by it.

If none does, the recipe that last worked comes back into force, and the edit is tried again from time to time.
"""

from gapless_operator.core.changes import Changes
from gapless_operator.core.model.events import RecipeStored
from gapless_operator.core.model.graph import Channel, Claim, Probation, Version
from gapless_operator.core.model.status import Notice
from gapless_operator.core.model.timing import Timing
from gapless_protos.control_pb2 import DOWN


class Probations:
    def __init__(self, timing: Timing, changes: Changes, channels: dict[str, Channel]) -> None:
        self._timing, self._changes, self._channels = timing, changes, channels
        self._stored: dict[str, RecipeStored] = {}
        self._open: dict[Claim, Probation] = {}

    def recall(self, stored: RecipeStored) -> None:
        self._stored[stored.subscription] = stored

    def edit(self, claim: Claim, asked: Version, now: float) -> None:
        """Put into force the recipe that the Subscription asks for, unless its source is known to fail."""
        if stored := self._stored.pop(claim.name, None):
            claim.working = Version.of(stored.recipe)
        before, claim.asked, working = claim.asked, asked, claim.working
        if working is None or working.source == asked.source:
            claim.working, claim.probation = working and asked, None
        elif working.prefix != asked.prefix or (not claim.probation and _all_fail(claim)):
            # The recipe before was for other channels, or has no recording to protect.
            claim.working = claim.probation = None
        elif stored and stored.failed_source == asked.source:
            claim.probation = Probation(now, now, now, trying=False, failure=stored.failure)
        elif not claim.probation or before.source != asked.source:
            claim.probation = Probation(now, now, now)
        self._enforce(claim)

    def close(self, claim: Claim) -> None:
        self._open.pop(claim, None)

    def review(self, now: float) -> list[Claim]:
        """The claims whose channels must be looked at again. Call it only when the counts are up to date."""
        changed = [claim for claim, probation in self._open.items() if self._advance(claim, probation, now)]
        for claim in changed:
            self._enforce(claim)
        return changed

    def _advance(self, claim: Claim, probation: Probation, now: float) -> bool:
        timing = self._timing
        if claim.tally["connected"] and probation.trying:
            if probation.failure:
                self._notice(claim, "SourceConnects", "its edited source now connects, and is in force")
            claim.working, claim.probation = claim.asked, None
            return True
        if claim.tally["connected"]:
            probation.recorded_at, probation.failing_at = now, None
            rest = max(probation.turned_at - probation.edited_at, timing.shortest_rest)
            due = probation.turned_at + min(rest, timing.longest_rest)
        elif _all_fail(claim):
            # While neither source connects they take turns, which get longer as the outage does.
            probation.failing_at = probation.failing_at or now
            turn = max((probation.failing_at - probation.recorded_at) / 4, timing.source_patience)
            due = probation.failing_at + min(turn, timing.longest_rest)
        else:
            probation.failing_at = None
            return False
        if now < due:
            return False
        if probation.trying:
            failure = f"no channel connects by its edited source, so the one before goes on; {self._example(claim)}"
            if not probation.failure:
                self._notice(claim, "SourceFails", failure, warning=True)
            probation.failure = failure
        probation.trying, probation.turned_at, probation.failing_at = not probation.trying, now, None
        return True

    def _enforce(self, claim: Claim) -> None:
        version = claim.working if claim.working and claim.probation and not claim.probation.trying else claim.asked
        claim.protocol, claim.source, _, claim.recipe, claim.recipe_json = version
        if claim.probation:
            self._open[claim] = claim.probation
        else:
            self.close(claim)

    def _example(self, claim: Claim) -> str:
        channel = next(c for c in map(self._channels.__getitem__, claim.names) if c.claims[0] is claim)
        reason = next((hold.reason for hold in channel.holds if hold.state == DOWN), channel.reason)
        return f"{channel.name}: {reason}"

    def _notice(self, claim: Claim, reason: str, message: str, warning: bool = False) -> None:
        self._changes.notices.append(Notice("Subscription", claim.name, reason, f"{claim.name}: {message}", warning))


def _all_fail(claim: Claim) -> bool:
    """Without workers, that nothing connects says nothing of the source."""
    held, failing = len(claim.names) - len(claim.conflicts), claim.tally["disconnected"] + claim.tally["Waiting"]
    return 0 < held <= failing and not claim.tally["connected"] and bool(claim.acquirers and claim.acquirers.ready())
