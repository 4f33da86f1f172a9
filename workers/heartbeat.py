"""How work in a sandbox shows its parent that it is not hung."""

import time
from collections.abc import Callable

INTERVAL_SECONDS = 0.25

_tell: Callable[[], None] | None = None
_last = 0.0


def send_to(tell: Callable[[], None]) -> None:
    """Have `beat` call `tell`, at most once an interval."""
    global _tell
    _tell = tell


def beat() -> None:
    """Tell the parent that work goes on. Outside a sandbox this does nothing."""
    global _last
    if _tell is not None and time.monotonic() - _last > INTERVAL_SECONDS:
        _last = time.monotonic()
        _tell()
