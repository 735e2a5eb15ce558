"""The parameters that several routes share."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Literal, TypeVar

from fastapi import Depends, Request
from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from gapless_archive.api.formats.as_json import MAX_ROWS
from gapless_archive.api.formats.frame import USUAL_DETAILS, Detail
from gapless_archive.api.replies import Tables
from gapless_archive.model.errors import BadQuery
from gapless_archive.model.results import EARLIEST, LATEST
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.patterns import MAX_PATTERN_LENGTH
from gapless_archive.query.reads.search import Search, require_known, search
from gapless_common.database import Database
from gapless_common.times import parse_span, parse_time, parse_zone

MAX_CHANNELS = 100_000
MAX_INT64 = 2**63 - 1

Name = Annotated[str, StringConstraints(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
Text = Annotated[str, StringConstraints(max_length=100)]
Pattern = Annotated[str, StringConstraints(max_length=MAX_PATTERN_LENGTH)]
T = TypeVar("T")

_TIME = "ISO 8601, `now`, `-2h` or Unix seconds."


async def _reader(request: Request) -> Reader:
    reader: Reader = request.app.state.reader
    return reader


async def _database(request: Request) -> Database:
    database: Database = request.app.state.database
    return database


async def _tables(request: Request) -> Tables:
    tables: Tables = request.app.state.tables
    return tables


TheTables = Annotated[Tables, Depends(_tables)]
TheReader = Annotated[Reader, Depends(_reader)]
TheDatabase = Annotated[Database, Depends(_database)]


def parsed(parameter: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise BadQuery(f"{parameter}: {error}") from None


def length_of_time(parameter: str, text: str, *, least: int = 1) -> int:
    if (span := parsed(parameter, parse_span, text)) < least:
        raise BadQuery(f"{parameter} must be more than zero")
    return span


class Parameters(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


class Timed(Parameters):
    tz: Text | None = Field(None, description="Such as `Asia/Tokyo`. Without it, a time with no offset is refused.")

    @cached_property
    def now(self) -> int:
        return time.time_ns()

    def moment(self, parameter: str, text: str | None, default: int) -> int:
        zone = parsed("tz", parse_zone, self.tz) if self.tz else None
        return default if text is None else parsed(parameter, lambda t: parse_time(t, zone, self.now), text)


class Ranged(Timed):
    start: Text | None = Field(None, alias="from", description=f"Included. {_TIME} By default the beginning.")
    stop: Text | None = Field(None, alias="to", description=f"Not included. {_TIME} By default there is no end.")

    def range(self) -> tuple[int, int]:
        start, stop = self.moment("from", self.start, EARLIEST), self.moment("to", self.stop, LATEST)
        if start > stop:
            raise BadQuery(f"from ({self.start}) is after to ({self.stop})")
        return start, stop


class Formatted(Parameters):
    format: Literal["json", "csv", "arrow"] = Field("json", description="CSV and Arrow are streamed, with no limit.")
    field: Name | None = Field(None, description="Read this member of each structure, such as `value.x`.")


class Paged(Ranged, Formatted):
    limit: int | None = Field(None, ge=1, le=MAX_ROWS, description="The rows of a JSON page. By default the most.")

    def page_size(self) -> int:
        if self.limit and self.format != "json":
            raise BadQuery("limit is the size of a JSON page; for a count of samples use /api/v1/take")
        return self.limit or MAX_ROWS


class Detailed(Formatted):
    column: list[Detail] = Field(list(USUAL_DETAILS), max_length=6, description="The columns after time and value.")


class OneChannel(Parameters):
    channel: Name

    async def known(self, reader: Reader) -> list[str]:
        await require_known(reader, [self.channel])
        return [self.channel]


class Searching(Parameters):
    glob: Pattern | None = Field(None, description="A whole name, in which `*` and `?` are wildcards.")
    regex: Pattern | None = Field(None, description="An RE2 expression that matches the whole name.")
    label: list[Name] = Field([], max_length=64, description="Of the Subscription: `K=V`, `K!=V`, `K` or `!K`.")


class ManyChannels(Searching):
    channel: list[Name] = Field([], max_length=MAX_CHANNELS, description="Read with those that the search finds.")

    async def names(self, database: Database, reader: Reader, most: int = MAX_CHANNELS) -> list[str]:
        searching = self.glob is not None or self.regex is not None or self.label
        if not self.channel and not searching:
            raise BadQuery("channel is required, or one of glob, regex and label")
        await require_known(reader, self.channel)
        found = await search(database, reader, Search(self.glob, self.regex, self.label)) if searching else []
        if len(names := list(dict.fromkeys(self.channel + found))) > most:
            raise BadQuery(f"this read takes at most {most:,} channels, and {len(names):,} were asked for")
        return names


async def refuse_unknown_parameters(request: Request) -> None:
    """A misspelt parameter, or one given twice, would otherwise be ignored and the wrong question answered."""
    if not request.query_params:
        return
    operation = request.app.openapi()["paths"].get(request.scope["route"].path_format, {}).get(request.method.lower())
    if operation is None:
        return
    schemas = {each["name"]: each["schema"] for each in operation.get("parameters", []) if each["in"] == "query"}
    for name in request.query_params:
        if name not in schemas:
            raise BadQuery(f"unknown parameter {name[:60]!r}; this route takes {', '.join(schemas) or 'none'}")
        is_list = any(form.get("type") == "array" for form in schemas[name].get("anyOf", [schemas[name]]))
        if not is_list and len(request.query_params.getlist(name)) > 1:
            raise BadQuery(f"{name} is given more than once")
