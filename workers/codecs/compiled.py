"""Loops that numba compiles to machine code, once, and keeps on disk.

Compiled code checks no bounds and allocates nothing: its caller passes every array. That spares it
reference counting, which would cost more than the coding itself. Importing this module loads numba, which
takes half a second, so import it only where a frame is about to be coded.
"""

import ast
import fcntl
import hashlib
import inspect
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.extending import register_jitable

from workers.codecs import compilation

Function = TypeVar("Function", bound=Callable[..., Any])

int64 = cast(Callable[[Any], int], np.int64)
"""Widens a value from an array. In compiled code `int` does not, and unsigned arithmetic wraps."""

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parents[2]
_CHECKSUM_BYTES = 32


def compiled(function: Function) -> Function:
    """For a function that Python calls. It is compiled at its first call, for its arguments' types."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    dispatcher._cache = store = _DiskCache(function)
    compile_or_load = dispatcher.compile

    def one_process_at_a_time(signature: object) -> object:
        with compilation.under_way(), store.locked():
            return compile_or_load(signature)

    dispatcher.compile = one_process_at_a_time
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """For a function that compiled code calls, and takes in. Called from Python, it runs as Python."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


class _DiskCache(caching.NullCache):
    """numba's own cache misses a change to a callee in another file, and fails on a damaged or full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._source = Path(inspect.getfile(function))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Workers that start together wait for the first to compile, and then load its result."""
        with ExitStack() as stack:
            if folder := cache_folder():
                with suppress(OSError):
                    lock = stack.enter_context((folder / f"{self._name}.lock").open("w"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(sig, target_context.codegen())
        try:
            stored = path.read_bytes() if path else b""
        except OSError:
            stored = b""
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(code):
            for tell in compilation.listeners:
                tell(self._name)
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))  # type: ignore[no-untyped-call]

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.codegen)
        if path and not cres.library.has_dynamic_globals:  # those are addresses in this process
            code = serialize.dumps(cres._reduce())  # type: ignore[no-untyped-call]
            with suppress(OSError):
                path.write_bytes(self._checksum(code) + code)

    def _path(self, signature: object, codegen: Any) -> Path | None:
        folder = cache_folder()
        target = (signature, codegen.magic_tuple(), sys.version, numba.__version__, np.__version__)
        checked = numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
        key = hashlib.sha256(repr((target, checked)).encode()).hexdigest()[:16]
        return folder / f"{self._name}.{key}.numba" if folder else None

    def _checksum(self, code: bytes) -> bytes:
        """It covers the sources too, so code that is stale is passed over like code that is damaged."""
        return hashlib.sha256(_source_digest(self._source) + code).digest()


@cache
def _source_digest(source: Path) -> bytes:
    """Of a module and all of the project's that it imports, since callees and constants are compiled in."""
    texts, waiting = {}, [source]
    while waiting:
        path = waiting.pop()
        if path not in texts and path.is_file():
            texts[path] = path.read_bytes()
            for name in _imports(texts[path]):
                waiting += [root / f"{name.replace('.', '/')}.py" for root in (_ROOT, source.parent)]
    return hashlib.sha256(b"".join(sorted(texts.values()))).digest()


def _imports(text: bytes) -> Iterator[str]:
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@cache
def cache_folder() -> Path | None:
    """The first that can be written, and by nobody else: what is in it gets run. None if there is none."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    parents = (os.environ.get("NUMBA_CACHE_DIR"), str(Path(__file__).with_name("__pycache__")), user_cache)
    for parent in filter(None, parents):
        if _is_private(folder := Path(parent) / "pacspress-compiled"):
            return folder
    with suppress(OSError):
        if _is_private(folder := Path(tempfile.gettempdir()) / f"pacspress-compiled-{os.geteuid()}"):
            return folder
    return None


def _is_private(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o022
