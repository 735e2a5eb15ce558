"""Requests are timed here, and traced by FastAPI itself."""

import time

from fastapi import APIRouter, Response
from fastapi.telemetry import TelemetryConfig
from prometheus_client import Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gapless_common.telemetry.metrics import CONTENT_TYPE, Metrics

# The first three are asked by machines all day. A live stream has no end, and would have spans without end.
_UNWATCHED = ("/healthz", "/readyz", "/metrics", "/api/v1/live")

TRACING: TelemetryConfig = {
    "exclude": lambda scope: scope["path"] in _UNWATCHED,
    "operation_spans": False,
    "auto_configure": False,
}

_SECONDS = Histogram(
    "gapless_http_request_seconds",
    "From a request's start to the end of its reply. The route is `none` if it was refused or has none.",
    ["route", "code"],
    buckets=(0.01, 0.05, 0.1, 0.25, 1, 5, 30),
)


def timed(app: ASGIApp) -> ASGIApp:
    async def timing(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["path"] in _UNWATCHED:
            return await app(scope, receive, send)
        # As nginx says that the client left before there was a reply.
        began, code = time.monotonic(), 499

        async def forward(message: Message) -> None:
            nonlocal code
            code = message.get("status", code)
            await send(message)

        try:
            await app(scope, receive, forward)
        finally:
            # The route's pattern, since a path may hold any number of names.
            route = getattr(scope.get("route"), "path", "none")
            _SECONDS.labels(route, int(code)).observe(time.monotonic() - began)

    return timing


def metrics_router(metrics: Metrics) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get("/metrics")
    async def read_metrics() -> Response:
        return Response(await metrics.render(), media_type=CONTENT_TYPE)

    return router
