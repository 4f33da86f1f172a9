"""A folder as a destination: study/series/instance.dcm, and never over another file."""

import filecmp
import hashlib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

from workers import durable
from workers.net.statuses import Action, Response
from workers.net.transport import OnProgress, OutboundFile, UnreachableError

MARKER = ".pacspress"
_MARKER_TEXT = "pacspress delivers here only while this file is here, and so notices an unmounted share.\n"
_UID = re.compile(r"[0-9][0-9.]{0,63}")
_CHUNK_BYTES = 1 << 20


class Use(Enum):
    NEVER = auto()
    UNMARKED = auto()
    """Release 0.1.0, which wrote no marker, delivered to it."""
    MARKED = auto()


class FolderHistory(Protocol):
    """What the database knows of a folder."""

    def use(self) -> Use: ...

    def note_marked(self) -> None: ...


class Folder:
    last_resort: tuple[str, ...] = ()

    def __init__(
        self,
        root: Path,
        history: FolderHistory,
        on_progress: OnProgress = lambda: None,
        own_folders: Sequence[Path] = (),
    ) -> None:
        """`own_folders` hold this site's own files, so a folder inside them is refused."""
        self._root, self._history, self._on_progress = root, history, on_progress
        self._own_folders, self._is_recorded = [each.resolve() for each in own_folders], False

    def accepted(self, sop_class_uid: str, syntaxes: Sequence[str]) -> list[str]:
        with self._mounted():
            return list(syntaxes)

    def send(self, file: OutboundFile) -> Response:
        target = path_in(self._root, file.study_instance_uid, file.series_instance_uid, file.sop_instance_uid)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        with self._mounted():
            for folder in (target.parent.parent, target.parent):  # and never the root itself
                if not folder.is_dir():
                    folder.mkdir(exist_ok=True)
                    durable.sync(folder.parent)
            if target.exists() and not filecmp.cmp(target, file.path, shallow=False):
                target = target.with_stem(f"{target.stem}-{durable.sha256_of(file.path)[:16]}")
            try:
                self._copy(file.path, partial)
                durable.move(partial, target)
            finally:
                partial.unlink(missing_ok=True)
        return Response(Action.STORED)

    def echo(self) -> None:
        probe = self._root / f".{uuid.uuid4().hex}.partial"
        with self._mounted():
            probe.touch()
            probe.unlink()

    def close(self) -> None:
        """There is no connection to end."""

    def _copy(self, source: Path, target: Path) -> None:
        with source.open("rb") as reading, target.open("xb") as writing:
            while chunk := reading.read(_CHUNK_BYTES):
                writing.write(chunk)
                self._on_progress()

    @contextmanager
    def _mounted(self) -> Iterator[None]:
        """The marker must be there before and after, or the work may have gone to the disk under a share."""
        try:
            if any(map(Path(os.path.realpath(self._root)).is_relative_to, self._own_folders)):
                raise UnreachableError("the folder is among this site's own files; correct the url")
            self._require_marker()
            yield
            self._require_marker()
        except OSError as error:
            raise UnreachableError(f"the folder cannot be written: {error.strerror}") from error

    def _require_marker(self) -> None:
        marker = self._root / MARKER
        if not marker.exists():
            self._require_first_use()
            marker.write_text(_MARKER_TEXT)
            durable.sync(marker)
            durable.sync(self._root)
        if not self._is_recorded:
            self._history.note_marked()
            self._is_recorded = True

    def _require_first_use(self) -> None:
        use, root = self._history.use(), self._root
        if use is Use.NEVER and root.parent.is_dir():
            durable.make_folders(root)
        elif use is Use.NEVER:
            raise UnreachableError(f"the folder {root.parent} does not exist: mount its share, or make it")
        elif use is Use.MARKED or not (root.is_dir() and any(root.iterdir())):
            raise UnreachableError(
                "the folder has no marker, so its share may not be mounted: "
                f"mount it, or else make the file {root / MARKER}"
            )


def path_in(root: Path, study_uid: str, series_uid: str, instance_uid: str) -> Path:
    return root / _name(study_uid) / _name(series_uid) / f"{_name(instance_uid)}.dcm"


def _name(uid: str) -> str:
    """A UID comes from a sender, and is used as a name only if it is nothing but a UID."""
    return uid if _UID.fullmatch(uid) else "x" + hashlib.sha256(uid.encode(errors="replace")).hexdigest()[:32]
