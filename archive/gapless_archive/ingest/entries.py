"""Stream entries: reading them, and choosing which of a session's to take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from gapless_archive.ingest import limits
from gapless_archive.ingest.contents import Contents, read_frame

_MAX_SEQUENCE = 2**62


@dataclass
class Entry:
    id: bytes
    fields: Mapping[bytes, bytes]
    # Empty if not even the session and the numbers can be read.
    session: str = ""
    sequence: int = 0
    floor: int = 0
    # One of the two is set.
    contents: Contents | None = None
    error: str = ""


def read_entry(id_: bytes, fields: Mapping[bytes, bytes]) -> Entry:
    entry = Entry(id_, fields)
    try:
        session, sequence, floor = fields[b"session"].decode(), int(fields[b"sequence"]), int(fields[b"floor"])
        limits.check_names([session])
        if not (0 < sequence < _MAX_SEQUENCE and floor <= sequence):
            raise ValueError(f"the sequence number {sequence} or the floor {floor} is out of range")
        entry.session, entry.sequence, entry.floor = session, sequence, floor
        contents = read_frame(fields[b"batch"])
        if (contents.batch.session, contents.batch.sequence) != (session, sequence):
            raise ValueError("the batch's session or sequence number is not the entry's")
        entry.contents = contents
    except KeyError as error:
        entry.error = f"the entry has no field `{error.args[0].decode()}`"
    except ValueError as error:
        entry.error = str(error)
    return entry


@dataclass
class Progress:
    """A session's row, and what is to be done to move it on."""

    id: int
    sequence: int
    skips: int
    skipped: int
    watermark: int
    # In order: a batch to store, or the watermark at which all open spans end because batches were skipped.
    steps: list[Contents | int] = field(default_factory=list)
    dead: list[Entry] = field(default_factory=list)

    def take(self, entries: Iterable[Entry]) -> None:
        """Those that are passed over were stored before, or will be sent again behind the ones that are missing."""
        for entry in entries:
            if entry.floor > self.sequence + 1:
                self._skip_to(entry.floor - 1)
            if entry.sequence != self.sequence + 1:
                continue
            if entry.contents:
                self.steps.append(entry.contents)
                batch, self.sequence = entry.contents.batch, entry.sequence
                self.watermark = batch.watermark_ns if batch.rewound else max(self.watermark, batch.watermark_ns)
            else:
                self.dead.append(entry)
                self._skip_to(entry.sequence)

    def _skip_to(self, sequence: int) -> None:
        self.steps.append(self.watermark)
        self.sequence, self.skips, self.skipped = sequence, self.skips + 1, sequence
