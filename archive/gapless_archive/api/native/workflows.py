"""Workflows over HTTP: for users, and for pilots."""

from typing import Annotated

import asyncpg
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from gapless_archive.api.native.conventions import After, Id, Limit, Page, body_of, new_router, page
from gapless_archive.catalog import names
from gapless_archive.catalog.datasets import dataset_id
from gapless_archive.catalog.storages import Storages
from gapless_archive.model.errors import StorageUnavailable
from gapless_archive.workflows import requests, transfer
from gapless_archive.workflows.jobs import Over, find_attempt, find_attempts, find_jobs, store_log
from gapless_archive.workflows.views import AttemptView, JobState, JobView, RunState, RunView, WorkflowView
from gapless_common.control.jobs import MAX_LINE_BYTES, SECRET_HEADER
from gapless_common.database import Database
from gapless_common.resources.base import ResourceName


class NewRun(names.Request):
    workflow: ResourceName
    dataset: names.DatasetName


class WorkflowList(BaseModel):
    items: list[WorkflowView]


class AttemptList(BaseModel):
    items: list[AttemptView]


def for_users(database: Database) -> APIRouter:
    routes = new_router("Workflows")

    @routes.get("/workflows")
    async def list_workflows() -> WorkflowList:
        return WorkflowList(items=await requests.find_workflows(database))

    @routes.get("/runs")
    async def list_runs(
        workflow: ResourceName | None = None,
        dataset: names.DatasetName | None = None,
        state: Annotated[list[RunState] | None, Query()] = None,
        after: After = 0,
        limit: Limit = 100,
    ) -> Page[RunView]:
        wanted = {"workflow": workflow, "dataset": dataset, "states": state}
        return page(await requests.find_runs(database, limit + 1, after=after, **wanted), limit)

    @routes.post("/runs", status_code=201)
    async def submit_run(new: NewRun) -> RunView:
        """Run a Workflow on a closed dataset, whatever its labels. 429 while its queue is full."""
        async with database.transaction() as connection:
            run = await requests.submit_run(connection, new.workflow, await dataset_id(connection, new.dataset))
            return await requests.get_run(connection, run)

    @routes.get("/runs/{run}")
    async def get_run(run: Id) -> RunView:
        return await requests.get_run(database, run)

    @routes.post("/runs/{run}/cancel", status_code=202)
    async def cancel_run(run: Id) -> RunView:
        """Stop its commands, and delete what it has made."""
        async with database.transaction() as connection:
            await requests.cancel_run(connection, run)
            return await requests.get_run(connection, run)

    @routes.post("/runs/{run}/rerun", status_code=202)
    async def rerun(run: Id) -> RunView:
        """Try its parked jobs again, or, if it has finished, start a new run on the same dataset."""
        async with database.transaction() as connection:
            return await requests.get_run(connection, await requests.rerun(connection, run))

    @routes.get("/runs/{run}/jobs")
    async def list_jobs(
        run: Id, state: Annotated[list[JobState] | None, Query()] = None, after: After = 0, limit: Limit = 100
    ) -> Page[JobView]:
        await requests.get_run(database, run)
        return page(await find_jobs(database, limit + 1, run=run, after=after, states=state), limit)

    @routes.get("/jobs/{job}/attempts")
    async def list_attempts(job: Id) -> AttemptList:
        """The newest 200, oldest first, each with the end of its log."""
        return AttemptList(items=await find_attempts(database, job))

    return routes


def for_pilots(database: Database, storages: Storages) -> APIRouter:
    """These take no token. An attempt's secret opens that attempt's files, and only while it runs."""
    routes = new_router("Pilots")
    routes.include_in_schema = False

    async def running(request: Request) -> asyncpg.Record:
        secret = request.headers.get(SECRET_HEADER, "")
        attempt = await find_attempt(database, request.path_params["attempt"], secret)
        if attempt["state"] != "Running":
            raise Over(f"the attempt has ended: {attempt['state']}")
        return attempt

    @routes.get("/attempts/{attempt}/inputs")
    async def get_inputs(request: Request) -> Response:
        body = transfer.send_inputs(database, storages, await running(request))
        return StreamingResponse(body, media_type="application/octet-stream")

    @routes.put("/attempts/{attempt}/outputs", status_code=204)
    async def put_outputs(request: Request) -> None:
        try:
            await transfer.receive_outputs(database, storages, await running(request), body_of(request))
        except StorageUnavailable as fault:
            await storages.raise_alarm(fault.storage, fault)
            raise

    @routes.put("/attempts/{attempt}/log", status_code=204)
    async def put_log(request: Request) -> None:
        attempt, log = await running(request), b""
        async for chunk in request.stream():
            if len(log := log + chunk) > MAX_LINE_BYTES:
                raise HTTPException(413, f"a log is at most {MAX_LINE_BYTES} bytes")
        await store_log(database, attempt["id"], log.decode(errors="replace"))

    return routes
