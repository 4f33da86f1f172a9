"""Which form of an instance goes to which destination. docs/reference/forwarding.md shows these tables."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from workers.catalog import reading
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.forwarding.records import Form
from workers.pipeline.models.report import Fidelity
from workers.sandbox.process import Sandbox

RENDITIONS = {
    syntaxes.JPEGLS_LOSSLESS: "jpegls",
    syntaxes.JPEG2000_LOSSLESS: "jpeg2000",
    syntaxes.RLE: "rle",
    syntaxes.HTJ2K_LOSSLESS: "htj2k",
    syntaxes.JPEGXL_LOSSLESS: "jpegxl",
}
"""The codec for each syntax that any pixels can be coded into without loss."""
UNCOMPRESSED = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)


@dataclass(frozen=True)
class Source:
    """A file that a form can be made from. To read it, use `preparation.prepared`."""

    sha256: str
    transfer_syntax: str
    fidelity: Fidelity
    fetch: Callable[[Sandbox, Path], Path] = field(compare=False)
    """Puts the file, checked, into a scratch folder. Raises `DamagedError`."""
    is_archived_jpeg: bool = False


@dataclass(frozen=True)
class Sources:
    """What one instance can be sent from. Retention may have deleted the original."""

    sop_class_uid: str
    result: Source | None
    original: Source | None

    @property
    def unchanged(self) -> Source | None:
        """A file with the pixels as they came."""
        lossless = self.result is not None and self.result.fidelity is Fidelity.LOSSLESS
        return self.original or (self.result if lossless else None)

    @property
    def received_syntax(self) -> str | None:
        return self.original.transfer_syntax if self.original else None

    def within(self, most_loss: Fidelity) -> "Sources":
        allowed = self.result is not None and most_loss.allows(self.result.fidelity)
        return self if allowed else Sources(self.sop_class_uid, None, self.original)


class HeldOriginal(ExitStack):
    """An instance's original, fetched once for all the forms that are made from it. For any thread."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self._store, self._lock = store, threading.Lock()
        self._paths: dict[str, Path] = {}

    def fetch(self, instance: StoredInstance, sandbox: Sandbox, _folder: Path | None = None) -> Path:
        """Return the file, which stays until this is closed. Raises as `reading.original` does."""
        with self._lock:
            if (sha256 := instance.original_sha256) not in self._paths:
                opened = reading.opened_original(self._store, instance, sandbox)
                self._paths[sha256] = self.enter_context(opened)
            return self._paths[sha256]


def sources(store: Store, instance: StoredInstance, held: HeldOriginal | None = None) -> Sources:
    """Return an instance's files. One that is known to be damaged is left out, unless none is sound."""
    has_sound_file = any(file.is_sound for file in instance.exact_files)
    made, original = instance.derived or instance, None
    holder = instance.result if instance.compacted else instance.original
    is_spared = bool(holder and holder.damage and reading.cached(store, instance))
    if holder and (is_spared or not (holder.damage and has_sound_file)):
        fetch: Callable[[Sandbox, Path], Path] = partial(reading.original, store, instance)
        if held and instance.compacted:
            fetch = partial(held.fetch, instance)
        original = Source(
            instance.original_sha256, instance.original_transfer_syntax, Fidelity.LOSSLESS, fetch
        )
    if (file := made.result) is None:  # it was kept, or is yet to be compressed
        return Sources(instance.sop_class_uid, original, original)
    if (has_sound_file or is_spared) and not file.is_sound:
        return Sources(instance.sop_class_uid, None, original)

    def fetch_result(_: Sandbox, folder: Path) -> Path:
        return reading.checked(store, file, folder).path

    result = Source(
        file.sha256 or "", file.transfer_syntax or "", made.fidelity, fetch_result, file.holds_jpeg
    )
    return Sources(instance.sop_class_uid, result, original)


@dataclass(frozen=True)
class Choice:
    form: Form
    source: Source
    syntaxes: tuple[str, ...]
    """Those that it may be sent in."""
    forced: bool = False
    """A rendition that is wanted even if it is larger than its source."""

    @property
    def is_unpacking(self) -> bool:
        """Baseline JPEG is got back from a coding that holds it."""
        wanted = (syntaxes.JPEG_BASELINE,)
        return self.form is Form.RENDITION and self.syntaxes == wanted != (self.source.transfer_syntax,)


def _result(instance: Sources) -> Source | None:
    return instance.result


def _original(instance: Sources) -> Source | None:
    return instance.original


def _least_changed(instance: Sources) -> Source | None:
    return instance.unchanged or instance.result


@dataclass(frozen=True)
class FormRule:
    form: Form
    description: str
    reference: str
    source: Callable[[Sources], Source | None]
    syntaxes: tuple[str, ...] = ()
    """None named: the source's own."""
    applies_to: Callable[[Source], bool] = lambda _: True
    forced: bool = False


FORMS = (
    FormRule(Form.RESULT, "The job's result", "PS3.5 8.2", _result),
    FormRule(
        Form.RENDITION,
        "Of JPEG repacked as JPEG XL or archived, the very JPEG again",
        "PS3.5 8.2.15",
        _least_changed,
        (syntaxes.JPEG_BASELINE,),
        lambda stored: stored.transfer_syntax == syntaxes.JPEGXL_REPACKED or stored.is_archived_jpeg,
    ),
    FormRule(
        Form.RENDITION,
        "The original, coded without loss, if that is smaller",
        "PS3.5 8.2",
        _least_changed,
        tuple(RENDITIONS),
    ),
    FormRule(
        Form.RENDITION,
        "Of baseline JPEG, the same coefficients with better Huffman tables",
        "PS3.5 8.2.1",
        _least_changed,
        (syntaxes.JPEG_BASELINE,),
        lambda stored: stored.transfer_syntax == syntaxes.JPEG_BASELINE,
    ),
    FormRule(Form.ORIGINAL, "The instance as received", "PS3.5 10.1", _original),
    FormRule(
        Form.RENDITION,
        "Of an instance that came compressed, the same though it is larger",
        "PS3.5 8.2",
        _least_changed,
        tuple(RENDITIONS),
        lambda stored: stored.transfer_syntax not in syntaxes.NATIVE,
        forced=True,
    ),
    FormRule(Form.UNCOMPRESSED, "Explicit VR little endian", "PS3.5 A.2", _least_changed, UNCOMPRESSED[:1]),
    FormRule(Form.UNCOMPRESSED, "Implicit VR little endian", "PS3.5 10.1", _least_changed, UNCOMPRESSED[1:]),
)
"""Best first."""


def choices(instance: Sources) -> Iterator[Choice]:
    """Every form that the instance can be had in, best first."""
    for rule in FORMS:
        source = rule.source(instance)
        if source is not None and rule.applies_to(source):
            yield Choice(rule.form, source, rule.syntaxes or (source.transfer_syntax,), rule.forced)
