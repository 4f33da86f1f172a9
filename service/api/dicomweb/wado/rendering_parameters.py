"""The query parameters of rendered resources and thumbnails (PS3.18 8.3.5.1)."""

import math
from typing import Annotated

from fastapi import Depends, Query

from service.api.problems import ProblemError
from workers.viewing.wado.models import Rendering, Viewport

MAX_VIEWPORT = 8192
_FUNCTIONS = {"linear": "LINEAR", "linear-exact": "LINEAR_EXACT", "sigmoid": "SIGMOID"}
_FAR = 1e12


def _rendering(
    viewport: Annotated[
        str, Query(description="`width,height` to fit into, then perhaps a region's `x,y,width,height`.")
    ] = "",
    window: Annotated[
        str, Query(description="`center,width,function`, the last being linear, linear-exact or sigmoid.")
    ] = "",
    quality: Annotated[str, Query(description="Of JPEG, from 1 to 100.")] = str(Rendering.quality),
) -> Rendering:
    level = _number("quality", quality)
    if level not in range(1, 101):
        raise ProblemError(400, "quality: it is a whole number from 1 to 100")
    return Rendering(
        _viewport(viewport) if viewport else None, _window(window) if window else None, int(level)
    )


def _viewport(text: str) -> Viewport:
    listed = text.split(",")
    if not 2 <= len(listed) <= 6:
        raise ProblemError(400, "viewport: it is width,height, or width,height,x,y,width,height")
    width, height, x, y, *size = (
        _number("viewport", each) if each else None for each in [*listed, *[""] * 4][:6]
    )
    if not (width and height and all(1 <= n <= MAX_VIEWPORT and n.is_integer() for n in (width, height))):
        raise ProblemError(400, f"viewport: its width and height are whole numbers from 1 to {MAX_VIEWPORT}")
    if 0 in size:
        raise ProblemError(400, "viewport: its region is empty")
    return Viewport(int(width), int(height), x or 0, y or 0, *size)


def _window(text: str) -> tuple[float, float, str]:
    center, _, rest = text.partition(",")
    width, _, function = rest.partition(",")
    known = _FUNCTIONS.get(function.lower().replace("_", "-") or "linear")
    if known is None:
        raise ProblemError(400, f"window: its function is one of {', '.join(_FUNCTIONS)}")
    found = _number("window", center), _number("window", width), known
    if found[1] <= 0 or (known == "LINEAR" and found[1] < 1):
        raise ProblemError(400, "window: its width is above 0, and at least 1 for linear")
    return found


def _number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not abs(number) <= _FAR:
        raise ProblemError(400, f"{name}: a number is missing, malformed or too large")
    return number


Asked = Annotated[Rendering, Depends(_rendering)]
