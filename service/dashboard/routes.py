"""Adding the dashboard to the application."""

from fastapi import FastAPI

from service.dashboard import job_pages, login, site_pages
from service.dashboard.pages import Assets


def install(app: FastAPI) -> None:
    for router in (site_pages.router, job_pages.router, login.router):
        app.include_router(router)
    app.mount("/static", Assets())
