"""All routes, behind the gate."""

import asyncio
from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Response
from starlette.types import ASGIApp

from gapless_archive.api.access import Access
from gapless_archive.api.appliance import backfill, data_routes, name_routes
from gapless_archive.api.errors import RESPONSES, handle_errors
from gapless_archive.api.gate import Gate
from gapless_archive.api.metrics import TRACING, metrics_router, timed
from gapless_archive.api.native import (
    datasets,
    derived,
    diagnosis,
    files,
    gaps,
    live,
    maintenance,
    samples,
    state,
    storages,
    workflows,
)
from gapless_archive.api.parameters import refuse_unknown_parameters
from gapless_archive.api.replies import Tables
from gapless_archive.api.web.page import with_page
from gapless_archive.catalog.storages import Storages
from gapless_archive.query.reader import Reader
from gapless_archive.settings import ArchiveSettings
from gapless_common.database import Database
from gapless_common.process import Process

_READS = (state.router, samples.router, derived.router, gaps.router, live.router)
_SECURITY = {
    "bearer": {"type": "http", "scheme": "bearer", "description": "The read token or the admin token."},
    "basic": {"type": "http", "scheme": "basic", "description": "Any user, with a token as the password."},
}


def create_app(process: Process, settings: ArchiveSettings, database: Database, access: Access) -> ASGIApp:
    # FastAPI's pages of documentation load their scripts from other sites.
    app = FastAPI(
        title="Gapless",
        version=version("gapless"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry=TRACING,
    )
    app.state.database = database
    app.state.reader = Reader(database, known := Storages(database, settings.storage))
    app.state.tables = Tables()
    app.state.stopping = process.stopping
    app.state.live_streams = asyncio.Semaphore(live.MAX_STREAMS)
    handle_errors(app)

    async def require_schema() -> None:
        if not process.ready:
            raise HTTPException(503, "the archive is starting, and has not yet reached its database")

    strict = [Depends(require_schema), Depends(refuse_unknown_parameters)]
    for router in (
        *_READS,
        backfill.router,
        diagnosis.router(),
        storages.router(database, known),
        files.router(database, known),
        datasets.router(database),
        maintenance.router(database, known, settings.redis_urls[0]),
        workflows.for_users(database),
        workflows.for_pilots(database, known),
    ):
        app.include_router(router, dependencies=strict, responses=RESPONSES)
    # The appliance ignores parameters that it does not know, and its clients send many.
    for router in (data_routes.router, name_routes.router):
        app.include_router(router, dependencies=[Depends(require_schema)], responses=RESPONSES)
    app.include_router(_probes(process), include_in_schema=False)
    app.include_router(metrics_router(process.metrics))

    description = app.openapi()
    description["components"]["securitySchemes"] = _SECURITY
    description["security"] = [{"bearer": []}, {"basic": []}, {}]
    posted_reads = {getattr(route, "path", "") for router in _READS for route in router.routes}
    return with_page(timed(Gate(app, access, posted_reads)))


def _probes(process: Process) -> APIRouter:
    router = APIRouter()

    @router.get("/healthz")
    async def alive() -> Response:
        return Response()

    @router.get("/readyz")
    async def ready() -> Response:
        """Stays true while the database is away, since a 503 with the cause is better than no answer."""
        return Response(status_code=200 if process.ready and not process.stopping.is_set() else 503)

    return router
