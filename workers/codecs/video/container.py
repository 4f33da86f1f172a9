"""Opening an MP4 or MPEG-TS container, in any PyAV that pyproject.toml allows."""

from typing import Any, BinaryIO

import av
from av.container import InputContainer

# A container's tags may hold any bytes. PyAV 18 raises on those that are not UTF-8, unless told not to;
# later versions tolerate them, and do not take the argument.
_TOLERANT: dict[str, Any] = {"metadata_errors": "ignore"} if av.__version__.startswith("18.") else {}


def open_container(stream: BinaryIO, options: dict[str, str]) -> InputContainer:
    container: InputContainer = av.open(stream, "r", container_options=options, **_TOLERANT)
    return container
