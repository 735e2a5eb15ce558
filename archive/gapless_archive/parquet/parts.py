"""Parts: the files that compaction has made, as the table `parts` lists them."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Self

from gapless_archive.model.results import LATEST
from gapless_common.database import Connection, Database, Executor


class Kind(StrEnum):
    """The names are stored: never change one."""

    # Numbers and strings, and all other values.
    SCALARS = "scalars"
    ARRAYS = "arrays"
    # Samples that were old when they came. Kept apart, they do not stretch the time range of every window's file.
    LATE_SCALARS = "late-scalars"
    LATE_ARRAYS = "late-arrays"
    # Each channel's newest sample in this window or any before.
    LAST_VALUES = "notes"
    SUMMARIES = "summaries"
    # Spans, metadata and sessions as they changed.
    LEDGER = "ledger"


# Of two samples with one time, the one in the kind that is first here arrived first.
SAMPLE_KINDS = (Kind.SCALARS, Kind.LATE_SCALARS, Kind.ARRAYS, Kind.LATE_ARRAYS)
_IS_SAMPLES = f"kind IN ({', '.join(repr(str(kind)) for kind in SAMPLE_KINDS)})"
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


async def _find(connection: Executor, clauses: str, *arguments: object) -> list[Part]:
    rows = await connection.fetch(f"SELECT {', '.join(_COLUMNS)} FROM parts WHERE {clauses}", *arguments)
    middle = 2 + len(Identity._fields)
    return [Part(row[0], row[1], Identity(*row[2:middle]), Extent(*row[middle:])) for row in rows]


async def all_parts(connection: Executor) -> list[Part]:
    return await _find(connection, "true")


async def newest_of_kind(connection: Executor, kind: str, count: int, last_window: int = LATEST) -> list[Part]:
    """The newest first, of those up to a window."""
    clauses = "kind = $1 AND last_window <= $2::bigint ORDER BY last_window DESC LIMIT $3"
    return await _find(connection, clauses, kind, last_window, count)


async def newest_index(connection: Executor) -> Part | None:
    return next(iter(await newest_of_kind(connection, Kind.LAST_VALUES, 1)), None)


async def first_index_from(connection: Executor, window: int) -> list[Part]:
    return await _find(connection, "kind = 'notes' AND last_window >= $1 ORDER BY last_window LIMIT 1", window)


async def parts_within(connection: Executor, identity: Identity) -> list[Part]:
    return await _find(connection, "kind = $1 AND first_window >= $2 AND last_window <= $3", *identity[:3])


async def samples_between(connection: Executor, first: int, last: int) -> list[Part]:
    return await _find(connection, f"{_IS_SAMPLES} AND last_time >= $1 AND first_time <= $2", first, last)


async def summaries_between(connection: Executor, start: int, stop: int) -> list[Part]:
    clauses = "kind = 'summaries' AND last_time >= $1 AND first_time < $2 ORDER BY last_window"
    return await _find(connection, clauses, start, stop)


async def samples_of_windows(connection: Executor, after: int, last: int) -> list[Part]:
    clauses = f"{_IS_SAMPLES} AND last_window > $1 AND first_window <= $2 ORDER BY last_window"
    return await _find(connection, clauses, after, last)


async def samples_back_from(
    connection: Executor, time: int, window: int, place: tuple[int, int], count: int
) -> list[Part]:
    """Those after a window that begin by a time, by last time and file descending, from below that place."""
    clauses = f"""{_IS_SAMPLES} AND first_time <= $1 AND last_window > $2 AND last_time <= $3
                  AND (last_time, file) < ($3, $4) ORDER BY last_time DESC, file DESC LIMIT {count:d}"""
    return await _find(connection, clauses, time, window, *place)


async def beginning_after(connection: Connection, time: int, count: int, *, backwards: bool) -> int | None:
    """Where the next file of samples begins, after this many that begin past a time."""
    ahead = "last_time < $1 ORDER BY 1 DESC" if backwards else "first_time > $1 ORDER BY 1"
    query = f"SELECT {ahead.split()[0]} FROM parts WHERE {_IS_SAMPLES} AND {ahead} OFFSET {count:d} LIMIT 1"
    edge: int | None = await connection.fetchval(query, time)
    return edge


async def spent_indexes(connection: Executor, merged: Identity) -> list[Part]:
    """An index serves lookups that step back from one file to the one before. Within a merged file none does."""
    return await _find(
        connection,
        """kind = 'notes' AND last_window >= $1 AND last_window < $2 AND NOT EXISTS (
               SELECT FROM parts other WHERE other.last_window = parts.last_window
                   AND other.kind = 'scalars' AND $3 <> 'scalars')""",
        *(merged.first_window, merged.last_window, merged.kind),
    )


async def next_to_expire(connection: Executor, policy: str, before: int, due: int) -> list[Part]:
    """The oldest that begins before a time, and that this policy has not examined or finds due."""
    clauses = f"""{_IS_SAMPLES} AND first_time < $1 AND (policy <> $2 OR expires < $3)
                  AND (failed IS NULL OR failed < now() - interval '1h') ORDER BY first_time LIMIT 1"""
    return await _find(connection, clauses, before, policy, due)


async def record_examined(connection: Connection, file: int, policy: str, expires: int | None, again: object) -> None:
    """Files that hold a time of the multirange `again` are to be examined anew."""
    await connection.execute(
        f"""UPDATE parts SET policy = ''
            WHERE {_IS_SAMPLES} AND policy <> '' AND int8range(first_time, last_time, '[]') && $1::int8multirange""",
        again,
    )
    await connection.execute("UPDATE parts SET policy = $2, expires = $3 WHERE file = $1", file, policy, expires)


async def record_failed(database: Database, paths: Sequence[str]) -> None:
    await database.execute("UPDATE parts SET failed = now() WHERE path = ANY($1)", paths)


async def unmergeable_files(database: Database, owner: str) -> set[int]:
    """Those that could lately not be read, and those that are being uploaded."""
    query = """SELECT file FROM parts WHERE failed > now() - interval '1h' UNION
               SELECT file FROM datasets JOIN dataset_files ON dataset = id WHERE state = 'TO_UPLOAD' AND owner = $1"""
    return {row[0] for row in await database.fetch(query, owner)}


async def is_listed(database: Database, part: Part) -> bool:
    return bool(await database.fetchval("SELECT true FROM parts WHERE file = $1", part.file))


async def remove_parts(connection: Connection, parts: Sequence[Part]) -> None:
    await connection.execute("DELETE FROM parts WHERE file = ANY($1)", [part.file for part in parts])


async def add_part(connection: Connection, part: Part) -> None:
    places = ", ".join(f"${number}" for number in range(1, len(_COLUMNS) + 1))
    await connection.execute(
        f"INSERT INTO parts ({', '.join(_COLUMNS)}) VALUES ({places})",
        *(part.file, part.path, *part.identity, *part.extent),
    )
