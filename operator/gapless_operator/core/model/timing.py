"""How long the core waits for things, and how much it does at once. Times are in seconds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    # Four missed heartbeats. Giving up too early costs only moves, since the old holder keeps recording.
    silence: float = 4.0
    # After a broken stream: long enough to see whether the other streams broke too.
    broken_stream: float = 0.25
    # How long the Master suspects itself when most workers vanish, before it believes that they are dead.
    suspicion: float = 30.0
    # How long a channel is still recorded when nothing names it: it may be on its way to another Subscription.
    unnamed: float = 5.0
    # An IOC that reboots within this time finds its channels where they were.
    disconnect_grace: float = 30.0
    # How long new channels wait for a Validator that should be there, before a worker tries them instead.
    validator_patience: float = 5.0
    # How long a worker may fail to reach a channel that another reaches, before a third is asked.
    retarget: float = 10.0
    # How long a quarantined channel must keep to its limits.
    calm: float = 10.0
    # How long a holder that is at another origin gets to change over, before that counts.
    changeover: float = 5.0
    # How long every channel may fail by an edited source, before the source that last worked comes back.
    source_patience: float = 5.0
    # The edit is tried again after as long as it has stood, within these bounds.
    shortest_rest: float = 15.0
    longest_rest: float = 600.0
    # How long a notice about a Subscription's channels waits for more of them, and the least time to the next.
    gathering: float = 2.0
    between_notices: float = 300.0
    # The first wait for a command's acknowledgement, and the longest.
    resend: float = 1.0
    longest_resend: float = 8.0
    # Each second, in each pool, for balance. Drains and lost workers are not held to it.
    move_budget: int = 5_000
    # A heavy channel that was moved for balance stays put this long, however its rate swings.
    heavy_rest: float = 300.0
    # Channels reconciled in one step, so that a large edit does not hold up heartbeats.
    step_size: int = 10_000
