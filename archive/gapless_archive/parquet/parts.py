"""Parts: the files that compaction has made, as the table `parts` lists them."""

from enum import StrEnum
from typing import NamedTuple, Self

from gapless_common.database import Connection


class Kind(StrEnum):
    """The names are stored: never change one."""

    # Numbers and strings, and all other values.
    SCALARS = "scalars"
    ARRAYS = "arrays"
    # Samples that were old when they came. Kept apart, they do not stretch the time range of every window's file.
    LATE_SCALARS = "late-scalars"
    LATE_ARRAYS = "late-arrays"
    # Each channel's newest sample in this window or any before.
    NOTES = "notes"
    SUMMARIES = "summaries"
    # Spans, metadata and sessions as they changed.
    LEDGER = "ledger"


# Of two samples with one time, the one in the kind that is first here arrived first.
SAMPLE_KINDS = (Kind.SCALARS, Kind.LATE_SCALARS, Kind.ARRAYS, Kind.LATE_ARRAYS)
IS_SAMPLES = f"kind IN ({', '.join(repr(str(kind)) for kind in SAMPLE_KINDS)})"
INDEX_FOLDER = "_index"


class Identity(NamedTuple):
    kind: str
    first_window: int
    last_window: int
    revision: int = 0

    def path(self, unique: str) -> str:
        """Only samples end in `.parquet`, and tools pass over a folder that begins with `_`."""
        name = f"{self.first_window:09d}-{self.last_window:09d}-{unique}"
        if self.kind not in SAMPLE_KINDS:
            return f"{INDEX_FOLDER}/{name}.{self.kind}"
        folder = self.kind.removeprefix("late-")
        return f"{folder}/{name}{'' if folder == self.kind else '-late'}.parquet"

    @classmethod
    def of(cls, path: str) -> Self:
        """The reverse of `path`, but for the revision."""
        folder, name = path.split("/")
        first, last, rest = name.split("-", 2)
        late = "late-" if "-late." in rest else ""
        return cls(rest.partition(".")[2] if folder == INDEX_FOLDER else late + folder, int(first), int(last))


class Extent(NamedTuple):
    row_groups: int
    rows: int
    bytes: int
    first_time: int
    last_time: int
    first_name: str
    last_name: str


class Part(NamedTuple):
    file: int
    path: str
    identity: Identity
    extent: Extent


_COLUMNS = ("file", "path", *Identity._fields, *Extent._fields)


async def find_parts(connection: Connection, clauses: str, *arguments: object) -> list[Part]:
    rows = await connection.fetch(f"SELECT {', '.join(_COLUMNS)} FROM parts WHERE {clauses}", *arguments)
    middle = 2 + len(Identity._fields)
    return [Part(row[0], row[1], Identity(*row[2:middle]), Extent(*row[middle:])) for row in rows]


async def newest_notes(connection: Connection) -> Part | None:
    found = await find_parts(connection, "kind = 'notes' ORDER BY last_window DESC LIMIT 1")
    return found[0] if found else None


async def add_part(connection: Connection, part: Part) -> None:
    places = ", ".join(f"${number}" for number in range(1, len(_COLUMNS) + 1))
    await connection.execute(
        f"INSERT INTO parts ({', '.join(_COLUMNS)}) VALUES ({places})",
        *(part.file, part.path, *part.identity, *part.extent),
    )
