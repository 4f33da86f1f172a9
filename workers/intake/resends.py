"""An instance whose UID came before: the same content again, or a conflict, and then in which attributes."""

import atexit
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from workers.catalog import originals
from workers.catalog.store import Store
from workers.dicom import identity
from workers.dicom.dictionary import keyword_of
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, tag_name
from workers.jobs.records import Job
from workers.pipeline.models.report import Fidelity
from workers.sandbox.isolated import RestoreError
from workers.sandbox.process import Sandbox, SandboxError

DECODING_SECONDS = 20.0
"""How long a sender may be kept waiting for frames to be compared. Scanners give up after 30 or more."""
_IDLE_SECONDS = 60
_MOST_NAMED = 40
_GONE = "none that can be named, as the earlier file is gone or damaged"
_UNCOMPARED = "which is coded differently, and could not be compared"
_NO_TIME = "the sender cannot be kept waiting longer"
_OUTSIDE = "bytes that are not read as attributes"


class _Decoder:
    """One child process for all senders, so that no codec can crash or stall the one that receives.

    It is started by the first comparison that needs it, and ended when none has for a while.
    """

    def __init__(self) -> None:
        self._sandbox = Sandbox("workers.pipeline.comparison")
        self._lock = threading.Lock()
        self._idle: threading.Timer | None = None
        atexit.register(self._close)

    def differing(self, stored: Path, arrived: Path, deadline: float) -> list[int] | None:
        try:
            with self._borrowed(deadline) as seconds:
                call = "workers.pipeline.comparison:differing_when_decoded"
                tags: list[int] | None = self._sandbox.call(call, stored, arrived, stall_seconds=seconds)
        except SandboxError:
            return None
        return tags

    def rebuilt(self, result: Path, output: Path, sha256: str, deadline: float) -> Path | None:
        """A compacted original. Rebuilding reports progress, so only a kill ends it in time."""
        try:
            with self._borrowed(deadline) as seconds:
                timer = threading.Timer(seconds, self._sandbox.kill)
                timer.start()
                try:
                    originals.rebuild(self._sandbox, result, output, sha256)
                finally:
                    timer.cancel()
        except (SandboxError, RestoreError, FileNotFoundError):
            return None
        return output

    @contextmanager
    def _borrowed(self, deadline: float) -> Iterator[float]:
        """Gives the seconds that are left. Raises `SandboxError` if there are none."""
        if not self._lock.acquire(timeout=max(0, deadline - time.monotonic())):
            raise SandboxError(_NO_TIME)
        try:
            if (seconds := deadline - time.monotonic()) <= 0:
                raise SandboxError(_NO_TIME)
            self._close_later()
            yield seconds
        finally:
            self._lock.release()

    def _close_later(self) -> None:
        if self._idle:
            self._idle.cancel()
        self._idle = threading.Timer(_IDLE_SECONDS, self._close)
        self._idle.daemon = True
        self._idle.start()

    def _close(self) -> None:
        if self._lock.acquire(blocking=False):
            self._sandbox.close()
            self._lock.release()


_DECODER = _Decoder()


@dataclass
class Resend:
    store: Store
    instance: Instance
    path: Path
    """Where the instance's file is now."""
    sha256: str
    strict: bool
    """Whether another coding or padding counts as a difference, since the site wants such copies sent on."""

    def __post_init__(self) -> None:
        self._deadline = time.monotonic() + DECODING_SECONDS

    def differences(self, job: Job, *, explain: bool) -> list[str]:
        """Empty if it holds what the job does. Without `explain`, the list may name more than differs.

        A lossless result counts too: a PACS may route back to us what we sent it.
        """
        if self.sha256 == job.original_sha256:
            return []
        with TemporaryDirectory(dir=self.store.files.scratch) as folder:
            try:
                paths = originals.following(self.store, job, lambda job: self._exact_files(job, Path(folder)))
            except FileNotFoundError:
                paths = []
            return self._differences(paths, explain)

    def _exact_files(self, job: Job, folder: Path) -> list[Path]:
        """The original first. Raises `FileNotFoundError` if none is there."""
        files, found = self.store.files, []
        if job.is_compacted:
            result, output = files.path(job.result_file or ""), folder / "original.dcm"
            found.append(_DECODER.rebuilt(result, output, job.original_sha256, self._deadline))
        names = [job.original_file, job.result_file if job.fidelity == Fidelity.LOSSLESS else None]
        for name in filter(None, dict.fromkeys(names)):
            with suppress(FileNotFoundError):
                found.append(originals.held(self.store, name, folder))
        if not any(found):
            raise FileNotFoundError
        return list(filter(None, found))

    def _differences(self, paths: list[Path], explain: bool) -> list[str]:
        undecoded: dict[Path, list[int]] = {}
        for path in paths:
            with suppress(DicomError, FileNotFoundError), Instance(path) as stored:
                if self.instance.omitted or self.instance.unreadable or stored.unreadable:
                    return [*_named(identity.differences(stored, self.instance)), _OUTSIDE]
                undecoded[path] = identity.differences(stored, self.instance, strict=self.strict)
                if not undecoded[path]:
                    return []
        if not undecoded:
            return [_GONE]
        return self._decoded(*next(iter(undecoded.items())), explain)

    def _decoded(self, path: Path, tags: list[int], explain: bool) -> list[str]:
        with suppress(DicomError, FileNotFoundError):
            with Instance(path) as stored:
                coding = set() if self.strict else identity.differing_in_coding(stored, self.instance, tags)
            if not coding or not (explain or coding.issuperset(tags)):
                return _named(tags)
            if (decoded := _DECODER.differing(path, self.path, self._deadline)) is not None:
                return _named(decoded)
            return [
                f"{name}, {_UNCOMPARED}" if tag == PIXEL_DATA else name
                for tag, name in zip(tags, _named(tags), strict=False)
            ]
        return [_GONE]


def _named(tags: list[int]) -> list[str]:
    names = [f"{keyword_of(tag)} {tag_name(tag)}".lstrip() for tag in tags[:_MOST_NAMED]]
    return names + [f"{len(tags) - _MOST_NAMED:,} more"] * (len(tags) > _MOST_NAMED)
