"""Fetching a destination's copies of what it was sent, and telling a missing copy from a refused one."""

import shutil
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol

from workers.catalog import store_id
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.forwarding import returned_copies
from workers.forwarding.read_backs import Finding
from workers.forwarding.records import Delivery, ReadBack, Sent
from workers.net import peers
from workers.net.folder import path_in
from workers.net.retrieval import source
from workers.net.retrieval.source import (
    Keys,
    Level,
    Listed,
    Method,
    Receiver,
    Retrieval,
    Selection,
    SourceError,
)
from workers.net.transport import Transport, UnreachableError
from workers.settings.remote import Destination, Peer, RemoteSystem

_LATE_SECONDS = 2
"""Some PACS answer a C-MOVE first, and send afterwards."""
_NOT_FOUND = ("HTTP 404", "HTTP 410")
_MISSING = "it said that it had stored the instance, and does not have it"
_AMBIGUOUS = (
    "it lists the instance, and its WADO-RS does not find it; allow retrieval there, or if it has the study "
    "under two patients, remove the wrong one"
)
_PREFERRED = (Method.GET, Method.MOVE, Method.WADO)


@dataclass
class Wanted:
    """One file that a delivery sent, and what is known of the destination's copy."""

    delivery: Delivery
    instance: StoredInstance
    sent: Sent
    finding: Finding | None = None
    """Of the copies that have come."""
    endings: dict[Method, Retrieval] = field(default_factory=dict)

    @property
    def uid(self) -> str:
        return self.sent.sop_instance_uid

    @property
    def place(self) -> tuple[str, str]:
        return self.instance.study_instance_uid, self.instance.series_instance_uid

    @property
    def is_judged(self) -> bool:
        """Whether another way of retrieving would change nothing."""
        return self.finding is not None and self.finding.result is not ReadBack.REFUSED


Compare = Callable[[StoredInstance, Sent, Sequence[Path], str], Finding]


class Copies(Protocol):
    """A destination's copies. Calls may raise `SourceError` and `source.StoppedError`."""

    def fetch(self, wanted: Sequence[Wanted]) -> None:
        """Try for these, which are of one series, and set the `finding` of each that comes."""

    def conclude(self, wanted: Wanted) -> Finding | None:
        """Return the last word on one that was tried alone, or None if it is to be tried again soon."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class FolderCopies:
    store: Store
    root: Path
    transport: Transport
    compare: Compare

    def fetch(self, wanted: Sequence[Wanted]) -> None:
        for each in wanted:
            path = path_in(self.root, *each.place, each.uid)
            with self.store.disk.temporary_folder(each.instance.input_bytes) as folder:
                for found in self._files(path):
                    copy = Path(shutil.copyfile(found, folder / "copy.dcm"))
                    each.finding = self.compare(each.instance, each.sent, [copy], "folder")
                    if each.finding.result is ReadBack.MATCHED:
                        break

    def conclude(self, wanted: Wanted) -> Finding:
        try:
            self.transport.accepted(wanted.sent.sop_class_uid, ())
        except UnreachableError as error:  # as where its share is not mounted
            raise SourceError(str(error)) from error
        return wanted.finding or Finding(ReadBack.MISSING, "folder", _MISSING)

    def close(self) -> None:
        """There is no connection to end."""

    def _files(self, path: Path) -> Iterator[Path]:
        """Where the UID's name was taken, the file was written with a part of its checksum after the UID."""
        if path.exists():
            yield path
        yield from path.parent.glob(f"{path.stem}-*.dcm")


