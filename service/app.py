"""The HTTP application."""

from collections.abc import Callable
from typing import Any

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.openapi.utils import get_openapi

from service.api import problems, reference
from service.api.access import session
from service.api.access.request_checks import RequestChecks
from service.api.context import Context
from service.api.dicomweb import stow, uri
from service.api.dicomweb.qido import search
from service.api.dicomweb.wado import bulk_data, instances, rendered
from service.api.monitoring import health, metrics, overview
from service.api.rest import (
    attributes,
    bulk,
    calls,
    custody,
    destinations,
    examples,
    export,
    jobs,
    pictures,
    pulls,
    sending,
    site,
    studies,
    uploads,
)
from service.config.model import Config
from service.dashboard import routes as dashboard
from workers import VERSION

ROUTERS = (
    bulk_data.router,  # routes are tried in order, and most requests are for a frame
    calls.router,
    uploads.router,
    jobs.router,
    attributes.router,
    pictures.router,
    bulk.router,
    custody.router,
    export.router,
    studies.router,
    overview.router,
    destinations.router,
    sending.router,
    pulls.router,
    site.router,
    session.router,
    search.router,
    stow.router,
    instances.router,
    rendered.router,
    uri.router,
    health.router,
    metrics.router,
    reference.router,
)


class App(FastAPI):
    def __init__(self) -> None:
        # FastAPI's own documentation pages load their scripts from another host.
        super().__init__(docs_url=None, redoc_url=None, generate_unique_id_function=lambda route: route.name)
        problems.install(self)
        for router in ROUTERS:
            self.include_router(router, responses=problems.documented("4XX", "5XX"))
        dashboard.install(self)

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            summary = "Compress DICOM between the scanners and the PACS, and prove every result."
            document = get_openapi(title="pacspress", version=VERSION, summary=summary, routes=self.routes)
            document["components"]["schemas"]["Problem"] = problems.Problem.model_json_schema()
            for name, example in examples.OF_SCHEMAS.items():
                document["components"]["schemas"][name]["examples"] = [example]
            for path in ("/api/v1/compress", "/api/v1/jobs"):
                document["paths"][path]["post"]["parameters"] += uploads.option_parameters()
            self.openapi_schema = document
        return self.openapi_schema


def create(context: Context, settings: Callable[[], Config] | None = None) -> App:
    """`settings` gives those in force, where they may be reloaded."""
    app, http = App(), context.config.http
    app.state.current_context = lambda: context.under(settings()) if settings else context
    if http.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=http.cors_origins,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["*"],
            expose_headers=[
                "Content-Type",
                "Content-Disposition",
                "Content-Location",
                "Content-Range",
                "ETag",
                "Warning",
                *pictures.HEADERS,
                *calls.HEADERS,
            ],
        )
    app.add_middleware(RequestChecks, http=http)
    return app
