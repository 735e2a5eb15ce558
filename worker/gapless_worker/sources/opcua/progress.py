"""How far a subscription's messages have come, from their numbers, their paging and their times."""

from typing import Any

from gapless_worker.sources.opcua.values import nanoseconds

_LAST_SEQUENCE_NUMBER = 2**32 - 1


class MessageLost(ConnectionError):
    """It may have held the present value of any node, so all must be monitored anew."""


class Progress:
    """A backlog comes as a run of messages, all but the last of which say that there are more.

    Some servers empty their queues for the whole run at its first message, so the end of a run vouches only for the
    time before its beginning. That time is when we asked: the server's clock may be off, and a reply may be read late.
    """

    def __init__(self, interval: float, keepalive: float, now_ns: int) -> None:
        # The seconds between messages: with updates, and without.
        self.interval, self.keepalive = interval, keepalive
        # All that the server had queued by then has been delivered, or declared lost.
        self.complete_ns = now_ns
        # The server has had no chance to send for longer than a publishing interval since `complete_ns`.
        self.stalled = False
        self.in_run = False
        self._expected: int | None = None
        # Of the run's first message: when we asked, and for how long the server may have held the request.
        self._asked_ns = self._held_ns = 0
        # By the server's clock, when this run and the one before began.
        self._published_ns = self._published_before_ns = 0

    def begin(self, message: Any, asked_ns: int, now_ns: int) -> None:
        """Call it before acting on a message. Raises MessageLost."""
        self._count(message)
        published_ns = nanoseconds(message.PublishTime)
        if not self.in_run:
            self._asked_ns, self._held_ns = asked_ns, min(now_ns - asked_ns, round(self.keepalive * 1e9))
            self._published_before_ns, self._published_ns = self._published_ns or published_ns, published_ns
        unattended_ns = published_ns - self._published_before_ns - self._held_ns
        # The first sign is the finer. The second needs no clock on the server.
        self.stalled = (
            unattended_ns > self.interval * 1e9
            or now_ns - self.complete_ns > 2 * (self.keepalive + self.interval) * 1e9
        )

    def end(self, more: bool) -> None:
        self.in_run = more
        if not more:
            self.complete_ns = self._asked_ns

    def _count(self, message: Any) -> None:
        number, expected = message.SequenceNumber, self._expected
        # A keep-alive carries the number that the next message will have. A lower one shows no loss.
        if expected is not None and number != expected and (message.NotificationData or number > expected):
            raise MessageLost(f"its message number {expected} did not arrive")
        if message.NotificationData:
            self._expected = number % _LAST_SEQUENCE_NUMBER + 1