class RemoteCopies:
    """Retrieves by C-GET or else C-MOVE, or by WADO-RS. `listener_title` gives our listener's AE title."""

    def __init__(
        self,
        store: Store,
        destination: Destination,
        compare: Compare,
        listener_title: Callable[[], str | None],
        must_stop: Callable[[], bool],
    ) -> None:
        self._store, self._destination, self._compare = store, destination, compare
        self._listener_title = listener_title
        peer = Peer(**{name: getattr(destination, name) for name in RemoteSystem.model_fields})
        self._source = peers.source(peer, store_id.mark(store.settings.data))
        self._source.must_stop = must_stop
        self._methods = sorted(self._source.methods, key=_PREFERRED.index)
        self._working: set[Method] = set()
        """The methods that have brought a copy."""

    def fetch(self, wanted: Sequence[Wanted]) -> None:
        for method in sorted(self._methods, key=lambda each: each not in self._working):
            if lacking := [each for each in wanted if not each.is_judged and _can_be_named(each)]:
                with self._store.disk.temporary_folder() as folder:
                    self._fetch_by(method, lacking, folder)

    def conclude(self, wanted: Wanted) -> Finding | None:
        if wanted.finding:
            return wanted.finding
        if not _can_be_named(wanted):
            return Finding(ReadBack.REFUSED, None, "the instance lacks valid UIDs by which to ask for it")
        if len(endings := wanted.endings) < len(self._methods):
            return None
        if all(each.is_unavailable for each in endings.values()):
            raise SourceError(self._refusal(wanted), is_refusal=True)
        if not any(each.offered for each in endings.values()):
            is_listed = self._is_listed(wanted)
            deniers = [method for method, ending in endings.items() if self._denies(method, ending)]
            if is_listed is False or (is_listed is None and deniers):
                return Finding(ReadBack.MISSING, deniers[0] if deniers else "C-FIND", _MISSING)
            if is_listed and Method.WADO in deniers:  # as Orthanc does once a patient has been corrected
                return Finding(ReadBack.REFUSED, None, _AMBIGUOUS)
        return Finding(ReadBack.REFUSED, None, self._refusal(wanted))

    def close(self) -> None:
        self._source.close()

    def _fetch_by(self, method: Method, wanted: Sequence[Wanted], folder: Path) -> None:
        if method is Method.MOVE:
            awaited = returned_copies.expect(
                self._store, {each.uid: each.delivery for each in wanted}, folder
            )
            for each in wanted:
                each.endings.pop(method, None)
            if not (wanted := [each for each in wanted if each.uid in awaited]):
                return
        ending = self._retrieve(method, wanted, folder)
        copies = _by_uid(folder)
        if method is Method.MOVE:
            ended = [each.uid for each in wanted if each.uid in copies or ending.is_unavailable]
            returned_copies.forget(self._store, ended, folder)
        for each in wanted:
            each.endings[method] = ending
            if each.uid in copies:
                self._working.add(method)
                each.finding = self._compare(each.instance, each.sent, copies[each.uid], method.value)

    def _retrieve(self, method: Method, wanted: Sequence[Wanted], folder: Path) -> Retrieval:
        def count() -> int:
            return sum(1 for _ in folder.glob(returned_copies.PATTERN))

        study, series = wanted[0].place
        listed = {each.uid: Listed(series, each.uid, each.sent.sop_class_uid) for each in wanted}
        selection = Selection(Level.IMAGE, study, list(listed.values()))
        sink = partial(returned_copies.CopySink, self._store, folder)
        for title in self._move_titles:
            ending = self._source.retrieve(method, selection, Receiver(sink, title, count))
            if not (method is Method.MOVE and ending.is_unavailable):
                break
        deadline = time.monotonic() + _LATE_SECONDS * (method is Method.MOVE and not ending.failure)
        while count() < max(len(listed), ending.offered) and time.monotonic() < deadline:
            time.sleep(_LATE_SECONDS / 40)
        return ending

    @property
    def _move_titles(self) -> list[str]:
        """The PACS may know our listener by its own AE title, or by the one under which we send."""
        return list(dict.fromkeys(filter(None, (self._listener_title(), self._destination.calling_ae))))

    def _denies(self, method: Method, ending: Retrieval) -> bool:
        """Return whether an answer that brought nothing says that there is nothing to bring."""
        if ending.failure is None or ending.failure.endswith(_NOT_FOUND):
            return True
        is_answer = not (ending.is_unavailable or ending.was_cut_off)
        return is_answer and method in self._working and method is not Method.WADO

    def _is_listed(self, wanted: Wanted) -> bool | None:
        """Return whether a search finds the instance, or None if the destination does not let us search."""
        matches: list[Keys] = []
        names = (source.STUDY_UID, source.SERIES_UID, source.INSTANCE_UID)
        with suppress(SourceError):
            keys = dict(zip(names, (*wanted.place, wanted.uid), strict=True))
            is_whole = self._source.find(Level.IMAGE, keys, matches.append)
            is_listed = any(each.get(source.INSTANCE_UID) == wanted.uid for each in matches)
            return is_listed if is_listed or is_whole else None
        return None

    def _refusal(self, wanted: Wanted) -> str:
        causes = "; ".join(
            ending.failure or f"it answered {method} with success, and no copy came"
            for method, ending in wanted.endings.items()
        )
        if not self._destination.is_dimse:
            return f"{causes}. Allow our login to retrieve by WADO-RS there"
        return (
            f"{causes}. There, allow the AE title {self._destination.calling_ae} to retrieve by C-GET; or by "
            f"C-MOVE to {self._move_titles[0]}, our listener, whose lists under [dicom] must let it in"
        )


def _can_be_named(wanted: Wanted) -> bool:
    return all(map(source.is_uid, (*wanted.place, wanted.uid)))


def _by_uid(folder: Path) -> dict[str, list[Path]]:
    found = defaultdict(list)
    for path in folder.glob(returned_copies.PATTERN):
        with suppress(DicomError), Instance(path) as copy:
            found[copy.sop_instance_uid].append(path)
    return found
