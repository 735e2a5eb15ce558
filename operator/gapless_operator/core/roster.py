"""Which workers there are: they join, drain, fall silent and leave."""

from gapless_common.control.holds import HEARTBEAT_SECONDS
from gapless_operator.core.changes import Changes
from gapless_operator.core.model.graph import Pool, Worker
from gapless_operator.core.model.status import Notice
from gapless_operator.core.model.timing import Timing
from gapless_operator.core.work_queue import WorkQueue
from gapless_protos.control_pb2 import Hello

_REMEMBERED = 10_000


class Roster:
    def __init__(self, timing: Timing, queue: WorkQueue, changes: Changes) -> None:
        self._timing, self._queue, self._changes = timing, queue, changes
        self.workers: dict[str, Worker] = {}
        self.pools: dict[str, Pool] = {}
        # Workers of the previous leader that have not listed what they hold. Nothing moves until there is none.
        self.expected: set[str] = set()
        # Since when most workers have been out of touch.
        self.suspected_at: float | None = None
        self._watched_at: float | None = None
        # The last link of each worker that was removed. Its late messages must not bring old news back.
        self._ended_links: dict[str, int] = {}

    def pool(self, name: str) -> Pool:
        if name not in self.pools:
            self.pools[name] = Pool(name, staffed_at=self._queue.now)
        return self.pools[name]

    def expect(self, session: str, name: str, pool: str) -> None:
        if session not in self.workers:
            self.expected.add(session)
            self._add(session, name, pool)

    def greet(self, hello: Hello, link: int) -> None:
        if link <= self._ended_links.get(hello.session, 0):
            return
        if (worker := self.workers.get(hello.session)) is None:
            worker = self._add(hello.session, hello.name, hello.pool)
        if link > worker.link.number:
            worker.introduce(hello, link)

    def joined(self, worker: Worker) -> None:
        """Its inventory is complete."""
        worker.present = True
        # A worker that had never seen a Master was just started, most likely in place of one that died.
        if not worker.hello.epoch and (dead := next(filter(_is_absent, worker.pool.workers.values()), None)):
            self._lose(dead, f"{worker.name} has taken its place")
        worker.pool.balancing = worker.pool.balancing or not worker.holds
        self.expected.discard(worker.session)
        self._revisit(worker)

    def drain(self, worker: Worker) -> None:
        worker.draining = True
        self._notice(worker, "Draining", f"{worker.name} is handing over {len(worker.holds)} channels")
        self._revisit(worker)

    def stopped(self, worker: Worker) -> None:
        if worker.draining and not worker.holds:
            self._notice(worker, "Drained", f"{worker.name} has handed over all its channels and stopped")
        self._remove(worker)

    def broke(self, worker: Worker) -> None:
        worker.present, worker.broke_at = False, self._queue.now

    def watch(self) -> None:
        """Give up on workers that are out of touch, unless so many are that the fault is probably the Master's."""
        now, timing = self._queue.now, self._timing
        if self._watched_at is not None and now - self._watched_at > HEARTBEAT_SECONDS:
            # The Master itself was held up, and heartbeats may be waiting to be read.
            for worker in self.workers.values():
                worker.heard = min(now, worker.heard + now - self._watched_at)
        self._watched_at = now
        for pool in self.pools.values():
            if any(worker.present and not worker.draining for worker in pool.workers.values()):
                pool.staffed_at = now
        overdue = [
            worker
            for worker in self.workers.values()
            if now - worker.heard >= timing.silence
            or (worker.broke_at is not None and now - worker.broke_at >= timing.broken_stream)
        ]
        # Heartbeats are staggered, so those that will soon be overdue count too.
        quiet = [w for w in self.workers.values() if w.broke_at is not None or now - w.heard >= timing.silence / 2]
        most = bool(overdue) and self._are_most(quiet)
        if most and self.suspected_at is None:
            self.suspected_at = now
            message = f"{len(quiet)} of {len(self.workers)} workers vanished at once; their channels stay for now"
            self._changes.notices.append(Notice("Master", "", "SuspectsItself", message, warning=True))
        if self.suspected_at is not None:
            if most and now - self.suspected_at < timing.suspicion:
                return
            if not most and overdue:
                # Contact is coming back. The others get the usual time to follow.
                for worker in overdue:
                    worker.heard, worker.broke_at, worker.present = now, None, False
                overdue = []
            self.suspected_at = None
        for worker in overdue:
            self._lose(worker, "its heartbeats stopped" if worker.broke_at is None else "its stream broke")

    def _are_most(self, some: list[Worker]) -> bool:
        """Validators do not tip the scale. Else losing one of two nodes, the one with the Validator, would count."""
        acquiring, theirs = (sum(not worker.validates for worker in group) for group in (self.workers.values(), some))
        return len(some) >= 2 and 2 * len(some) > len(self.workers) and 2 * theirs > acquiring

    def _add(self, session: str, name: str, pool: str) -> Worker:
        worker = Worker(session, name, self.pool(pool), heard=self._queue.now)
        self.workers[session] = worker.pool.workers[session] = worker
        return worker

    def _lose(self, worker: Worker, why: str) -> None:
        if worker.link.number:
            message = f"{worker.name} is lost with {len(worker.holds)} channels: {why}"
            self._notice(worker, "WorkerLost", message, warning=True)
        self._remove(worker)

    def _remove(self, worker: Worker) -> None:
        del self.workers[worker.session], worker.pool.workers[worker.session]
        self.expected.discard(worker.session)
        self._ended_links[worker.session] = worker.link.number
        if len(self._ended_links) > _REMEMBERED:
            del self._ended_links[next(iter(self._ended_links))]
        self._revisit(worker)
        for hold in worker.holds.values():
            hold.channel.forget(hold)
        worker.holds.clear()

    def _revisit(self, worker: Worker) -> None:
        self._queue.extend(hold.channel for hold in worker.holds.values())
        self._queue.extend(self._queue.wanting)

    def _notice(self, worker: Worker, reason: str, message: str, warning: bool = False) -> None:
        self._changes.notices.append(Notice("WorkerPool", worker.pool.name, reason, message, warning))


def _is_absent(worker: Worker) -> bool:
    return worker.broke_at is not None or not worker.linked
