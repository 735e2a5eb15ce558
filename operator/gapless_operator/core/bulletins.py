"""Makes one notice of what befalls many channels of a Subscription."""

from dataclasses import dataclass, field
from typing import Literal

from gapless_operator.core.model.graph import Claim
from gapless_operator.core.model.status import Notice
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.work_queue import WorkQueue

Reason = Literal["Ambiguous", "OriginChanged"]
_HEADLINES = {"Ambiguous": "may not be one signal", "OriginChanged": "changed origin"}


@dataclass
class _Bulletin:
    due: float
    channels: set[str] = field(default_factory=set)
    example: str = ""


class Bulletins:
    def __init__(self, timing: Timing, queue: WorkQueue) -> None:
        self._timing, self._queue = timing, queue
        # An empty one stands for the pause after a notice.
        self._pending: dict[tuple[str, Reason], _Bulletin] = {}

    def add(self, claim: Claim, reason: Reason, channel: str, detail: str) -> None:
        if (bulletin := self._pending.get((claim.name, reason))) is None:
            bulletin = self._pending[claim.name, reason] = _Bulletin(self._queue.now + self._timing.gathering)
        bulletin.channels.add(channel)
        bulletin.example = bulletin.example or f"{channel}: {detail}"

    def take_due(self) -> list[Notice]:
        notices = []
        for name, reason in [key for key, bulletin in self._pending.items() if bulletin.due <= self._queue.now]:
            bulletin = self._pending.pop((name, reason))
            if count := len(bulletin.channels):
                self._pending[name, reason] = _Bulletin(self._queue.now + self._timing.between_notices)
                headline = f"{count:,} channel{'s' if count > 1 else ''} of {name} {_HEADLINES[reason]}"
                notices.append(Notice("Subscription", name, reason, f"{headline}; {bulletin.example}", warning=True))
        return notices
