"""Every refusal is `{"message": ...}`, with a status that says whose fault it is."""

import json
import logging
from collections.abc import Mapping
from typing import Any

import asyncpg
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from gapless_archive.model.errors import BadQuery, Refused, StorageFull, StorageUnavailable, Unreadable
from gapless_common.database import UNAVAILABLE
from gapless_common.errors import cause_of

log = logging.getLogger(__name__)


class Problem(BaseModel):
    message: str


RESPONSES: dict[int | str, dict[str, Any]] = {
    "4XX": {
        "model": Problem,
        "description": "400: a bad or unknown parameter. 401, 403: no access. 404: unknown name. 413: too large.",
    },
    503: {"model": Problem, "description": "A store is away, or a file is damaged."},
}


def refusal(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    # ASCII, since a message may quote input that is not valid Unicode.
    return Response(json.dumps({"message": message}), status, headers, "application/json")


def explain(error: Exception) -> tuple[int, str]:
    match error:
        case HTTPException():
            return error.status_code, str(error.detail)
        case RequestValidationError():
            return 400, "; ".join(_describe(item) for item in error.errors()[:5])
        case BadQuery():
            return 400, str(error)
        case Refused():
            return error.status, str(error)
        case Unreadable() | StorageUnavailable():
            return 507 if isinstance(error, StorageFull) else 503, str(error)
        case asyncpg.DataError() | asyncpg.ProgramLimitExceededError() | UnicodeError():
            return 400, f"a parameter cannot be used: {str(error)[:300]}"
        case _ if isinstance(error, UNAVAILABLE):
            return 503, f"the database is unavailable: {cause_of(error)}"
    return 500, f"the archive failed with {type(error).__name__}; its log has the details"


def handle_errors(app: FastAPI) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        status, message = explain(error)
        if status == 404 and "route" not in request.scope:
            message = f"there is no route {request.url.path}; /openapi.json lists them"
        if status == 503 and not isinstance(error, HTTPException):
            log.warning("%s %s: %s", request.method, request.url.path, message)
        return refusal(status, message, error.headers if isinstance(error, HTTPException) else None)

    ours = (BadQuery, Refused, Unreadable, StorageUnavailable)
    of_postgres = (*UNAVAILABLE, asyncpg.DataError, asyncpg.ProgramLimitExceededError)
    for kind in (HTTPException, RequestValidationError, UnicodeError, *ours, *of_postgres, Exception):
        app.add_exception_handler(kind, answer)


def _describe(item: Mapping[str, Any]) -> str:
    if item["type"] == "json_invalid":
        return f"the body is not JSON: {item['ctx']['error']}"
    where = ".".join(str(part)[:60] for part in item["loc"][1:]) or f"the {item['loc'][0]}"
    if item["type"] == "extra_forbidden":
        return f"unknown parameter {where!r}"
    if item["type"] == "missing":
        return f"{where} is required"
    return f"{where}: {item['msg'].removeprefix('Value error, ')}"
