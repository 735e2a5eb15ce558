"""Turning a session's marks into spans."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from gapless_common.batch import Cause
from gapless_common.database import Connection
from gapless_protos.batch_pb2 import Mark

_COLUMNS = ("channel", "opened", "closed", "cause", "resumed", "confirms")
_stored = attrgetter(*_COLUMNS)


@dataclass(slots=True)
class _Change:
    channel: int
    opened: int
    closed: int | None = None
    cause: str = ""
    resumed: bool = False
    # None for a span that is not stored yet.
    id: int | None = None
    confirms: bool = False


class SpanChanges:
    """What some batches do to the spans of their session, gathered so that it takes two statements."""

    def __init__(self, session: int) -> None:
        self._session = session
        self._open: dict[int, _Change] = {}
        self._changed: list[_Change] = []

    def __len__(self) -> int:
        return len(self._changed)

    async def load(self, connection: Connection, channels: list[int] | None) -> None:
        """Learn which of these channels are open. None: all of them, which `close_all` needs."""
        query = "SELECT channel, opened, resumed, id FROM spans WHERE session = $1 AND closed IS NULL"
        if channels is None:
            rows = await connection.fetch(query, self._session)
        else:
            rows = await connection.fetch(f"{query} AND channel = ANY($2)", self._session, channels)
        self._open = {
            channel: _Change(channel, opened, None, "", resumed, id_) for channel, opened, resumed, id_ in rows
        }

    def apply(self, marks: Iterable[Mark], ids: Mapping[str, int]) -> None:
        for mark in marks:
            channels, time = [ids[name] for name in mark.channels], mark.time_ns
            if mark.cause:
                self._close(channels, time, mark.cause)
                continue
            resumed, confirms = mark.resumed, mark.confirms
            for channel in channels:
                if channel not in self._open:
                    self._open[channel] = span = _Change(channel, time, resumed=resumed, confirms=confirms)
                    self._changed.append(span)

    def close_all(self, time: int, cause: str) -> None:
        self._close(list(self._open), time, cause)

    def _close(self, channels: list[int], time: int, cause: str) -> None:
        for channel in channels:
            if span := self._open.pop(channel, None):
                span.closed, span.cause = max(time, span.opened), cause
                # The lag began before the span did, so the source has not kept all that was sent since the last one.
                span.resumed &= not (cause == Cause.LAGGED and time < span.opened)
                if span.id is not None:
                    self._changed.append(span)
            # That a disconnected channel has moved says nothing about why it is not recorded.
            elif cause != Cause.MOVED:
                self._changed.append(_Change(channel, time, time, cause))

    async def store(self, connection: Connection, write: int) -> None:
        if old := [(s.id, s.closed, s.cause, s.resumed) for s in self._changed if s.id is not None]:
            await connection.execute(
                """UPDATE spans SET closed = given.closed, cause = given.cause, resumed = given.resumed, write = $1
                   FROM unnest($2::bigint[], $3::bigint[], $4::text[], $5::bool[]) given(id, closed, cause, resumed)
                   WHERE spans.id = given.id""",
                *(write, *zip(*old, strict=True)),
            )
        if new := [(write, self._session, *_stored(span)) for span in self._changed if span.id is None]:
            await connection.copy_records_to_table("spans", records=new, columns=("write", "session", *_COLUMNS))
