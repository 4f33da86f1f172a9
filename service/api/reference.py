"""`/docs`: the OpenAPI document as an interactive page, in Swagger UI. We serve all of its files."""

from importlib.resources import files

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse, HTMLResponse

from service.api.problems import ProblemError

router = APIRouter(prefix="/docs", include_in_schema=False)

_SWAGGER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")
# The content security policy allows no inline script, which FastAPI's own page has.
_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>API · pacspress</title>
<link rel="icon" href="/static/logo.svg">
<link rel="stylesheet" href="/docs/swagger-ui.css">
<script defer src="/docs/swagger-ui-bundle.js"></script>
<script defer src="/static/js/reference.js"></script>
</head>
<body><main id="reference"></main></body>
</html>
"""


@router.get("")
async def reference() -> Response:
    """It needs no login, like the document that it shows. A request that is tried from it does."""
    return HTMLResponse(_PAGE)


@router.get("/{name}")
def swagger_file(name: str) -> Response:
    if name not in _SWAGGER_FILES:
        raise ProblemError(404, "there is no such file")
    path = files("fastapi_offline") / "static" / name
    return FileResponse(str(path), headers={"Cache-Control": "max-age=3600"})
