"""Comparing an arrival with a stored version of its UID: the same content, or else what differs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from workers.catalog import reading
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom import identity
from workers.dicom.dictionary import keyword_of
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.dicom.structure import PIXEL_DATA, tag_name
from workers.pipeline.models.report import Fingerprint
from workers.sandbox import isolated
from workers.sandbox.process import Pool, Sandbox, SandboxError

_MOST_NAMED = 40
_GONE = "none that can be named, as the earlier file is gone or damaged"
_UNCOMPARED = "which is coded differently, and could not be compared"
_OUTSIDE = "bytes that are not read as attributes"
_DECODERS = Pool(idle_seconds=60)


@dataclass(frozen=True)
class Comparison:
    differences: list[str] = field(default_factory=list)
    """Keywords and tags, never values."""
    may_replace: bool = False
    """The stored version has no sound file, and is not known to have other pixels."""
    is_correction: bool = False
    """It has the same pixels and other attributes, or the pixels that the stored version came without."""

    @classmethod
    def of(cls, tags: list[int]) -> "Comparison":
        return cls(_named(tags), is_correction=bool(tags) and identity.CONTENT.isdisjoint(tags))

    @property
    def is_same(self) -> bool:
        return not self.differences


@dataclass
class Resend:
    store: Store
    instance: Instance
    path: Path
    """Where the instance's file is now."""
    sha256: str
    strict: bool
    """Whether another coding or padding counts as a difference, since the site wants such copies sent on."""

    def compare(self, stored: StoredInstance) -> Comparison:
        """A lossless result counts as the same too: a PACS may route back to us what we sent it."""
        if self.sha256 in (stored.original_sha256, stored.result and stored.result.sha256):
            return Comparison()
        try:
            with self.store.disk.temporary_folder() as folder:
                return reading.following(self.store, stored, lambda now: self._with_files(now, folder))
        except (DamagedError, GoneError):
            return self._with_fingerprint(stored)
        except DicomError:  # its file is sound, and cannot be opened
            return replace(self._with_fingerprint(stored), may_replace=False)

    def _with_fingerprint(self, stored: StoredInstance) -> Comparison:
        ours, theirs = stored.fingerprint, stored.fingerprint and self._fingerprint
        if ours and ours == theirs:
            return Comparison()
        if ours and theirs and ours.has_other_pixels(theirs):
            return Comparison(_named([PIXEL_DATA]) + [_GONE] * (ours.attributes != theirs.attributes))
        return Comparison(
            [_GONE], may_replace=True, is_correction=bool(ours and theirs and ours.pixels == theirs.pixels)
        )

    def _with_files(self, stored: StoredInstance, folder: Path) -> Comparison:
        """Frames are decoded only if no file has the same values as they are coded."""
        paths = [reading.exact(self.store, stored, folder).path]
        for file in stored.exact_files[1:]:
            with suppress(DamagedError):
                paths.append(reading.checked(self.store, file, folder).path)
        for path in reversed(paths):
            with Instance(path) as ours:
                if self.instance.omitted or self.instance.unreadable or ours.unreadable:
                    return Comparison([*_named(identity.differences(ours, self.instance)), _OUTSIDE])
                if not (tags := identity.differences(ours, self.instance, strict=self.strict)):
                    return Comparison()
                if PIXEL_DATA in tags and not any(tag in ours for tag in tags):
                    return Comparison(_named(tags), is_correction=True)
                may_be_coding = identity.differing_in_coding(ours, self.instance, tags)
        if self.strict and not (stored.compacted and self._has_coding_of(stored)):
            found = replace(self, strict=False).compare(stored)
            return found if found.is_correction else Comparison(_named(tags))
        return self._decoded(stored, path, tags) if may_be_coding else Comparison.of(tags)

    def _has_coding_of(self, stored: StoredInstance) -> bool:
        both = {stored.original_transfer_syntax, self.instance.syntax}
        return len(both) == 1 or both <= set(syntaxes.NATIVE)

    def _decoded(self, stored: StoredInstance, path: Path, tags: list[int]) -> Comparison:
        """Only the arrival is decoded, if the catalog has the stored version's fingerprint."""
        ours, theirs = stored.fingerprint, self._fingerprint
        with suppress(SandboxError), Sandbox(_DECODERS) as sandbox:
            ours = reading.fingerprint(self.store, stored, sandbox)
            tags = tags if ours == theirs else isolated.differing_tags(sandbox, path, self.path)
        if ours and ours == theirs:
            return Comparison()
        if ours and theirs and ours.pixels == theirs.pixels:
            return Comparison.of([tag for tag in tags if tag not in identity.PIXEL_CODING])
        if ours and theirs and ours.has_other_pixels(theirs):
            return Comparison(_named(tags))
        names = [
            f"{name}, {_UNCOMPARED}" if tag == PIXEL_DATA else name
            for tag, name in zip(tags, _named(tags), strict=False)
        ]
        return Comparison(names)

    @cached_property
    def _fingerprint(self) -> Fingerprint | None:
        with suppress(SandboxError), Sandbox(_DECODERS) as sandbox:
            return isolated.fingerprint(sandbox, self.path)
        return None


def _named(tags: list[int]) -> list[str]:
    names = [f"{keyword_of(tag)} {tag_name(tag)}".lstrip() for tag in tags[:_MOST_NAMED]]
    return names + [f"{len(tags) - _MOST_NAMED:,} more"] * (len(tags) > _MOST_NAMED)
