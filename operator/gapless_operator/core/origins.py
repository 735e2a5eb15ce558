"""Keeps a channel's holders to one origin, and gathers what they have to say about it."""

from gapless_common.remarks import Topic
from gapless_operator.core.bulletins import Bulletins
from gapless_operator.core.model.graph import Channel, Claim, Hold
from gapless_operator.core.model.status import Remark
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.work_queue import WorkQueue


class Origins:
    def __init__(self, timing: Timing, queue: WorkQueue, bulletins: Bulletins) -> None:
        self._timing, self._queue, self._bulletins = timing, queue, bulletins

    def follow(self, channel: Channel, claim: Claim, holds: list[Hold]) -> None:
        """`holds` are those by the claim's recipe, the oldest first."""
        if channel.source != claim.source:
            # The source before may come back into force, and its origin with it.
            if channel.origin and claim.tries_edit:
                self.pause(channel)
                return
            channel.source, channel.origin = claim.source, ""
        agreed = not channel.waits and all(hold.origin == channel.origin for hold in holds)
        split = not agreed and self._settle(channel, claim, holds)
        if split or channel.remarks or any(hold.remarks for hold in holds):
            self._gather(channel, claim, holds, split)

    def pause(self, channel: Channel) -> None:
        """The channel is not being followed, so this time must not count against any holder."""
        for wait in ("left", "split"):
            self._queue.lasted(channel, wait, False, 0)

    def _settle(self, channel: Channel, claim: Claim, holds: list[Hold]) -> bool:
        """Whether the holders remain at different origins, though they have had the time to change over."""
        found = [hold.origin for hold in holds if hold.origin and hold.connected]
        if found and not channel.origin:
            channel.origin = found[0]
        # A holder that is not connected may be waiting for the origin to come back.
        patience = self._timing.changeover + (0 if all(h.connected for h in holds) else self._timing.disconnect_grace)
        if self._queue.lasted(channel, "left", bool(found) and channel.origin not in found, patience):
            self._queue.lasted(channel, "left", False, 0)
            change = f"it came from {channel.origin}, and now comes from {found[0]}"
            self._bulletins.add(claim, "OriginChanged", channel.name, change)
            channel.origin = found[0]
        return self._queue.lasted(channel, "split", len(set(found)) > 1, self._timing.changeover)

    def _gather(self, channel: Channel, claim: Claim, holds: list[Hold], split: bool) -> None:
        """One remark on each topic: that of the oldest holder that has one."""
        remarks: dict[str, Remark] = {}
        if split:
            places = {hold.origin: hold.worker.name for hold in holds if hold.origin and hold.connected}
            text = ", ".join(f"{worker} from {origin}" for origin, worker in places.items())
            remarks[Topic.AMBIGUOUS] = Remark(Topic.AMBIGUOUS, "", f"Its holders record different signals: {text}.")
        for hold in holds:
            server = (hold.origin or channel.origin).partition(" ")[0]
            for topic, text in hold.remarks:
                remarks.setdefault(topic, Remark(topic, server, text))
        was_ambiguous, channel.remarks = channel.ambiguity, tuple(sorted(remarks.values()))
        if channel.ambiguity and not was_ambiguous:
            self._bulletins.add(claim, "Ambiguous", channel.name, channel.ambiguity)
