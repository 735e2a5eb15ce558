"""Checks that a quiet channel is quiet because nothing has changed, and not because its subscription has failed."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gapless_common.resources.subscription import Audit
from gapless_common.values import decode_value, encode_value, python_values
from gapless_worker.clock import Clock
from gapless_worker.pipeline.runs import LastSamples, grown
from gapless_worker.recording.feed import Feed
from gapless_worker.source import Update

# How long an update may still be on its way after a read has shown its value.
GRACE_SECONDS = 2.0
# A question that has had no answer for this long is dropped.
_ANSWER_SECONDS = 30.0
# An answer that takes longer may have been held up, so its value cannot be given a time.
_PROMPT_NS = 10**9
_ROUND_SECONDS = 0.5
# A large value counts against the rate as one more read for each of these.
_READ_BYTES = 16 * 1024

_STATE = np.dtype(
    [
        # Since when the channel is covered. 0 while it is not.
        ("covered_ns", "i8"),
        # When the last read that agreed was asked for, and when the last of any kind was.
        ("agreed_ns", "i8"),
        ("asked_ns", "i8"),
        # 0 if it is never audited.
        ("period_ns", "i8"),
        ("max_rate", "i8"),
        ("server", "i8"),
    ]
)


class Failure(NamedTuple):
    handle: int
    # The last evidence that the subscription worked.
    since_ns: int
    # None if it is not known when the value was read. The new subscription will bring the present one.
    update: Update | None
    read_ns: int


class _Answer(NamedTuple):
    update: Update
    deadband: float
    delay: float
    arrived_ns: int


@dataclass(slots=True)
class _Question:
    # When the channel's last update had arrived. If another comes, the subscription works.
    heard_ns: int
    # When it is asked again, if `waiting`. Otherwise when it is dropped.
    due: float
    answer: _Answer | None = None
    # The first answer, if it differed from the last update.
    doubt: _Answer | None = None
    waiting: bool = False
    asked_again_ns: int = 0


class Auditor:
    def __init__(self, clock: Clock, last: LastSamples) -> None:
        self._clock, self._last = clock, last
        self._state = np.zeros(0, _STATE)
        self._feeds: dict[int, Feed] = {}
        self._questions: dict[int, _Question] = {}
        self._next_round = 0.0
        # By server, the time up to which its rate has been used.
        self._spent: dict[int, float] = {}
        self.reads = self.agreements = self.failures = 0

    def open(self, handles: list[int], feed: Feed) -> None:
        self._state = grown(self._state, max(handles) + 1)
        self._feeds.update(dict.fromkeys(handles, feed))
        # Until the source names the server.
        self.serve(handles, f"{feed.spec.protocol} {feed.spec.endpoint}")

    def configure(self, handles: list[int], settings: Audit) -> None:
        self._state["period_ns"][handles] = min(round(settings.period * 1e9), 2**62) if settings.enabled else 0
        self._state["max_rate"][handles] = settings.max_rate

    def serve(self, handles: list[int], server: str) -> None:
        self._state["server"][handles] = hash(server)

    def close(self, handles: list[int]) -> None:
        for handle in handles:
            del self._feeds[handle]

    def cover(self, handles: list[int], time_ns: int) -> None:
        self._state["covered_ns"][handles] = time_ns
        self._state["agreed_ns"][handles] = self._state["asked_ns"][handles] = 0

    def uncover(self, handles: list[int]) -> None:
        self._state["covered_ns"][handles] = 0
        for handle in handles if self._questions else ():
            self._questions.pop(handle, None)

    def covered_since_ns(self, handle: int) -> int:
        return int(self._state["covered_ns"][handle])

    def answer(self, handle: int, update: Update, deadband: float, delay: float, read_ns: int) -> None:
        if (question := self._questions.get(handle)) and not question.waiting:
            question.answer = _Answer(update, deadband, delay, read_ns or self._clock.now_ns())

    def judge(self) -> list[Failure]:
        """Call it only when all that has reached this process has been through the pipeline."""
        now, failures, again = self._clock.now(), list[Failure](), list[int]()
        for handle, question in list(self._questions.items()):
            answer, doubt, last = question.answer, question.doubt, self._last.rows[handle]
            if last["other_time"] != question.heard_ns or not last["type"]:
                del self._questions[handle]
            elif answer and not doubt and self._differs(handle, answer.update, 0.0):
                due = now + GRACE_SECONDS + answer.delay
                self._questions[handle] = _Question(question.heard_ns, due, doubt=answer, waiting=True)
            elif answer:
                del self._questions[handle]
                state = self._state[handle]
                if doubt and self._has_failed(handle, doubt, answer):
                    since_ns = max(question.heard_ns, int(state["covered_ns"]), int(state["agreed_ns"]))
                    prompt = answer.arrived_ns - question.asked_again_ns <= _PROMPT_NS
                    failures.append(Failure(handle, since_ns, answer.update if prompt else None, answer.arrived_ns))
                else:
                    self.agreements += 1
                    # A change that the server had yet to notice then is not vouched for.
                    state["agreed_ns"] = state["asked_ns"] - round(answer.delay * 1e9)
            elif now >= question.due and question.waiting:
                question.due, question.waiting = now + _ANSWER_SECONDS, False
                question.asked_again_ns = self._clock.now_ns()
                again.append(handle)
            elif now >= question.due:
                del self._questions[handle]
        self._send(again, doubted=True)
        self.failures += len(failures)
        return failures

    def ask(self) -> None:
        """Those that have waited longest go first, as far as each server's rate allows."""
        now, now_ns = self._clock.now(), self._clock.now_ns()
        if now < self._next_round:
            return
        self._next_round = now + _ROUND_SECONDS
        size = min(len(self._state), len(self._last.rows))
        state, last = self._state[:size], self._last.rows[:size]
        # The absolute difference, so that a clock that is set back does not put off the audit.
        quiet = np.flatnonzero(np.abs(now_ns - last["other_time"]) >= state["period_ns"])
        state, last = state.take(quiet), last.take(quiet)
        waited = np.abs(now_ns - np.maximum(state["covered_ns"], state["asked_ns"]))
        due = (
            (waited >= state["period_ns"]) & (state["period_ns"] > 0) & (state["covered_ns"] != 0) & (last["type"] > 0)
        )
        order = np.flatnonzero(due)[np.lexsort((-waited[due], state["server"][due]))]
        self._spent = {server: until for server, until in self._spent.items() if until > now}
        chosen = []
        for some in np.split(order, np.flatnonzero(np.diff(state["server"][order])) + 1) if len(order) else ():
            server, rate = int(state["server"][some[0]]), int(state["max_rate"][some].min())
            spent = self._spent.get(server, now)
            for handle in quiet[some[: math.ceil(rate * _ROUND_SECONDS)]].tolist():
                if spent < self._next_round and handle not in self._questions:
                    spent += (1 + len(self._last.blobs.get(handle, b"")) // _READ_BYTES) / rate
                    self._questions[handle] = _Question(
                        int(self._last.rows["other_time"][handle]), now + _ANSWER_SECONDS
                    )
                    chosen.append(handle)
            self._spent[server] = spent
        self._state["asked_ns"][chosen] = now_ns
        self._send(chosen, doubted=False)

    def _send(self, handles: list[int], doubted: bool) -> None:
        by_feed = defaultdict(list)
        for handle in handles:
            by_feed[self._feeds[handle]].append(handle)
        for feed, some in by_feed.items():
            feed.audit(some, doubted)
        self.reads += len(handles)

    def _has_failed(self, handle: int, first: _Answer, second: _Answer) -> bool:
        """The second answer may show a change that is still in flight, so it cannot convict by itself."""
        if not self._differs(handle, first.update, second.deadband):
            return False
        # A server that samples need not see a change that comes and goes.
        return not second.delay or self._differs(handle, second.update, second.deadband)

    def _differs(self, handle: int, update: Update, deadband: float) -> bool:
        if deadband == math.inf:
            return False
        last = self._last.recall(np.array([handle]))
        try:
            type_, stored = encode_value(update.value)
        except TypeError:
            return False
        if last.rows["severity"][0] != update.severity:
            return True
        if isinstance(stored, bytes) or last.blobs:
            return not last.blobs or last.blobs[0] != stored
        old, new = python_values(last)[0], decode_value(type_, stored)
        assert isinstance(old, int | float) and isinstance(new, int | float)
        if math.isfinite(old) and math.isfinite(new):
            return abs(new - old) > max(deadband, 0.0)
        return old != new and not (math.isnan(old) and math.isnan(new))
