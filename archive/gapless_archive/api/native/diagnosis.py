"""What the page asks for, beyond the reads."""

from typing import Annotated, Literal

from fastapi import APIRouter, Path, Query
from pydantic import BaseModel, Field

from gapless_archive.api.parameters import OneChannel, Parameters, TheDatabase, TheReader
from gapless_archive.diagnosis.case import gather_case
from gapless_archive.diagnosis.coverage import SiteCoverage, site_coverage
from gapless_archive.diagnosis.diagnosis import LISTED, Diagnosis, diagnose
from gapless_archive.diagnosis.memo import Memo
from gapless_archive.diagnosis.overview import Overview, read_overview
from gapless_archive.diagnosis.reports import REPORTS, Report, ReportHeading, Sources, heading_of, read_report
from gapless_archive.master.placements import Move, read_moves
from gapless_archive.model.errors import NotFound
from gapless_archive.model.results import Facts
from gapless_common.times import parse_span


class MovesQuery(OneChannel):
    limit: int = Field(100, ge=1, le=10_000)


class Moves(BaseModel):
    moves: list[Move] = Field(description="Newest first.")
    truncated: bool


class ReportQuery(Parameters):
    offset: int = Field(0, ge=0, le=10**9)
    limit: int = Field(100, ge=1, le=1000)


class ReportList(BaseModel):
    reports: list[ReportHeading]


def router() -> APIRouter:
    routes = APIRouter(prefix="/api/v1", tags=["diagnosis"])
    overviews, coverages, odd = Memo[Overview](), Memo[SiteCoverage](), Memo[dict[str, Facts]]()

    @routes.get("/diagnosis")
    async def diagnosis(query: Annotated[OneChannel, Query()], database: TheDatabase, reader: TheReader) -> Diagnosis:
        """Whether a channel is being recorded, and if not, why. An unknown name has a diagnosis too."""
        case = await gather_case(database, reader, query.channel)
        return diagnose(case, await read_moves(database, query.channel, LISTED))

    @routes.get("/moves")
    async def moves(query: Annotated[MovesQuery, Query()], database: TheDatabase, reader: TheReader) -> Moves:
        """Each change of a channel's state, reason or holders in the last 30 days."""
        await query.known(reader)
        found = await read_moves(database, query.channel, query.limit + 1)
        return Moves(moves=found[: query.limit], truncated=len(found) > query.limit)

    @routes.get("/overview")
    async def overview(database: TheDatabase) -> Overview:
        """Faults, counts of channels, Masters, pools and their workers, as they were at `now_ns`."""
        return await overviews.get((), lambda: read_overview(database))

    @routes.get("/overview/coverage")
    async def overview_coverage(
        database: TheDatabase, reader: TheReader, last: Literal["10m", "1h", "24h", "7d"] = "1h"
    ) -> SiteCoverage:
        """The coverage of all channels that are now named and not suspended."""
        return await coverages.get(last, lambda: site_coverage(database, reader, parse_span(last)))

    @routes.get("/reports")
    async def reports() -> ReportList:
        """The reports that there are."""
        return ReportList(reports=[heading_of(name) for name in REPORTS])

    @routes.get("/reports/{name}")
    async def report(
        name: Annotated[str, Path(json_schema_extra={"enum": list(REPORTS)})],
        query: Annotated[ReportQuery, Query()],
        database: TheDatabase,
        reader: TheReader,
    ) -> Report:
        """One page of a report."""
        if name not in REPORTS:
            raise NotFound(f"there is no report {name[:60]!r}; there are {', '.join(REPORTS)}")
        return await read_report(Sources(database, reader, odd), name, query.offset, query.limit)

    return routes
