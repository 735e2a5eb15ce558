"""The catalog as users see it. Lists are paged by id, so a page is not disturbed by what is added meanwhile."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self

import asyncpg
from pydantic import BaseModel, BeforeValidator, ConfigDict

from gapless_common.database import Executor

FileState = Literal["WRITING", "STORED", "MISSING", "DAMAGED", "DELETING", "DELETED"]
DatasetState = Literal["OPEN", "CLOSED", "TO_UPLOAD", "TO_DELETE", "DELETED"]


def from_json(column: object) -> object:
    return json.loads(column) if isinstance(column, str) else column


JsonObject = Annotated[dict[str, Any], BeforeValidator(from_json)]


class View(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    @classmethod
    def of(cls, row: asyncpg.Record) -> Self:
        return cls.model_validate(dict(row))


class StorageView(View):
    name: str
    url: str
    identity: str
    """What its marker file says."""
    state: Literal["READY", "UNAVAILABLE", "FULL"]
    alarm: str
    files: int
    bytes: int
    free_bytes: int | None
    total_bytes: int | None
    missing_files: int
    damaged_files: int
    scanned: datetime | None
    unknown_files: int
    unknown_bytes: int
    unknown_paths: list[str]
    """The first 1,000."""


class FileView(View):
    id: int
    storage: str
    path: str
    state: FileState
    size: int | None
    checksum: str | None
    created: datetime
    verified: datetime | None
    datasets: list[str]


class DatasetView(View):
    id: int
    name: str
    state: DatasetState
    labels: JsonObject
    owner: str
    """The part of Gapless that fills it. Empty: users do."""
    files: int
    bytes: int
    awaited_files: int = 0
    """How many files of its checklist a deferred close still waits for."""
    awaited_paths: list[str] = []
    """The first 100."""
    upload_to: str | None
    delete_after: bool
    problem: str
    created: datetime
    closed: datetime | None


class Change(View):
    id: int
    time: datetime
    event: Literal["created", "changed", "attached", "detached"]
    file: int | None
    dataset: str | None
    changes: JsonObject


def where(conditions: Mapping[str, str], wanted: Mapping[str, object]) -> tuple[str, list[object]]:
    """A WHERE clause and its values. The conditions are ours, with `?` for the value, which is the user's."""
    given = {conditions[name]: value for name, value in wanted.items() if value is not None}
    numbered = (f"({condition.replace('?', f'${number}')})" for number, condition in enumerate(given, 1))
    return " AND ".join(numbered) or "true", list(given.values())


async def find_changes(connection: Executor, limit: int, **wanted: object) -> list[Change]:
    clause, values = where({"file": "file = ?", "dataset": "dataset = ?", "after": "id > ?"}, wanted)
    rows = await connection.fetch(
        f"""SELECT id, time, event, file, changes, (SELECT name FROM datasets WHERE id = dataset) AS dataset
            FROM catalog_history WHERE {clause} ORDER BY id LIMIT {limit:d}""",
        *values,
    )
    return [Change.of(row) for row in rows]
