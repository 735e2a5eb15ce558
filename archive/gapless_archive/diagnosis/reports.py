"""Lists of what may need attention, all in one shape."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from gapless_archive.catalog.datasets import newest_datasets
from gapless_archive.catalog.views import View
from gapless_archive.diagnosis.causes import explain
from gapless_archive.diagnosis.memo import Memo
from gapless_archive.master.census import list_channels
from gapless_archive.model.results import Facts
from gapless_archive.query.reader import Reader
from gapless_archive.workflows.requests import newest_runs
from gapless_common.database import Database

Row = dict[str, Any]
Lister = Callable[[Database, int, int], Awaitable[tuple[Sequence[View], int]]]
Kind = Literal["channel", "text", "state", "time", "count", "rate", "bytes"]


class Column(BaseModel):
    key: str
    title: str
    kind: Kind


class ReportHeading(BaseModel):
    name: str
    title: str
    description: str


class Report(ReportHeading):
    columns: list[Column]
    rows: list[Row] = Field(description="By the columns' keys. A time is in nanoseconds.")
    total: int = Field(description="On all pages.")


@dataclass(frozen=True)
class Sources:
    database: Database
    reader: Reader
    odd: Memo[dict[str, Facts]]


class Definition(NamedTuple):
    title: str
    description: str
    # Each is its key, title and kind.
    columns: list[tuple[str, str, Kind]]
    # From an offset and a limit, to those rows and the total.
    read: Callable[[Sources, int, int], Awaitable[tuple[list[Row], int]]]


async def _placed(which: str, sources: Sources, offset: int, limit: int) -> tuple[list[Row], int]:
    return await list_channels(sources.database, which, offset, limit)


async def _disconnected(sources: Sources, offset: int, limit: int) -> tuple[list[Row], int]:
    rows, total = await _placed("disconnected", sources, offset, limit)
    for row, (_, gaps, _) in zip(rows, await sources.reader.coverage([row["channel"] for row in rows]), strict=True):
        row["lost_ns"], row["cause"] = (gaps[-1].from_ns, gaps[-1].cause) if gaps else (None, "")
        row["meaning"] = explain(gaps[-1].cause).meaning if gaps else ""
    return rows, total


async def _odd(counts: tuple[str, ...], sources: Sources, offset: int, limit: int) -> tuple[list[Row], int]:
    async def find() -> dict[str, Facts]:
        names = await sources.reader.names()
        found = zip(names, await sources.reader.facts(names), strict=True)
        return {name: f for name, f in found if f and (f.retimed or f.out_of_order or f.type_changes)}

    def rank(odd: dict[str, Facts]) -> list[str]:
        totals = ((-sum(getattr(facts, count) for count in counts), name) for name, facts in odd.items())
        return [name for total, name in sorted(totals) if total]

    odd = await sources.odd.get((), find)
    names = await asyncio.to_thread(rank, odd)
    return [{"channel": name, **odd[name]._asdict()} for name in names[offset : offset + limit]], len(names)


async def _newest(find: Lister, sources: Sources, offset: int, limit: int) -> tuple[list[Row], int]:
    views, total = await find(sources.database, offset, limit)
    return [_flattened(view.model_dump()) for view in views], total


def _flattened(view: Row) -> Row:
    times = {f"{key}_ns": round(at.timestamp() * 1e6) * 1000 for key, at in view.items() if isinstance(at, datetime)}
    labels = ", ".join(f"{key}={value}" for key, value in view.get("labels", {}).items())
    steps = ", ".join(f"{task['step']} {task['succeeded']}/{task['jobs']}" for task in view.get("tasks", ()))
    return view | times | {"labels": labels, "steps": steps}


_CHANNEL: tuple[str, str, Kind] = ("channel", "Channel", "channel")
_SUBSCRIPTION: tuple[str, str, Kind] = ("subscription", "Subscription", "text")
_STATE: tuple[str, str, Kind] = ("state", "State", "state")
_REASON: tuple[str, str, Kind] = ("reason", "Reason", "text")
_HOLDERS: tuple[str, str, Kind] = ("holders", "Holders", "text")
_LAST: tuple[str, str, Kind] = ("last_ns", "Last sample", "time")
_RATES: list[tuple[str, str, Kind]] = [
    ("updates_per_second", "Updates/s", "rate"),
    ("bytes_per_second", "Bytes/s", "bytes"),
]

REPORTS = {
    "disconnected": Definition(
        "Now disconnected",
        "Channels that were recorded once and are in a gap now.",
        [
            _CHANNEL,
            _SUBSCRIPTION,
            ("lost_ns", "Since", "time"),
            ("cause", "Cause", "state"),
            _REASON,
            ("meaning", "Meaning", "text"),
        ],
        _disconnected,
    ),
    "never-connected": Definition(
        "Never connected",
        "Channels that a Subscription names and that have never been recorded. Newest first.",
        [_CHANNEL, _SUBSCRIPTION, ("added_ns", "Named", "time"), _STATE, _REASON],
        partial(_placed, "never connected"),
    ),
    "waiting": Definition(
        "Waiting room",
        "Channels that failed validation, or that no worker can take. They are tried again. Newest first.",
        [_CHANNEL, _SUBSCRIPTION, ("since_ns", "Since", "time"), _REASON],
        partial(_placed, "waiting"),
    ),
    "quarantined": Definition(
        "Quarantined",
        "Channels that went past their limits of rate or size. They are released when they calm down.",
        [_CHANNEL, _SUBSCRIPTION, _HOLDERS, *_RATES, _REASON],
        partial(_placed, "quarantined"),
    ),
    "top-rates": Definition(
        "Top rates",
        "The channels with the most updates a second.",
        [_CHANNEL, _SUBSCRIPTION, _HOLDERS, *_RATES],
        partial(_placed, "by rate"),
    ),
    "top-volumes": Definition(
        "Top volumes",
        "The channels with the most bytes a second.",
        [_CHANNEL, _SUBSCRIPTION, _HOLDERS, *_RATES],
        partial(_placed, "by volume"),
    ),
    "odd-timestamps": Definition(
        "Odd timestamps",
        "Samples ever stored out of order, or stored by arrival since their time could not be believed.",
        [_CHANNEL, ("retimed", "Stored by arrival", "count"), ("out_of_order", "Out of order", "count"), _LAST],
        partial(_odd, ("retimed", "out_of_order")),
    ),
    "type-changes": Definition(
        "Type changes",
        "Channels whose values have changed type.",
        [_CHANNEL, ("type_changes", "Changes", "count"), _LAST],
        partial(_odd, ("type_changes",)),
    ),
    "datasets": Definition(
        "Datasets",
        "The catalog's datasets. Newest first.",
        [
            *(("name", "Dataset", "text"), _STATE, ("files", "Files", "count"), ("bytes", "Size", "bytes")),
            *(("created_ns", "Created", "time"), ("labels", "Labels", "text"), ("problem", "Problem", "text")),
        ],
        partial(_newest, newest_datasets),
    ),
    "runs": Definition(
        "Runs",
        "The runs of Workflows, with the jobs done in each step. Newest first.",
        [
            *(("id", "Run", "count"), ("workflow", "Workflow", "text"), ("dataset", "Dataset", "text"), _STATE),
            *(("steps", "Steps", "text"), ("created_ns", "Created", "time"), ("finished_ns", "Finished", "time")),
            ("message", "Message", "text"),
        ],
        partial(_newest, newest_runs),
    ),
}


def heading_of(name: str) -> ReportHeading:
    return ReportHeading(name=name, title=REPORTS[name].title, description=REPORTS[name].description)


async def read_report(sources: Sources, name: str, offset: int, limit: int) -> Report:
    columns = [Column(key=key, title=title, kind=kind) for key, title, kind in REPORTS[name].columns]
    rows, total = await REPORTS[name].read(sources, offset, limit)
    shown = [{column.key: row.get(column.key) for column in columns} for row in rows]
    return Report(**heading_of(name).model_dump(), columns=columns, rows=shown, total=total)
