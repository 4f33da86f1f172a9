"""C interfaces of the libraries that imagecodecs ships, where its own binding lacks a setting."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager


class BindingError(Exception):
    """The installed imagecodecs does not expose a library that pacspress calls.

    It is no `CodecError`, because no instance is at fault, and nothing may fall back on another coding.
    """


@contextmanager
def binding(name: str, module: str) -> Iterator[ctypes.CDLL]:
    """Open the library that a module of imagecodecs loads. Whatever it lacks raises `BindingError`."""
    try:
        yield ctypes.CDLL(importlib.import_module(module).__file__)
    except (ImportError, OSError, AttributeError) as error:
        raise BindingError(
            f"the installed imagecodecs does not expose {name} ({error}); "
            "install the wheel of imagecodecs that requirements.txt names"
        ) from error
