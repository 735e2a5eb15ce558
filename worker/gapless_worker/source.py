"""The interface between a worker and a protocol. A plug-in needs nothing else.

Everything here is called on the worker's event loop. A library that calls back on its own threads must pass through a
queue, which `Source.poll` empties.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.remarks import Topic
from gapless_common.resources.source import SourceSpec
from gapless_common.samples import NO_EVENT, Samples, ValueType


class Update(NamedTuple):
    """One sample, for a library that delivers them one by one."""

    # Anything that gapless_common.values.encode_value takes. A numpy scalar or array keeps its type.
    value: object
    # The source's time. None if the protocol has none: the sample is then stamped on arrival, and not flagged.
    time_ns: int | None
    severity: int = 0
    # A gapless_common.alarms.AlarmStatus, or from 256 up the protocol's own code.
    status: int = 0
    # Flag.INITIAL, UNPARSED or REDELIVERED; FILTERED for what is polled; RETIMED for a time that is malformed or is not
    # that of this value, which files the sample under its arrival. The worker sets the others.
    flags: int = 0
    # The protocol's own tag. It is stored if the Subscription asks for `userTag`.
    event: int = NO_EVENT
    # For an integer that is really an enum or of a narrower type.
    type: ValueType | None = None
    # For a sample without a time: the server's number for it, by which a redelivery is recognised.
    receipt: int = 0


class Sink(Protocol):
    """What a source tells its worker. Channels are named by the handles that `Source.add` was given."""

    def connected(self, handles: Sequence[int], *, resumed: bool = False, kept: bool = False) -> None:
        """From now on every update will be delivered. Call it just before delivering the first.

        `resumed`: there is evidence that the server kept, and will deliver, all that was sent since the last holder
        left. It erases the gap before. That a session still exists is no such evidence.
        `kept`: the session still exists. Unless `resumed`, the gap before stays, and its cause becomes UNVERIFIED.
        """

    def disconnected(self, handles: Sequence[int], reason: str, since_ns: int | None = None) -> None:
        """The channels cannot be read, for a reason that a person can act on. The source keeps trying.

        `since_ns`: when the server was last known to be there, if the failure was noticed late.
        """

    def lagged(self, handles: Sequence[int], from_ns: int, to_ns: int, cause: Cause = Cause.LAGGED) -> None:
        """Updates in this time may have been merged or dropped, though the channels stayed connected.

        `cause`: SILENT if the server had stopped sending them, UNVERIFIED if nothing shows whether any were lost.
        """

    def delayed(self, handles: Sequence[int], since_ns: int) -> None:
        """The server is heard again after a silence, and nothing is lost, but what comes now may be that old.

        It makes a gap only in channels whose updates are stored under their arrival.
        """

    def heard_ns(self, handle: int) -> int:
        """When the channel last delivered an update or connected. For a loss that has no better known beginning."""

    def audited(
        self, handle: int, update: Update, *, deadband: float = 0.0, delay: float = 0.0, read_ns: int = 0
    ) -> None:
        """The answer to `Source.audit`: the present value, in the form in which it would be delivered.

        `deadband`: how far a number may move without the server sending it. Infinite if any change may go unsent.
        `delay`: for a server that samples, the most seconds that it takes to notice a change and send it.
        `read_ns`: when the answer arrived, if the source has held it back since.
        """

    def served_by(self, handles: Sequence[int], origin: str) -> None:
        """What the names have led to: the server, and after a space whatever else tells one signal from another.

        Later holders are given it through `Source.keep_to`. Audits are rate-limited for each server.
        """

    def remark(self, handles: Sequence[int], topic: Topic, text: str) -> None:
        """A sentence for `gapless why`. It stands until the next on its topic. An empty one withdraws it."""

    def describe(self, handle: int, metadata: Metadata) -> None:
        """The channel's units, limits and labels. Repeating the same costs nothing."""

    def deliver(self, samples: Samples) -> None:
        """Samples in order of arrival, with handles as their `channel`. The worker takes over the rows."""

    def deliver_one(self, handle: int, update: Update) -> None: ...

    def child(self, handle: int, address: str) -> int:
        """The handle of a channel that a wildcard has matched. It is connected and removed with the wildcard."""

    def crowded(self, handle: int) -> None:
        """The wildcard has met a name that it will not make a channel of, so its silence on a name shows nothing."""

    def when_stored(self, callback: Callable[[], None]) -> None:
        """Call back once PostgreSQL has all that was delivered so far. If some of it had to be dropped, never."""


@dataclass(frozen=True)
class SourceContext:
    spec: SourceSpec
    sink: Sink
    # The folder with a file for each key of `spec.secret`, if that is set.
    secret_dir: Path | None = None
    # The same for all workers of one installation, and for no other. Empty in a trial, which must leave no state.
    site: str = ""


class Source(ABC):
    """All the channels that one worker reads by one `spec.source`.

    No method blocks. The constructor raises ValueError for a spec that cannot work; its message becomes the reason
    that each channel waits.
    """

    # The server keeps messages for one holder at a time. The old holder then stops before the new one starts.
    resumable: ClassVar[bool] = False

    def __init__(self, context: SourceContext) -> None:
        self.spec = context.spec
        self.sink = context.sink

    @abstractmethod
    def add(self, addresses: Mapping[int, str]) -> None:
        """Start reading these channels, given by handle. Handles are small integers."""

    @abstractmethod
    def remove(self, handles: Sequence[int], *, for_good: bool) -> None:
        """Stop reading. The handles may be reused at once, so the sink must never hear of them again.

        `for_good`: no other worker takes over, so whatever the server keeps for these channels can go.
        """

    def keep_to(self, origins: Mapping[int, str]) -> None:  # noqa: B027
        """The origins that other holders of these channels had. Called just before `add`, or at any time after it.

        Where a name can lead to that origin and to another, the source takes that one, and changes over if it must.
        """

    def audit(self, handles: Sequence[int], *, doubted: bool) -> None:  # noqa: B027
        """Read these quiet channels by another path than their subscription, and give each value to `Sink.audited`.

        The read must change nothing on the server. One that fails needs no answer. If a value differs from the last
        one delivered and no update follows, the channel is audited again as `doubted`. Only the deadband of that
        answer counts, so it need not be looked up before. If it does not explain the difference, the worker declares
        a gap, and removes and adds the channel.
        """

    def quiesce(self, handles: Sequence[int]) -> None:  # noqa: B027
        """These channels are about to be removed.

        A resumable source stops delivering them, and `hand_over` or `remove` follows once all that it delivered is
        stored. Any other goes on delivering, and `remove` follows a second later. Both wait for `has_caught_up`.
        """

    def hand_over(self, handles: Sequence[int], successor: SourceSpec | None) -> Sequence[int]:
        """For a resumable source: all that these channels delivered is stored, and their next holder is about to start.

        Return those that stay connected until it takes their session over. `has_caught_up` then says that it has, and
        the time since `quiesce` is covered. The others are removed at once. `successor` is given if it is known.
        """
        return []

    def has_caught_up(self, handle: int) -> bool:
        """Whether all that the server had sent by the time of `quiesce` has been delivered.

        A connection that has silently failed looks like a quiet one. A source that can ask its server says no until it
        has the answer. A resumable source says whether its server knows what has been stored.
        """
        return True

    def poll(self) -> None:  # noqa: B027
        """Deliver all that has reached this process. The worker then declares the time up to now covered."""

    @abstractmethod
    async def close(self) -> None:
        """Let go of every connection. All channels have been removed."""
