"""Errors as RFC 9457 problem details."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from service.intake import statuses
from workers import logs
from workers.net.dicomweb.multipart import MultipartError
from workers.sandbox.process import BusyError, StoppedError

MEDIA_TYPE = "application/problem+json"


class Problem(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str = "about:blank"
    title: str
    status: int
    detail: str


class ProblemError(Exception):
    def __init__(
        self, status: int, detail: str, headers: Mapping[str, str] | None = None, **more: object
    ) -> None:
        super().__init__(detail)
        self.status, self.detail, self.headers, self.more = status, detail, headers, more

    def response(self) -> Response:
        problem = Problem(title=HTTPStatus(self.status).phrase, status=self.status, detail=self.detail)
        return Response(json.dumps(problem.model_dump() | self.more), self.status, self.headers, MEDIA_TYPE)


def problem_of(error: Exception) -> ProblemError:
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, HTTPException):
        return ProblemError(error.status_code, str(error.detail), error.headers)
    if isinstance(error, RequestValidationError):
        mistakes = (
            f"{'.'.join(map(str, each['loc'][1:])) or 'body'}: {each['msg']}" for each in error.errors()
        )
        return ProblemError(422, "; ".join(mistakes))
    if isinstance(error, MultipartError):
        return ProblemError(400, str(error))
    if isinstance(error, BusyError):
        return ProblemError(503, str(error))
    if isinstance(error, (ClientDisconnect, StoppedError)):
        return ProblemError(400, "the request was cut short")
    status = statuses.status_of(error)
    if status.http >= 500:
        logs.warning("request refused", status=status.http, cause=status.detail)
    return ProblemError(status.http, status.detail)


def install(app: FastAPI) -> None:
    async def answer(request: Request, error: Exception) -> Response:
        response = problem_of(error).response()
        if response.status_code == HTTPStatus.METHOD_NOT_ALLOWED and (methods := _methods(app, request)):
            response.headers["Allow"] = ", ".join(methods)
        return response

    of_http = (ProblemError, HTTPException, RequestValidationError, MultipartError, ClientDisconnect)
    for kind in (*of_http, BusyError, StoppedError, *statuses.FORESEEN):
        app.add_exception_handler(kind, answer)
    app.add_exception_handler(Exception, answer)


def _methods(app: FastAPI, request: Request) -> list[str]:
    """Return the methods of all routes with the request's path. Starlette names only the first route's."""
    scope = {"type": "http", "path": request.scope["path"], "headers": []}
    return [
        method
        for method in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
        if any(route.matches(scope | {"method": method})[0] is Match.FULL for route in app.routes)
    ]


def documented(*codes: int | str) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    phrases = {code: HTTPStatus(code).phrase if isinstance(code, int) else "An error" for code in codes}
    return {code: {"description": phrase, "content": content} for code, phrase in phrases.items()}
