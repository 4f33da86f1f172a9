"""Calls: work on one file for a client who waits, of which nothing is kept. This is the caller's side.

A call is a folder in scratch, and the broker carries only its id. The caller holds a lock in the folder, so
a worker can tell when the caller has gone, however it went, and then stops and deletes the folder.
"""

import fcntl
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel
from redis import Redis, RedisError

from workers.dicom.errors import DicomError, LimitError
from workers.jobs.records import Queue
from workers.pipeline import profiles
from workers.pipeline.models.options import OptionError
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import SandboxError
from workers.storage.disk import Disk
from workers.tasks import broker, presence

WAITING = broker.key("calls")
"""The ids of the calls that no worker has taken, sorted by when they came."""
STEP_SECONDS = 0.25
KEY_SECONDS = 5
"""How long the broker keeps a key that nobody renews."""
REFUSALS = (LimitError, DicomError, OptionError, RestoreError, SandboxError, OSError)
_PREFIX = "call-"
_NO_WORKER_SECONDS, _WAIT_SECONDS = 5, 120
_OPENING_SECONDS = 5


class UnansweredError(Exception):
    """No worker did the work. The same call may succeed later."""


class Request(BaseModel):
    action: Literal["compress", "decompress", "original"]
    profile: str = profiles.LOSSLESS
    name: str | None = None
    """What the report calls the profile."""
    options: dict[str, Any] = {}


class Answer(BaseModel):
    """A report, or else the kind and the arguments of the error that ended the work."""

    report: dict[str, Any] = {}
    refusal: str | None = None
    arguments: list[Any] = []

    @classmethod
    def refusing(cls, error: Exception) -> "Answer":
        kind = next(kind for kind in REFUSALS if isinstance(error, kind))
        return cls(refusal=kind.__name__, arguments=list(error.args))

    def raise_refusal(self) -> None:
        for kind in REFUSALS:
            if kind.__name__ == self.refusal:
                raise kind(*self.arguments)


class Call:
    """The files of one call."""

    def __init__(self, disk: Disk, call_id: str) -> None:
        self.id, self.folder = call_id, disk.scratch / f"{_PREFIX}{call_id}"
        self.input, self.output = self.folder / "input", self.folder / "output"
        self.request, self.answer = self.folder / "request", self.folder / "answer"
        self.taken = self.folder / "taken"
        """A worker takes the call by renaming `request` to this, and touches it while it works."""
        self.lock = self.folder / "lock"
        self.answered_key = broker.key(f"answered.{call_id}")

    def is_abandoned(self) -> bool:
        try:
            with self.lock.open("r+b") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except FileNotFoundError:
            pass
        return True

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def opened(disk: Disk) -> Iterator[Call]:
    """Yield a new call, which lasts until the block ends or the process dies."""
    call = Call(disk, uuid.uuid4().hex)
    call.folder.mkdir(0o777 & ~disk.denied)
    try:
        with call.lock.open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield call
    finally:
        call.remove()


def remove_abandoned(disk: Disk) -> None:
    """Delete the calls whose callers were killed. A new, empty folder may be about to be locked."""
    for folder in disk.scratch.glob(f"{_PREFIX}*"):
        call = Call(disk, folder.name.removeprefix(_PREFIX))
        with suppress(FileNotFoundError):
            is_empty = set(folder.iterdir()) <= {call.lock}
            is_opening = is_empty and time.time() - folder.stat().st_mtime < _OPENING_SECONDS
            if not is_opening and call.is_abandoned():
                call.remove()


def write_whole(path: Path, content: BaseModel) -> None:
    """Write a file that another process is looking out for."""
    unfinished = path.with_suffix(".new")
    unfinished.write_text(content.model_dump_json(), "utf-8")
    unfinished.rename(path)


class Wait:
    """A caller's wait for the answer, in short steps, between which it sees whether its client has left."""

    def __init__(self, client: Redis, call: Call, request: Request, silent_seconds: float) -> None:
        self._client, self._call, self._silent_seconds = client, call, silent_seconds
        self._came_at, self._changed_at, self._touched_ns = time.time(), time.monotonic(), 0
        write_whole(call.request, request)

    def step(self) -> Answer | None:
        """Return the answer, or None if it has not come within a step. Raises `UnansweredError`."""
        call = self._call
        try:
            if call.request.exists():
                self._announce()
            self._client.blpop([call.answered_key], STEP_SECONDS)
        except RedisError:
            if call.request.exists() and self._unchanged_seconds() > _NO_WORKER_SECONDS:
                raise UnansweredError("the broker does not answer") from None
            time.sleep(STEP_SECONDS)
        if call.answer.exists():
            return Answer.model_validate_json(call.answer.read_bytes())
        if call.taken.exists() and self._unchanged_seconds() > self._silent_seconds:
            raise UnansweredError("the worker died or is frozen")
        return None

    def withdraw(self) -> None:
        with suppress(RedisError):
            self._client.zrem(WAITING, self._call.id)
            self._client.delete(self._call.answered_key)

    def _announce(self) -> None:
        """Each step does so, since the broker may have been wiped."""
        waited = self._unchanged_seconds()
        if waited > _WAIT_SECONDS:
            raise UnansweredError(f"no worker came free in {_WAIT_SECONDS} seconds")
        if waited > _NO_WORKER_SECONDS and not _has_worker(self._client):
            raise UnansweredError("no worker is running")
        commands = self._client.pipeline()
        commands.zadd(WAITING, {self._call.id: self._came_at})
        commands.expire(WAITING, KEY_SECONDS)
        commands.execute()

    def _unchanged_seconds(self) -> float:
        """Return how long ago the call came, or its worker last touched it, by this machine's clock alone."""
        with suppress(FileNotFoundError):
            if (touched_ns := self._call.taken.stat().st_mtime_ns) != self._touched_ns:
                self._touched_ns, self._changed_at = touched_ns, time.monotonic()
        return time.monotonic() - self._changed_at


def _has_worker(client: Redis) -> bool:
    return any({Queue.STILLS, Queue.VIDEO} & set(process.roles) for process in presence.alive(client))
