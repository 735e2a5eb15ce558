"""Ledger files: spans, losses and metadata, copied so that the files alone say what was covered and in which units."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import pyarrow as pa

from gapless_archive.parquet.file import File, Group, write_groups
from gapless_archive.parquet.parts import Extent, Identity
from gapless_common.batch import Cause

SCHEMA = pa.schema(
    {
        # `span`, `loss`, `metadata` or `watermark`. A later row replaces an earlier one about the same thing.
        "what": pa.string(),
        "name": pa.string(),
        "session": pa.string(),
        "span": pa.int64(),
        "from_ns": pa.int64(),
        "to_ns": pa.int64(),
        # A span's cause, or the metadata as JSON.
        "text": pa.string(),
        "resumed": pa.bool_(),
        "confirms": pa.bool_(),
    }
)
_GROUP_ROWS = 65536


def ledger_of(rows: Sequence[Iterable[object]]) -> pa.Table:
    return pa.table(list(map(list, zip(*rows, strict=True))), schema=SCHEMA) if rows else SCHEMA.empty_table()


def write_ledger(file: IO[bytes], identity: Identity, tables: Iterable[pa.Table]) -> Extent:
    table = pa.concat_tables(tables)
    pieces = (table.slice(start, _GROUP_ROWS) for start in range(0, table.num_rows, _GROUP_ROWS))
    groups = ((piece, Group(piece.num_rows, piece.nbytes, 0, 0, 0, 0, {})) for piece in pieces)
    return write_groups(file, identity, SCHEMA, groups)


def read_ledger(file: File) -> Iterator[pa.Table]:
    return (file.read(number) for number in range(len(file.footer.groups)))


@dataclass
class History:
    """What a series of ledgers comes to."""

    descriptions: dict[tuple[str, int], str] = field(default_factory=dict)
    losses: set[tuple[str, int, int]] = field(default_factory=set)
    _spans: dict[tuple[str, str, int, int], tuple[int | None, str, bool, bool]] = field(default_factory=dict)
    _watermarks: dict[str, int] = field(default_factory=dict)

    def add(self, file: File) -> None:
        for table in read_ledger(file):
            rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
            for what, name, session, span, start, stop, text, resumed, confirms in rows:
                if what == "span":
                    self._spans[name, session, span, start] = (stop, text, resumed, confirms)
                elif what == "loss":
                    self.losses.add((name, start, stop))
                elif what == "metadata":
                    self.descriptions[name, start] = text
                elif what == "watermark":
                    self._watermarks[session] = max(stop, self._watermarks.get(session, stop))

    def spans(self) -> Iterator[tuple[str, int, int, str, bool, bool]]:
        """Name, from, to, cause, resumed and confirms. What followed the last window is gone, so spans end there."""
        in_order = sorted(self._spans.items(), key=lambda s: s[0][2])
        for (name, session, _, start), (stop, cause, resumed, confirms) in in_order:
            if stop is None:
                stop, cause = max(start, self._watermarks.get(session, start)), Cause.BATCH_LOST
            yield name, start, stop, cause, resumed, confirms
