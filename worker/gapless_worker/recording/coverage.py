"""Which channels this session covers, and the marks that say so."""

from collections import Counter
from collections.abc import Iterable

from gapless_common.batch import Cause
from gapless_protos.batch_pb2 import Mark


class Coverage:
    def __init__(self) -> None:
        # While a channel changes from one source to another, two readings cover it.
        self._readings: Counter[str] = Counter()
        self._marks: list[Mark] = []
        # Nothing can be kept at present, so no mark opens.
        self._paused = False

    @property
    def is_empty(self) -> bool:
        return not self._readings

    def open(self, names: Iterable[str], time_ns: int, resumed: bool = False, confirms: bool = False) -> None:
        opened = []
        for name in names:
            self._readings[name] += 1
            if self._readings[name] == 1:
                opened.append(name)
        if not self._paused:
            self._mark(opened, time_ns, resumed=resumed, confirms=confirms)

    def close(self, names: Iterable[str], time_ns: int, cause: Cause) -> None:
        closed = []
        for name in names:
            self._readings[name] -= 1
            if not self._readings[name]:
                del self._readings[name]
                closed.append(name)
        self._mark(closed, time_ns, cause)

    def explain(self, names: Iterable[str], time_ns: int, cause: Cause) -> None:
        """Give a new cause to the gap of channels that are not covered."""
        self._mark([name for name in names if name not in self._readings], time_ns, cause)

    def doubt(self, names: Iterable[str], time_ns: int) -> None:
        """Call the gap that ends now unverified. A resumed span that is empty and has this cause says so."""
        if not self._paused:
            uncovered = [name for name in names if name not in self._readings]
            self._mark(uncovered, time_ns, resumed=True)
            self._mark(uncovered, time_ns, Cause.UNVERIFIED)

    def begin_again(self, names: Iterable[str], time_ns: int) -> None:
        """Make this session the secondary of all that cover these channels, if two of its readings overlap."""
        if not self._paused:
            shared = [name for name in names if self.is_shared(name)]
            self._mark(shared, time_ns, Cause.MOVED)
            self._mark(shared, time_ns)

    def is_shared(self, name: str) -> bool:
        return self._readings[name] > 1

    def pause(self, time_ns: int) -> None:
        if not self._paused:
            self._paused = True
            # What opened since the last batch has lost its first samples too.
            self._marks = [mark for mark in self._marks if mark.cause]
            self._mark(list(self._readings), time_ns, Cause.SPOOL_FULL)

    def resume(self, time_ns: int) -> None:
        if self._paused:
            self._paused = False
            self._mark(list(self._readings), time_ns)

    def resync(self, time_ns: int) -> None:
        """The marks that wait still count, since some of the spans that they end may have opened after the skip."""
        if not self._paused:
            self._mark(list(self._readings), time_ns)

    def take_marks(self) -> list[Mark]:
        marks, self._marks = self._marks, []
        return marks

    def _mark(self, names: list[str], time_ns: int, cause: str = "", **beginning: bool) -> None:
        if names:
            self._marks.append(Mark(channels=names, time_ns=time_ns, cause=cause, **beginning))
