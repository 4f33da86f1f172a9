"""Whether a copy that a destination gave back holds what was sent to it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from workers.catalog import reading
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.forwarding import forms
from workers.forwarding.preparation import PreparationError, prepared
from workers.forwarding.read_backs import Finding
from workers.forwarding.records import ReadBack, Sent
from workers.pipeline.models.report import Fidelity, Fingerprint
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox, SandboxError

_CONTENT_GROUPS = {0x0028, *range(0x0060, 0x0084, 2), *range(0x3002, 0x3012, 2)}
"""Of what has no pixels: look-up tables, registrations, presentation states and radiotherapy (PS3.6 6).

A PACS has no cause to coerce these, and the digest of the pixels does not cover them."""
_DECODED_UNALIKE = (
    *(syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED, syntaxes.JPEG2000, syntaxes.HTJ2K),
    *(syntaxes.JPEGXL, syntaxes.JPEGXL_REPACKED, *syntaxes.VIDEO),
)
"""Two sound decoders may give other values for these."""
_OTHER_PIXELS = "it has other content under this UID than we sent"


def compare(
    store: Store, sandbox: Sandbox, instance: StoredInstance, sent: Sent, copies: Sequence[Path], method: str
) -> Finding:
    """Judge the copies of one UID. One that matches is enough: after a correction a PACS may hold two."""
    comparison = _Comparison(store, sandbox, instance, sent, method)
    findings = [comparison.judge(copy) for copy in copies]
    best_first = (ReadBack.MATCHED, ReadBack.REFUSED, ReadBack.DIFFERS)
    return min(findings, key=lambda finding: best_first.index(finding.result))


class _Comparison:
    def __init__(
        self, store: Store, sandbox: Sandbox, instance: StoredInstance, sent: Sent, method: str
    ) -> None:
        self._store, self._sandbox, self._method = store, sandbox, method
        self._instance, self._sent = instance, sent

    def judge(self, copy: Path) -> Finding:
        try:
            with Instance(copy) as opened:
                syntax, uid = opened.syntax, opened.sop_instance_uid
            if uid == self._sent.sop_instance_uid and self._is_same(copy):
                return Finding(ReadBack.MATCHED, self._method)
        except DicomError:
            return Finding(ReadBack.DIFFERS, self._method, "its copy cannot be read as DICOM")
        except (DamagedError, GoneError, PreparationError):
            return self._refused("what we sent cannot be made again from our own files; see their damage")
        except SandboxError:
            return self._refused("its copy crashed or hung our decoder")
        if self._sent.transfer_syntax in _DECODED_UNALIKE and syntax != self._sent.transfer_syntax:
            return self._refused(
                "it gives JPEG or video back in another coding, which cannot be compared exactly; "
                "let it keep and send instances in the transfer syntax that they came in"
            )
        return Finding(ReadBack.DIFFERS, self._method, _OTHER_PIXELS)

    def _refused(self, cause: str) -> Finding:
        return Finding(ReadBack.REFUSED, self._method, cause)

    def _is_same(self, copy: Path) -> bool:
        theirs = isolated.fingerprint(self._sandbox, copy)
        if self._sent.fidelity is Fidelity.LOSSLESS and self._is_received(theirs):
            return True
        with self._as_sent() as path:
            if isolated.fingerprint(self._sandbox, path).pixels != theirs.pixels:
                return False
            tags = () if self._instance.frames else isolated.differing_tags(self._sandbox, path, copy)
        return not any(tag >> 16 in _CONTENT_GROUPS for tag in tags)

    def _is_received(self, theirs: Fingerprint) -> bool:
        """Return True if the catalog's digests settle it, which spares reading our own file."""
        ours = reading.fingerprint(self._store, self._instance, self._sandbox)
        return theirs.pixels == ours.pixels if self._instance.frames else theirs == ours

    @contextmanager
    def _as_sent(self) -> Iterator[Path]:
        """Make the file that was sent again. If its form is gone, another with its pixels stands for it."""
        sent = self._sent
        choices = [
            each
            for each in forms.choices(forms.sources(self._store, self._instance))
            if each.source.fidelity is sent.fidelity
        ]
        alike = [
            replace(each, syntaxes=(sent.transfer_syntax,))
            for each in choices
            if sent.transfer_syntax in each.syntaxes
        ]
        for choice in (*sorted(alike, key=lambda each: each.form is not sent.form), *choices[:1]):
            with suppress(PreparationError), prepared(choice, self._sandbox, self._store.disk) as file:
                yield file.path
                return
        raise PreparationError
