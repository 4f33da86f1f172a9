"""Instances as one `application/zip` (PS3.18 8.7.3), which is made while it is sent."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from fastapi import Response

from service.api.dicomweb import parts
from service.api.dicomweb.negotiation import Wanted, media_ranges
from service.api.dicomweb.parts import Part
from workers.catalog.records import StoredInstance
from workers.codecs import syntaxes
from workers.net.folder import path_in

ZIP = "application/zip"
_ZIP64_FROM_BYTES = 1 << 30
"""A member's header must allow for its deflated size before that is known."""


def wanted(accept: str) -> Wanted | None:
    """Return the syntaxes that are wanted inside a zip file, or None if the client prefers plain DICOM."""
    for each in (ranges := media_ranges(accept)):
        if each.kind == ZIP.encode():
            return Wanted(False, tuple(other.syntax for other in ranges if other.kind == each.kind))
        if each.kind != b"*/*" and each.content_type in ("application/dicom", "*/*"):
            break
    return None


def response(instances: Sequence[StoredInstance], made: Iterable[Part]) -> Response:
    """Answer with a member `STUDY/SERIES/INSTANCE.dcm` for each instance and its part.

    A UID that is no safe name is replaced by its hash, as in a folder destination.
    """
    uids = ((each.study_instance_uid, each.series_instance_uid, each.sop_instance_uid) for each in instances)
    names = [path_in(Path(), *each) for each in uids]
    headers = {"Content-Disposition": f'attachment; filename="{names[0].parts[0]}.zip"'}
    return parts.single(Part(ZIP, _chunks(names, made), headers=headers))


class _Output(io.RawIOBase):
    """Holds what `zipfile` has written until it is taken. It cannot seek, so sizes follow each member."""

    def __init__(self) -> None:
        self._held: list[bytes] = []

    def write(self, data: Any, /) -> int:
        self._held.append(bytes(data))
        return len(self._held[-1])

    def take(self) -> bytes:
        held, self._held = self._held, []
        return b"".join(held)


def _chunks(names: Sequence[Path], made: Iterable[Part]) -> Iterator[bytes]:
    """Every member is deflated, if only at level 0, since Java cannot stream a stored one of unknown size."""
    output = _Output()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in zip(names, made, strict=True):
            archive.compresslevel = 1 if part.syntax in syntaxes.NATIVE else 0
            is_large = int(part.headers["Content-Length"]) >= _ZIP64_FROM_BYTES
            with archive.open(name.as_posix(), "w", force_zip64=is_large) as member:
                for chunk in part.chunks:
                    member.write(chunk)
                    yield output.take()
    yield output.take()
