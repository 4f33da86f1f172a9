"""The interface to wherever images are kept, and the keys that name them.

A key is `KIND/DATE/HOUR/NAME`. Its name starts with a job's id, and never holds anything that a sender chose.
"""

import re
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

KINDS = ("originals", "results", "masks")
"""Those of the files that the catalog names."""
STATES = "states"
"""The kind of `catalog.state_records`."""
CACHE = "cache"
"""The folder of `cache.OriginalsCache`."""
_SUFFIXES = {"masks": "png", STATES: "json"}
_JOB_ID = re.compile(r"[0-9a-f]{32}(?=[-.])")


@dataclass(frozen=True)
class LocalFile:
    """A stored file, as this machine can open it. It must not be written to."""

    path: Path
    size: int
    modified_at: float
    version: Hashable
    """It differs whenever something has touched the stored file."""


@dataclass(frozen=True)
class Listed:
    key: str
    modified_at: float


def own_folders(data: Path) -> list[Path]:
    """Return the folders in which pacspress writes and deletes images. No destination may be inside them."""
    return [data / name for name in (*KINDS, CACHE, "scratch")]


class Storage(Protocol):
    def put(self, source: Path, key: str) -> None:
        """Store a finished file durably, and remove `source`. Raises `FileExistsError` for a key in use."""

    def read(self, key: str, folder: Path | None = None) -> LocalFile:
        """Return a stored file as a local one. Raises `FileNotFoundError`.

        In `folder` it is the caller's own, and outlasts the key. Otherwise it goes when the key is deleted.
        """

    def list(self, kind: str) -> Iterator[Listed]:
        """Yield every stored file of a kind, in no order."""

    def delete(self, *keys: str) -> None:
        """Delete these files durably. One that is already gone is passed over."""


def key_for(kind: str, job_id: str, suffix: str = "", at: float | None = None) -> str:
    """Return the key of a job's file. `suffix` tells apart the files that a job has had of one kind."""
    name = f"{job_id}-{suffix[:8]}" if suffix else job_id
    hour = time.strftime("%Y-%m-%d/%H", time.gmtime(at))
    return f"{kind}/{hour}/{name}.{_SUFFIXES.get(kind, 'dcm')}"


def job_id_of(key: str) -> str | None:
    """Return the id of the job that a stored file is named after."""
    found = _JOB_ID.match(key.rpartition("/")[2])
    return found[0] if found else None
