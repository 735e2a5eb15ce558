"""What a worker has to say about a channel that it holds, beside its state. `gapless why` shows it."""

from enum import StrEnum


class Topic(StrEnum):
    """A channel has at most one remark on each."""

    # Two servers answer to the name, or it has come to mean another node. The status and an Event say so too.
    AMBIGUOUS = "ambiguous"
    # The source's clock is off.
    CLOCK = "clock"
    # An audit found that the subscription had failed.
    AUDIT = "audit"
    # Updates come in a way that the user may not expect: polled, or through a short queue.
    DELIVERY = "delivery"
