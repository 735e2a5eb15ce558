"""The worker's side of the control protocol, without I/O."""

from collections.abc import Callable

from pydantic import ValidationError

from gapless_common.batch import Cause
from gapless_common.control.holds import HEARTBEAT_SECONDS
from gapless_common.resources.subscription import Recipe
from gapless_protos.control_pb2 import Command, FromMaster, FromWorker, Hello, Report, Start, Statistics
from gapless_worker.control.reporting import take_holdings
from gapless_worker.pipeline.meter import Meter
from gapless_worker.recording.holds import Holds


def read_recipe(text: str) -> Recipe | None:
    """None for one from a newer Master, with a field that this release does not know."""
    try:
        return Recipe.model_validate_json(text)
    except ValidationError:
        return None


class Link:
    def __init__(self, hello: Hello, holds: Holds, meter: Meter, statistics: Callable[[], Statistics]) -> None:
        self._hello, self._holds, self._meter, self._statistics = hello, holds, meter, statistics
        self.number = 0
        # The newest seen, from any Master.
        self.epoch = 0
        self.site = ""
        self.draining = False
        self.drain_traceparent = ""
        self.dismissed = False
        # The leader has this worker's whole inventory.
        self.registered = False
        self._reports = self._applied = 0
        # Sent, and sent again, until its receipt comes.
        self._in_flight: FromWorker | None = None
        self._sent_at: float | None = None
        # What the newest report said of the last command and of draining.
        self._told = (0, False)
        # Called for each start, just before it is carried out.
        self.on_start: Callable[[Start], None] = lambda start: None

    def open(self) -> None:
        """Register anew. What was under way on the previous link is void."""
        self.number += 1
        self._hello.epoch = self.epoch
        self._in_flight, self._sent_at = FromWorker(link=self.number, hello=self._hello), None
        self._reports = self._applied = 0
        self.registered = False
        self._holds.changed = dict.fromkeys(self._holds.by_name)

    def receive(self, message: FromMaster) -> bool:
        """Whether the message was from the leader, and for this link."""
        if message.link != self.number or message.epoch < self.epoch:
            return False
        self.epoch = message.epoch
        if message.HasField("relink"):
            self.open()
        elif message.HasField("command"):
            self._obey(message.command)
        elif message.HasField("receipt") and self._in_flight and message.receipt.number == self._reports:
            self.registered = self.registered or self._in_flight.report.complete
            self.site, self.dismissed = message.receipt.site, message.receipt.dismissed
            self._in_flight = None
        return True

    def due(self, now: float) -> FromWorker | None:
        """The message to send now, if there is one."""
        waited = self._sent_at is None or now - self._sent_at >= HEARTBEAT_SECONDS
        has_news = self._holds.changed or not self.registered or self._told != (self._applied, self.draining)
        if self._in_flight is None and (waited or has_news):
            self._in_flight = self._report()
        elif not waited:
            return None
        self._sent_at = now
        return self._in_flight

    def goodbye(self) -> FromWorker:
        return FromWorker(link=self.number, report=Report(stopped=True))

    def _report(self) -> FromWorker:
        self._reports += 1
        self._told = (self._applied, self.draining)
        if self._holds.changed:
            # A channel counts as flowing only once its first value has been held against its limits.
            self._holds.settle()
        report = Report(number=self._reports, applied=self._applied, draining=self.draining)
        report.traceparent = self.drain_traceparent
        report.holdings.extend(take_holdings(self._holds, self._meter))
        report.complete, report.digest = not self._holds.changed, self._holds.digest
        report.statistics.CopyFrom(self._statistics())
        return FromWorker(link=self.number, report=report)

    def _obey(self, command: Command) -> None:
        if command.number != self._applied + 1:
            return
        self._applied = command.number
        # Whether a reading is connected decides whether it is replaced at once or with an overlap.
        self._holds.poll()
        for start in command.starts:
            self.on_start(start)
            recipe = read_recipe(start.recipe_json)
            self._holds.start(start.channels, start.recipe, recipe, start.throttled, start.origin)
        for stop in command.stops:
            cause = Cause(stop.cause) if stop.cause in set(Cause) else Cause.STOPPED
            self._holds.stop(stop.channels, cause, if_down=stop.if_down)
